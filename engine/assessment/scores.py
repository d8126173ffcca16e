"""The figures that judge predictions against what was observed."""

from typing import NamedTuple

import numpy as np

from engine.inputs.families import LEAST_PROBABILITY, Family
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.summary import Validation


class Predicted(NamedTuple):
    """Predictions of some of a sample's rows, for one unit of exposure."""

    rows: Ints
    means: Floats
    baselines: Floats  # the mean of the rows that were fitted


def validation_of(
    sample: Sample, predicted: Predicted, family: Family, coverage: float
) -> Validation:
    """In the user's units: amounts, not rates."""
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
    return Validation(
        scheme=sample.scheme,
        rows=len(y),
        rmse=mean_square**0.5,
        mae=average(np.abs(y - means)),
        r_squared=1 - mean_square / variance if np.ptp(y) else None,
        coverage=coverage,
        total_ratio=average(means) / average(y) if has_one_sign and y.any() else None,
        baseline_rmse=average((y - baselines) ** 2) ** 0.5,
        deviance=deviance if np.isfinite(deviance) else None,
        log_loss=log_loss,
        auc=area,
    )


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
