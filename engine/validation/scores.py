"""The figures that judge predictions against what was observed."""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import LARGEST_COUNT, Sample, as_validated
from engine.numerics.arrays import Bools, Floats, Ints
from engine.summary import HorizonError, Validation
from engine.targets.families import LEAST_PROBABILITY, Family
from engine.validation.last_season import baseline_name

# Forecast errors count as so many independent clusters. Fewer widen the intervals. Found by trial.
STRETCHES_OF_TIME = 15
# A standard error comes from leaving out each of so many sets of clusters. More are steadier.
JACKKNIFE_SETS = 20
# With fewer events, a fold's fit depends more on how many it lost than on any feature.
LEAST_EVENTS = 10


class Predicted(NamedTuple):
    """Predictions of some of a sample's rows, for one unit of exposure."""

    rows: Ints
    means: Floats
    baselines: Floats  # as `baseline_forecast` gives them
    leads: Floats  # how long after its fold's last time each row is


def validation_of(
    sample: Sample, predicted: Predicted, family: Family, is_covered: Bools
) -> Validation:
    """In the user's units: amounts, not rates. `is_covered` marks rows inside their interval."""
    tested = sample.take(predicted.rows)
    means = tested.amounts(predicted.means)
    baselines = tested.amounts(predicted.baselines)
    tested = tested.in_users_units()

    def figures_of(rows: Bools) -> dict[str, float | None]:
        own = tested.take(np.flatnonzero(rows))
        return _figures(
            own, family, means=means[rows], baselines=baselines[rows], is_covered=is_covered[rows]
        )

    figures = figures_of(np.ones(tested.rows, dtype=bool))
    if family.name == "binomial" and sample.events < LEAST_EVENTS:
        figures["auc"] = None
    sets = clusters_of(sample, predicted.rows) % JACKKNIFE_SETS
    without_each = [figures_of(sets != each) for each in np.unique(sets) if sets.any()]
    timeline = sample.timeline
    by_horizon = None
    if timeline is not None:
        steps = predicted.leads / timeline.step
        by_horizon = _by_horizon(
            tested, steps, means=means, baselines=baselines, is_covered=is_covered
        )
    return Validation(
        scheme=as_validated(sample).scheme,
        found_in=list(sample.structure),
        rows=tested.rows,
        standard_errors=_standard_errors(figures, without_each),
        baseline=baseline_name(timeline),
        step=None if timeline is None else timeline.step,
        by_horizon=by_horizon,
        **figures,
    )


def _figures(
    tested: Sample, family: Family, *, means: Floats, baselines: Floats, is_covered: Bools
) -> dict[str, float | None]:
    y = tested.y

    def average(values: Floats) -> float:
        return float(np.average(values, weights=tested.weights))

    mean_square = average((y - means) ** 2)
    has_one_sign = y.min() >= 0 or y.max() <= 0
    deviance = average(family.deviances(y, means))
    figures = {
        "rmse": mean_square**0.5,
        "mae": average(np.abs(y - means)),
        "r_squared": 1 - mean_square / average((y - average(y)) ** 2) if np.ptp(y) else None,
        "coverage": float(is_covered.mean()),
        "total_ratio": average(means) / average(y) if has_one_sign and y.any() else None,
        "baseline_rmse": rmse_of(tested, baselines),
        "deviance": deviance if np.isfinite(deviance) else None,
    }
    if family.name == "binomial":
        shares = family.shares(y)
        figures["log_loss"] = average(log_losses(shares, family.shares(means)))
        figures["auc"] = auc(shares, means, tested.weights)
    return figures


def _standard_errors(
    figures: dict[str, float | None], without_each: list[dict[str, float | None]]
) -> dict[str, float]:
    """The jackknife's. A figure that rests on one set of rows has none."""
    errors = {}
    for name, figure in figures.items():
        values = np.array([each[name] for each in without_each], dtype=float)
        if figure is not None and len(values) and np.isfinite(values).all():
            # In units of the largest, so that no square overflows.
            unit = np.abs(values).max() or 1.0
            errors[name] = float(unit * np.std(values / unit) * np.sqrt(len(values) - 1))
    return errors


def _by_horizon(
    tested: Sample, steps: Floats, *, means: Floats, baselines: Floats, is_covered: Bools
) -> list[HorizonError]:
    """In bands that double: 1 step ahead, 2, 3 to 4, 5 to 8, and so on."""
    steps = np.clip(np.rint(steps), 1, LARGEST_COUNT)
    bands = np.ceil(np.log2(steps))
    errors = []
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        own = tested.take(rows)
        errors.append(
            HorizonError(
                first_step=int(steps[rows].min()),
                last_step=int(steps[rows].max()),
                rows=own.rows,
                rmse=rmse_of(own, means[rows]),
                baseline_rmse=rmse_of(own, baselines[rows]),
                coverage=float(is_covered[rows].mean()),
            )
        )
    return errors


def rmse_of(sample: Sample, predictions: Floats) -> float:
    return float(np.sqrt(np.average((sample.y - predictions) ** 2, weights=sample.weights)))


def log_losses(y: Floats, probabilities: Floats) -> Floats:
    """Of each row, for y from 0 to 1."""
    held = np.clip(probabilities, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return -(y * np.log(held) + (1 - y) * np.log1p(-held))


def auc(y: Floats, scores: Floats, weights: Floats) -> float | None:
    """The chance that a yes scores above a no, with ties counting half. None without both."""
    _, ranks = np.unique(scores, return_inverse=True)
    yes = np.bincount(ranks, weights * y)
    no = np.bincount(ranks, weights * (1 - y))
    if not (yes.any() and no.any()):
        return None
    beaten = np.cumsum(no) - no / 2
    return float(yes @ beaten / (yes.sum() * no.sum()))


def clusters_of(sample: Sample, rows: Ints) -> Ints:
    """A number from 0 for each of these rows. The errors of one number are not independent."""
    sample = as_validated(sample)
    if sample.groups is not None:
        return np.unique(sample.groups[rows], return_inverse=True)[1]
    if sample.times is None:
        return np.arange(len(rows))
    places = np.argsort(np.argsort(sample.times[rows], kind="stable"))
    return places * min(STRETCHES_OF_TIME, len(rows)) // len(rows)
