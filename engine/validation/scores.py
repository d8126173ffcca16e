"""The figures that judge predictions against what was observed."""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import LARGEST_COUNT, Sample, as_validated
from engine.numerics.arrays import Bools, Floats, Ints
from engine.summary import HorizonError, Validation
from engine.targets.families import LEAST_PROBABILITY, Family
from engine.validation.last_season import baseline_name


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
    y = tested.y

    def average(values: Floats) -> float:
        return float(np.average(values, weights=tested.weights))

    mean_square = average((y - means) ** 2)
    variance = average((y - average(y)) ** 2)
    has_one_sign = y.min() >= 0 or y.max() <= 0
    deviance = average(family.deviances(y, means))
    log_loss = area = None
    if family.name == "binomial":
        shares = family.shares(y)
        log_loss = average(log_losses(shares, family.shares(means)))
        area = auc(shares, means, tested.weights)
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
        rows=len(y),
        rmse=mean_square**0.5,
        mae=average(np.abs(y - means)),
        r_squared=1 - mean_square / variance if np.ptp(y) else None,
        coverage=float(is_covered.mean()),
        total_ratio=average(means) / average(y) if has_one_sign and y.any() else None,
        baseline_rmse=rmse_of(tested, baselines),
        baseline=baseline_name(timeline),
        deviance=deviance if np.isfinite(deviance) else None,
        log_loss=log_loss,
        auc=area,
        step=None if timeline is None else timeline.step,
        by_horizon=by_horizon,
    )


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
