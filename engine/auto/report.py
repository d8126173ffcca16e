"""What `auto` learned, in the terms of the user's features."""

from typing import Literal, NamedTuple

import numpy as np

from engine.auto.tuning.tune import Tuning
from engine.columns.expansion import Expansion, Kind
from engine.inputs.calendar_days import YEAR_DAYS
from engine.inputs.sample import Feature
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows
from engine.pilots.composite import CompositePilot
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.stopping.criteria import finite_or_none
from engine.summary import AutoChoice, Candidate
from engine.validation.training_fit import TrainingFit

PILOT_NAME = "additive, long-range and short-range"
# Slopes are averaged over this many rows. The report needs only a rough figure.
DESCRIBED_ROWS = 1000
# A warp's least, typical and greatest slopes are these quantiles, which ignore a few odd rows.
SLOPE_QUANTILES = (0.05, 0.5, 0.95)
# A number is reported as warped when its greatest slope is over this many times its least.
WARPED_SLOPE_RATIO = 1.5
# The variance of the slope of a Matérn 3/2 term with unit variance and scale. A Gaussian's is 1.
MATERN_SLOPE_VARIANCE = 3
# The same for each form of the short-range term.
SHORT_SLOPE_VARIANCES = {"matern": MATERN_SLOPE_VARIANCE, "rational": 2}

# The column that shows each of a date's cycles, by its kind and its period in days.
_CYCLES = {
    (Kind.SINE, 1.0): "hour",
    (Kind.WEEKDAY, 1.0): "weekday",
    (Kind.SINE, YEAR_DAYS): "season",
    (Kind.CALENDAR_PHASE, YEAR_DAYS): "season",
    (Kind.CALENDAR_DAY, 1.0): "recurring days",
}


class _Columns(NamedTuple):
    """What the pilot makes of each expanded column."""

    # The squared slope that the covariance expects, over all its parts. For a category, it is the
    # squared difference between two levels. The length scale is 1 over its root.
    squared_slopes: Floats
    is_warped: Bools


def report(
    training: TrainingFit, tuning: Tuning, expansion: Expansion, features: tuple[Feature, ...]
) -> AutoChoice:
    """The summary's `auto` field. `features` are the user's, before expansion."""
    x = training.sample.x[sample_rows(training.sample.rows, DESCRIBED_ROWS)]
    squared_slopes, is_warped = _describe_columns(tuning.pilot, x)
    # A sine or cosine changes by up to 2 pi / period for each unit of its feature.
    is_wave = np.isin(expansion.kinds, [Kind.SINE, Kind.COSINE])
    squared_slopes[is_wave] *= (2 * np.pi / expansion.periods[is_wave]) ** 2

    transforms = {}
    scales = {}
    cycles = {}
    for source, feature in enumerate(features):
        columns = np.flatnonzero(expansion.sources == source)
        main, *derived = columns
        transforms[feature.name] = _transform(feature, is_warped=is_warped[main])
        scales[feature.name] = float(squared_slopes[main] or 1.0) ** -0.5
        if expansion.kinds[main] == Kind.TREND and derived:
            cycles[feature.name] = _cycle_names(expansion, columns)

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
        tuning_rows=tuning.rows,
        transforms=transforms,
        scales=scales,
        cycles=cycles,
    )


def _transform(feature: Feature, *, is_warped: bool) -> Literal["linear", "warped", "levels"]:
    if feature.levels:
        return "levels"
    return "warped" if is_warped else "linear"


def _cycle_names(expansion: Expansion, columns: Ints) -> list[str]:
    kinds = expansion.kinds[columns].tolist()
    periods = expansion.periods[columns].tolist()
    if Kind.PHASE in kinds:
        return ["season"]
    names = [_CYCLES[key] for key in zip(kinds, periods, strict=True) if key in _CYCLES]
    return list(dict.fromkeys(names))


def _describe_columns(pilot: CompositePilot, x: Floats) -> _Columns:
    embedding = pilot.embedding
    covariance = pilot.covariance
    warp = embedding.warp

    # The radial parts' squared slope along each coordinate.
    rough = MATERN_SLOPE_VARIANCE * covariance.rough_variance * covariance.long_weights
    smooth = covariance.smooth_variance * covariance.smooth_weights
    short_slope_variance = SHORT_SLOPE_VARIANCES[covariance.short_form]
    short = short_slope_variance * covariance.short_variance * covariance.short_weights
    radial = rough + smooth + short
    radial_numbers, radial_components, radial_categories = np.split(
        radial, np.cumsum([len(embedding.numbers), embedding.components])
    )

    # What does not pass through the warp, along each standardised number: its line, its steps,
    # and the components that it loads on.
    variances = embedding.by_kind(embedding.deviations**2)
    step_slopes = np.mean(((1 - embedding.terms(x).bends ** 2) / warp.widths) ** 2, axis=0)
    of_steps = (variances.steps.reshape(step_slopes.shape) * step_slopes).sum(axis=1)
    of_principal, of_derived = np.split(
        variances.components + radial_components, [embedding.components - embedding.derived.count]
    )
    of_components = embedding.loadings**2 @ of_principal
    unwarped = variances.lines + of_steps + of_components

    numbers = x[:, embedding.numbers]
    warp_slopes = warp.slopes(numbers, np.ones(numbers.shape))
    least, typical, greatest = np.quantile(warp_slopes, SLOPE_QUANTILES, axis=0)

    _, columns = x.shape
    squared_slopes = np.empty(columns)
    squared_slopes[embedding.numbers] = radial_numbers * typical**2 + unwarped / warp.scale**2
    # Two levels have independent effects, so their difference has twice the variance of one.
    squared_slopes[embedding.categories] = radial_categories + 2 * covariance.level_variances
    squared_slopes += _through_derived(embedding, x, of_derived)
    is_warped = np.zeros(columns, dtype=bool)
    is_warped[embedding.numbers] = greatest > WARPED_SLOPE_RATIO * least
    return _Columns(squared_slopes, is_warped)


def _through_derived(embedding: CompositeEmbedding, x: Floats, along_derived: Floats) -> Floats:
    """(columns,): the squared slopes that come by way of ratios and scores. A jump has no scale."""
    ratios = embedding.derived.ratios
    scores = embedding.derived.scores
    along_ratios = along_derived[: len(ratios.numbers)]
    along_scores = along_derived[len(along_derived) - len(scores.categories) :]

    squared_slopes = np.zeros(x.shape[1])
    typical = np.median(ratios.slopes(embedding.warp.held(x[:, embedding.numbers])), axis=0)
    np.add.at(squared_slopes, embedding.numbers[ratios.numbers], along_ratios[:, None] * typical**2)
    # Scores have variance 1, so two of them differ with variance 2.
    squared_slopes[embedding.categories[scores.categories]] += 2 * along_scores
    return squared_slopes
