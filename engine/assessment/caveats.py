"""Warnings about what a held-out error does not cover, or cannot tell."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from engine.assessment.validation import HeldOutRows
from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats

LEAST_ROWS_TO_TELL, LEAST_GROUPS_TO_TELL = 20, 8
LEAST_GAIN = 0.01  # of the mean's squared error
LEAST_GROUPS = 10
# Of the target's unexplained variance, what a column's groups or runs must share to matter.
MATERIAL_SHARE = 0.15
EXAMINED_ROWS, MOST_NUMBERS = 50_000, 50
_TIME_NAME = re.compile(
    r"t|(.{0,40}[\W_])?(time|timestamp|date|period|year|quarter|month|week|day|hour)s?", re.I
)
_LABEL_NAME = re.compile(
    r"(?i:(^|[\W_])(id|subject|patient|customer|user|store|site|group)$)|[a-z]I[dD]$"
)


def validation_notices(sample: Sample, held_out: HeldOutRows) -> list[Notice]:
    units, least, what = sample.rows, LEAST_ROWS_TO_TELL, "distinct rows"
    if sample.groups is not None and units >= least:
        units, least, what = len(np.unique(sample.groups)), LEAST_GROUPS_TO_TELL, "groups"
    if units < least:
        message = (
            f"There are only {units} {what}: too few to tell how well the model predicts, so its "
            f"held-out error and intervals are rough guesses. Add {what.split()[-1]}."
        )
        return [Notice("too_few_rows", message)]
    y = sample.y[held_out.rows]
    weights = sample.weights[held_out.rows] / (np.ptp(sample.y) or 1.0) ** 2
    ours, of_mean = weights * (y - held_out.means) ** 2, weights * (y - held_out.baselines) ** 2
    gains = of_mean - ours
    if gains.mean() > max(LEAST_GAIN * of_mean.mean(), 0.9 * gains.std() / np.sqrt(len(y))):
        return []
    ours_rmse, mean_rmse = (np.sqrt(each.sum() / weights.sum()) for each in (ours, of_mean))
    message = (
        f"On held-out rows the model is not clearly better than the mean: it is off by "
        f"{ours_rmse:.3g}, and the mean by {mean_rmse:.3g}. Look for better features, or more rows."
    )
    return [Notice("no_better_than_mean", message)]


def structure_notices(x: Floats, y: Floats, features: Sequence[Feature]) -> list[Notice]:
    """For a table with neither groups nor times, whose rows look as if they had either."""
    x, y = x[:EXAMINED_ROWS], y[:EXAMINED_ROWS]
    if len(y) < LEAST_ROWS_TO_TELL or not np.ptp(y):
        return []
    series: list[tuple[float, str]] = []
    grouped: list[tuple[float, str]] = []
    unexplained = _Unexplained(x, y, features)
    for column, (feature, values) in enumerate(zip(features, x.T, strict=True)):
        known = ~np.isnan(values)
        if len(values := values[known]) < LEAST_ROWS_TO_TELL:
            continue
        if feature.origin is not None:
            series.append((np.inf, feature.name))
        elif _is_time(feature, values):
            ordered = unexplained.without(column)[known][np.argsort(values, kind="stable")]
            series.append((np.mean(ordered[1:] * ordered[:-1]), feature.name))
        elif _is_label(feature, values):
            grouped.append(
                (_share_between(values, unexplained.without(column)[known]), feature.name)
            )
    notices = []
    if grouped and (found := max(grouped))[0] > MATERIAL_SHARE:
        message = (
            f"Rows come in groups by {found[1]!r}. The held-out error and the intervals hold for "
            "more rows of these same groups. If the model will meet new ones, set 'groups' to "
            f"{found[1]!r}: the error may be far larger."
        )
        notices.append(Notice("looks_grouped", message))
    if series and (found := max(series))[0] > MATERIAL_SHARE:
        message = (
            f"Rows form a series along {found[1]!r}. The held-out error and the intervals hold for "
            f"rows within its range, not for forecasts. To forecast, set 'time' to {found[1]!r}: "
            "the error may be far larger."
        )
        notices.append(Notice("looks_like_series", message))
    return notices


class _Unexplained:
    """The target less a straight line in the numbers, which would hide a column's part."""

    def __init__(self, x: Floats, y: Floats, features: Sequence[Feature]) -> None:
        self._x, self._y = x, y - y.mean()
        self._columns = np.flatnonzero([not f.levels for f in features])[
            : min(MOST_NUMBERS, len(y) // 10)
        ]

    @cached_property
    def _numbers(self) -> Floats:
        numbers = self._x[:, self._columns]
        means = np.nansum(numbers, axis=0) / np.maximum((~np.isnan(numbers)).sum(axis=0), 1)
        centred = np.nan_to_num(numbers - means)
        standardised: Floats = centred / np.maximum(centred.std(axis=0), 1e-300)
        return standardised

    def without(self, column: int) -> Floats:
        """Standardised, and with that column left out of the line."""
        others = self._numbers[:, self._columns != column]
        ridge = 1e-6 * len(others) * np.eye(others.shape[1])
        residuals = self._y - others @ np.linalg.solve(others.T @ others + ridge, self._y @ others)
        standardised: Floats = residuals / (residuals.std() or 1.0)
        return standardised


def _is_time(feature: Feature, values: Floats) -> bool:
    steps = np.diff(values)
    if feature.levels or len(np.unique(values)) < LEAST_GROUPS:
        return False
    counts_rows = (steps == steps[0]).all() and abs(steps[0]) == 1
    in_order = (steps >= 0).all() or (steps <= 0).all()
    named = _TIME_NAME.fullmatch(feature.name)
    return bool(
        counts_rows or (named and (in_order or "year" in feature.name.lower().split()[-1:]))
    )


def _is_label(feature: Feature, values: Floats) -> bool:
    """Many levels that each recur, or whole numbers that each fill one run of rows."""
    if not feature.levels and (values != np.round(values)).any():
        return False
    count, runs = len(np.unique(values)), 1 + int(np.count_nonzero(np.diff(values)))
    recurring = LEAST_GROUPS <= count <= len(values) / 2
    named = bool(_LABEL_NAME.search(feature.name))
    return recurring and (
        named or runs <= 1.2 * count or (feature.levels > 0 and count >= 2 * LEAST_GROUPS)
    )


def _share_between(labels: Floats, y: Floats) -> float:
    """1 - variance within the groups / variance, both unbiased."""
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    within = y - (np.bincount(groups, y) / sizes)[groups]
    return float(1 - within @ within / (len(y) - len(sizes)) / (y.var(ddof=1) or 1.0))
