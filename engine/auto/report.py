"""What `auto` learned, in the terms of the user's features."""

from typing import Literal

import numpy as np

from engine.auto.fitting import AutomaticFit
from engine.inputs.expansion import YEAR_DAYS, Expansion, Kind
from engine.inputs.sample import Feature
from engine.numerics.arrays import Bools, Floats, sample_rows
from engine.pilots.composite import CompositePilot
from engine.stopping.criteria import finite_or_none
from engine.summary import AutoChoice, Candidate

PILOT_NAME = "additive, long-range and short-range"
_CYCLES = {
    (Kind.SINE, 1.0): "hour",
    (Kind.WEEKDAY, 1.0): "weekday",
    (Kind.SINE, YEAR_DAYS): "season",
    (Kind.CALENDAR_DAY, 1.0): "recurring days",
}


def report(found: AutomaticFit, expansion: Expansion, features: tuple[Feature, ...]) -> AutoChoice:
    training, pilot = found.training, found.tuning.pilot
    inverse_squares, warped = _sensitivities(
        pilot, training.sample.x[sample_rows(training.sample.rows, 1000)]
    )
    is_wave = np.isin(expansion.kinds, [Kind.SINE, Kind.COSINE])
    inverse_squares[is_wave] *= (2 * np.pi / expansion.periods[is_wave]) ** 2

    transforms: dict[str, Literal["linear", "warped", "levels"]] = {}
    scales, cycles = {}, {}
    for source, feature in enumerate(features):
        columns = np.flatnonzero(expansion.sources == source)
        transforms[feature.name] = (
            "levels" if feature.levels else "warped" if warped[columns[0]] else "linear"
        )
        scales[feature.name] = float(inverse_squares[columns[0]] or 1.0) ** -0.5
        if expansion.kinds[columns[0]] == Kind.TREND and len(columns) > 1:
            named = zip(
                expansion.kinds[columns].tolist(), expansion.periods[columns].tolist(), strict=True
            )
            cycles[feature.name] = [_CYCLES[each] for each in named if each in _CYCLES]
    stopped = training.stopped
    candidate = Candidate(
        name=PILOT_NAME,
        iterations=stopped.k,
        df=stopped.spectrum.df(stopped.k),
        loo_rmse=finite_or_none(training.loo_rmse),
    )
    return AutoChoice(
        chosen=PILOT_NAME,
        candidates=[candidate],
        tuning_rows=found.tuning.rows,
        transforms=transforms,
        scales=scales,
        cycles=cycles,
    )


def _sensitivities(pilot: CompositePilot, x: Floats) -> tuple[Floats, Bools]:
    """For each column, the squared slope that the covariance expects, over all its parts (for a
    category, the squared step between two levels); and whether the column is warped."""
    embedding, warp, covariance = pilot.embedding, pilot.embedding.warp, pilot.covariance
    (count, components), numbers = embedding.loadings.shape, x[:, embedding.numbers]
    (rough, smooth, short), weights = covariance.amplitudes, covariance.weights
    radial = (3 * rough + smooth) * weights[:, 0] + 3 * short * weights[:, 1]
    least, typical, most = np.quantile(
        warp.slopes(numbers, np.ones(numbers.shape)), [0.05, 0.5, 0.95], axis=0
    )
    variances = np.zeros(1 + 2 * count + warp.knots.size + components)
    variances[embedding.active] = embedding.deviations**2
    _, linear, _, steps, of_components = np.split(
        variances, np.cumsum([1, count, count, warp.knots.size])
    )
    step_slopes = np.mean(((1 - embedding.terms(x).bends ** 2) / warp.widths) ** 2, axis=0)
    standardised = linear + (steps.reshape(step_slopes.shape) * step_slopes).sum(axis=1)
    standardised += embedding.loadings**2 @ (of_components + radial[count : count + components])
    squares, warped = np.empty(x.shape[1]), np.zeros(x.shape[1], dtype=bool)
    squares[embedding.numbers] = radial[:count] * typical**2 + standardised / warp.scale**2
    squares[embedding.categories] = (radial + 2 * weights[:, 2])[count + components :]
    warped[embedding.numbers] = most > 1.5 * least
    return squares, warped
