"""Finds the rows whose errors have a shape of their own, such as a longer upper tail.

The scores are errors over their expected size, so their widths already agree. A range of one
predictor becomes a rule when its scores are clearly spread otherwise than the rest's. Its rows are
then set aside, and the search goes on among the others.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from engine.inputs.sample import Feature
from engine.numerics.arrays import Floats, Ints
from engine.prediction.calibration import Calibration
from engine.prediction.scatter import Shapes

# Scores are compared by their counts between these quantiles, which are closer in the tails.
CLASS_QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
# A number is tried on either side of these quantiles. More would place a border more exactly.
CUT_QUANTILES = np.arange(1, 10) / 10
# A rule, and the rest, need so many rows. With fewer, their own 95% interval would be too rough.
LEAST_RULE_ROWS = 100
# Each rule leaves fewer rows to the next, and costs a little time in every interval.
MOST_RULES = 5
# The chance of a rule where all rows have one shape. A false rule makes quantiles a little noisier.
FALSE_RULE_CHANCE = 0.01
# Bounds beyond any value. A model stores only finite numbers.
OPEN = float(np.finfo(float).max)


class _Rule(NamedTuple):
    """Rules compare by their first field."""

    chi_square: float
    column: int
    low: float
    high: float


def learn_shapes(
    u: Floats, features: tuple[Feature, ...], *, any_weight: Floats, known_weight: Floats
) -> tuple[Shapes | None, Calibration]:
    """The rules, if there are any, and the calibration of the rows that follow none.

    `u` are the `predictors` of independent rows, and the others their scores of both kinds.
    """
    rest = np.arange(len(u))
    rules: list[_Rule] = []
    calibrations: list[Calibration] = []
    while len(rules) < MOST_RULES and (rule := _best_rule(u[rest], features, known_weight[rest])):
        values = u[rest, rule.column]
        follows = (values >= rule.low) & (values <= rule.high)
        own = rest[follows]
        rest = rest[~follows]
        rules.append(rule)
        calibrations.append(Calibration.of_scores(any_weight[own], known_weight[own]))
    of_rest = Calibration.of_scores(any_weight[rest], known_weight[rest])
    if not rules:
        return None, of_rest
    shapes = Shapes(
        columns=np.array([rule.column for rule in rules]),
        lows=np.array([rule.low for rule in rules]),
        highs=np.array([rule.high for rule in rules]),
        ends=np.cumsum([len(each.probabilities) for each in calibrations]),
        probabilities=np.concatenate([each.probabilities for each in calibrations]),
        any_weight=np.concatenate([each.any_weight for each in calibrations]),
        known_weight=np.concatenate([each.known_weight for each in calibrations]),
    )
    return shapes, of_rest


def _best_rule(u: Floats, features: tuple[Feature, ...], scores: Floats) -> _Rule | None:
    if len(scores) < 2 * LEAST_RULE_ROWS:
        return None
    classes = np.searchsorted(np.quantile(scores, CLASS_QUANTILES), scores)
    candidates: list[_Rule] = []
    for column, values in enumerate(u.T):
        is_category = column < len(features) and features[column].levels
        rules_of = _level_rules if is_category else _range_rules
        candidates += rules_of(column, values, classes)
    if not candidates:
        return None
    best = max(candidates)
    chance = chdtrc(len(CLASS_QUANTILES), best.chi_square) * len(candidates)
    return best if chance < FALSE_RULE_CHANCE else None


def _level_rules(column: int, codes: Floats, classes: Ints) -> list[_Rule]:
    counts = _counts(codes.astype(np.intp), classes)
    chi_squares = _chi_squares(counts, counts.sum(axis=0))
    return [
        _Rule(float(chi_squares[level]), column, low=float(level), high=float(level))
        for level in np.flatnonzero(chi_squares)
    ]


def _range_rules(column: int, values: Floats, classes: Ints) -> list[_Rule]:
    """Each takes the smaller side of a cut."""
    cuts = np.unique(np.quantile(values, CUT_QUANTILES))
    counts = _counts(np.searchsorted(cuts, values), classes)
    up_to_cut = np.cumsum(counts, axis=0)[: len(cuts)]
    chi_squares = _chi_squares(up_to_cut, counts.sum(axis=0))
    rules = []
    for position in np.flatnonzero(chi_squares):
        cut = float(cuts[position])
        if up_to_cut[position].sum() <= len(values) / 2:
            low, high = -OPEN, cut
        else:
            low, high = float(np.nextafter(cut, np.inf)), OPEN
        rules.append(_Rule(float(chi_squares[position]), column, low=low, high=high))
    return rules


def _counts(bins: Ints, classes: Ints) -> Floats:
    """(bins, classes)"""
    width = len(CLASS_QUANTILES) + 1
    counts = np.bincount(bins * width + classes, minlength=(bins.max() + 1) * width)
    return counts.reshape(-1, width).astype(float)


def _chi_squares(inside: Floats, totals: Floats) -> Floats:
    """Pearson's statistic for each set of rows against the rest, or 0 if either is too small."""
    rows = inside.sum(axis=1)
    shares = (rows / totals.sum())[:, None]
    variances = totals * shares * (1 - shares)
    squares = (inside - totals * shares) ** 2 / np.where(variances > 0, variances, 1)
    has_enough = np.minimum(rows, totals.sum() - rows) >= LEAST_RULE_ROWS
    return np.where(has_enough, squares.sum(axis=1), 0.0)
