"""Warns of a feature that gives the target away."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats, sample_rows
from engine.targets.families import has_two_values

# A feature that leaves less than this share of the target's variance is taken to be derived from
# it. That is an error of 1% of the standard deviation, which allows for rounding.
MOST_UNEXPLAINED = 1e-4
# Among fewer rows, a feature can agree with the target by chance.
LEAST_EXAMINED_ROWS = 20
# The rarer answer of a yes/no target needs so many rows, for the same reason.
LEAST_RARE_ROWS = 10
# A leak shows on any rows, so this many are enough.
MOST_EXAMINED_ROWS = 5000
# A category with fewer rows for each level is near an identifier, which fits any target.
LEAST_ROWS_PER_LEVEL = 5


def leak_notices(sample: Sample) -> list[Notice]:
    """`sample` has the user's features, and the target in the user's units."""
    if len(sample.features) == 1:  # a calibration line, whose closeness is its point
        return []
    sample = sample.take(sample_rows(sample.rows, MOST_EXAMINED_ROWS))
    return [
        Notice(
            "target_leak",
            f"{feature.name!r} alone gives the target almost exactly, so the model's error may be "
            "too good to be true. If that column is computed from the target, or is only known "
            "afterwards, leave it out of 'features'.",
        )
        for feature, values in zip(sample.features, sample.x.T, strict=True)
        if _gives_away(feature, values, sample.y)
    ]


def _gives_away(feature: Feature, values: Floats, y: Floats) -> bool:
    is_gap = np.isnan(values)
    is_yes_or_no = has_two_values(y)
    if is_yes_or_no:
        is_yes = y == y.max()
        if min(is_yes.sum(), (~is_yes).sum()) < LEAST_RARE_ROWS:
            return False
        if (is_gap == is_yes).all() or (is_gap != is_yes).all():  # as a date of cancellation is
            return True
    if feature.origin is not None:  # a target may well follow the calendar closely
        return False
    values, y = values[~is_gap], y[~is_gap]
    if len(y) < LEAST_EXAMINED_ROWS or not (np.ptp(y) and np.ptp(values)):
        return False
    if feature.levels:
        return _is_decided_by(values, y)
    if is_yes_or_no:
        yes, no = values[y == y.max()], values[y == y.min()]
        are_apart = yes.min() > no.max() or yes.max() < no.min()
        return bool(are_apart and min(len(yes), len(no)) >= LEAST_RARE_ROWS)
    return any(_is_on_a_line(first, second) for first in _forms(values) for second in _forms(y))


def _forms(values: Floats) -> list[Floats]:
    """The values and, where they have them, their logs."""
    return [values, np.log(values)] if values.min() > 0 else [values]


def _is_on_a_line(first: Floats, second: Floats) -> bool:
    """One far row would put any two columns on a line, so the central rows must be on it too."""
    low, high = np.quantile(second, [0.05, 0.95])
    is_central = (second >= low) & (second <= high)
    return all(
        1 - _correlation(first[rows], second[rows]) ** 2 < MOST_UNEXPLAINED
        for rows in (slice(None), is_central)
    )


def _correlation(first: Floats, second: Floats) -> float:
    """0 if either is constant."""
    first, second = ((each - each.mean()) / (np.ptp(each) or 1.0) for each in (first, second))
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) or 1.0))


def _is_decided_by(codes: Floats, y: Floats) -> bool:
    _, levels, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if len(y) < LEAST_ROWS_PER_LEVEL * len(sizes):
        return False
    y = (y - y.mean()) / np.ptp(y)
    within = y - (np.bincount(levels, y) / sizes)[levels]
    return bool(within @ within < MOST_UNEXPLAINED * (y @ y))
