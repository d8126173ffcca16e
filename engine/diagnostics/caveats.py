"""Warnings about what a held-out error does not cover, or cannot tell."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats
from engine.targets.families import GAUSSIAN, Family
from engine.validation.held_out import HeldOutRows

# With fewer rows or groups, a held-out error is too unsure to judge a model by. Found by trial.
LEAST_ROWS_TO_TELL = 20
LEAST_GROUPS_TO_TELL = 8
# To count as better than the mean, a model must save this share of the mean's squared error, and
# so many standard errors of that saving. Higher values warn of more weak models. Found by trial.
LEAST_GAIN = 0.01
LEAST_GAIN_STANDARD_ERRORS = 0.9

# A column with fewer distinct values is taken for an ordinary feature, not for labels or times.
LEAST_DISTINCT_VALUES = 10
# With so many levels, a category is taken for labels whatever its name and order. Found by trial.
MANY_LEVELS = 20
# A table that is sorted by a label has one run of rows for each. This allows a few to be split.
MOST_RUNS_PER_LABEL = 1.2
# Of the target's unexplained variance, what a column's groups or runs must share to matter.
# A lower value warns of more tables. Found by trial.
MATERIAL_SHARE = 0.15
# Only a table's first rows and numbers are examined for structure, which bounds the time.
EXAMINED_ROWS = 50_000
MOST_NUMBERS = 50
# With fewer rows for each number, the straight line would absorb the structure that is sought.
ROWS_PER_NUMBER = 10
# For each row. It keeps that line solvable when numbers are collinear, and hardly changes it.
RIDGE = 1e-6
# The floor of a standard deviation, so that a constant column does not divide by zero.
LEAST_DEVIATION = 1e-300

_TIME_NAME = re.compile(
    r"t|(.{0,40}[\W_])?(time|timestamp|date|period|year|quarter|month|week|day|hour)s?", re.I
)
_LABEL_NAME = re.compile(
    r"(?i:(^|[\W_])(id|subject|patient|customer|user|store|site|group)$)|[a-z]I[dD]$"
)


class _Suspect(NamedTuple):
    """A column that looks like a time or like labels. Suspects compare by their share."""

    share: float  # of the unexplained variance, that its neighbours in time or its groups share
    name: str


def validation_notices(sample: Sample, held_out: HeldOutRows, family: Family) -> list[Notice]:
    """Warns if the held-out rows are too few to tell by, or show no clear gain over the mean."""
    if sample.rows < LEAST_ROWS_TO_TELL:
        return [_too_few_notice(f"{sample.rows} distinct rows", remedy="Add rows.")]
    if sample.groups is not None:
        groups = len(np.unique(sample.groups))
        if groups < LEAST_GROUPS_TO_TELL:
            return [_too_few_notice(f"{groups} groups", remedy="Add groups.")]
    if family != GAUSSIAN and _gains_in_deviance(sample, held_out, family):
        return []
    return _no_gain_notices(sample, held_out)


def _gains_in_deviance(sample: Sample, held_out: HeldOutRows, family: Family) -> bool:
    """Rare events are mostly noise, so a useful model of them hardly lowers the squared error."""
    y = sample.y[held_out.rows]
    gains = family.deviances(y, held_out.training_means) - family.deviances(y, held_out.means)
    gains *= sample.weights[held_out.rows]
    gains /= np.abs(gains).max() or 1.0  # which keeps their variance finite
    return bool(gains.mean() > LEAST_GAIN_STANDARD_ERRORS * gains.std() / np.sqrt(len(y)))


def _too_few_notice(counted: str, remedy: str) -> Notice:
    message = (
        f"There are only {counted}: too few to tell how well the model predicts, so its "
        f"held-out error and intervals are rough guesses. {remedy}"
    )
    return Notice("too_few_rows", message)


def _no_gain_notices(sample: Sample, held_out: HeldOutRows) -> list[Notice]:
    y = sample.y[held_out.rows]
    # Dividing by the target's range keeps the losses' own variance from overflowing.
    weights = sample.weights[held_out.rows] / (np.ptp(sample.y) or 1.0) ** 2
    model_losses = weights * (y - held_out.means) ** 2
    baseline_losses = weights * (y - held_out.training_means) ** 2
    gains = baseline_losses - model_losses
    material_gain = LEAST_GAIN * baseline_losses.mean()
    chance_gain = LEAST_GAIN_STANDARD_ERRORS * gains.std() / np.sqrt(len(y))
    if gains.mean() > max(material_gain, chance_gain):
        return []
    model_rmse = np.sqrt(model_losses.sum() / weights.sum())
    baseline_rmse = np.sqrt(baseline_losses.sum() / weights.sum())
    verdict = "worse" if model_rmse > (1 + LEAST_GAIN) * baseline_rmse else "not clearly better"
    message = (
        f"On held-out rows the model is {verdict} than the mean: it is off by "
        f"{model_rmse:.3g}, and the mean by {baseline_rmse:.3g}. Look for better features, or more "
        "rows."
    )
    return [Notice("no_better_than_mean", message)]


def structure_notices(x: Floats, y: Floats, features: Sequence[Feature]) -> list[Notice]:
    """For a table with neither groups nor times, whose rows look as if they had either."""
    x = x[:EXAMINED_ROWS]
    y = y[:EXAMINED_ROWS]
    if len(y) < LEAST_ROWS_TO_TELL or not np.ptp(y):
        return []
    times, labels = _suspects(x, y, features)
    notices = []
    if labels and max(labels).share > MATERIAL_SHARE:
        name = max(labels).name
        message = (
            f"Rows come in groups by {name!r}. The held-out error and the intervals hold for "
            "more rows of these same groups. If the model will meet new ones, set 'groups' to "
            f"{name!r}: the error may be far larger."
        )
        notices.append(Notice("looks_grouped", message))
    if times and max(times).share > MATERIAL_SHARE:
        name = max(times).name
        message = (
            f"Rows form a series along {name!r}. The held-out error and the intervals hold for "
            f"rows within its range, not for forecasts. To forecast, set 'time' to {name!r}: "
            "the error may be far larger."
        )
        notices.append(Notice("looks_like_series", message))
    return notices


def _suspects(
    x: Floats, y: Floats, features: Sequence[Feature]
) -> tuple[list[_Suspect], list[_Suspect]]:
    """The columns that look like times, and those that look like the labels of groups."""
    times = []
    labels = []
    unexplained = _Unexplained(x, y, features)
    for column, (feature, all_values) in enumerate(zip(features, x.T, strict=True)):
        known = ~np.isnan(all_values)
        values = all_values[known]
        if len(values) < LEAST_ROWS_TO_TELL:
            continue
        if feature.origin is not None:  # a date needs no further evidence
            times.append(_Suspect(np.inf, feature.name))
        elif _is_time(feature, values):
            ordered = unexplained.without(column)[known][np.argsort(values, kind="stable")]
            autocorrelation = np.mean(ordered[1:] * ordered[:-1])
            times.append(_Suspect(autocorrelation, feature.name))
        elif _is_label(feature, values):
            share = _share_between(values, unexplained.without(column)[known])
            labels.append(_Suspect(share, feature.name))
    return times, labels


class _Unexplained:
    """The target less a straight line in the numbers, whose effects could hide its structure."""

    def __init__(self, x: Floats, y: Floats, features: Sequence[Feature]) -> None:
        self._x = x
        self._y = y - y.mean()
        numbers = np.flatnonzero([not feature.levels for feature in features])
        self._columns = numbers[: min(MOST_NUMBERS, len(y) // ROWS_PER_NUMBER)]

    @cached_property
    def _numbers(self) -> Floats:
        """Standardised, with the mean in place of a gap."""
        numbers = self._x[:, self._columns]
        means = np.nansum(numbers, axis=0) / np.maximum((~np.isnan(numbers)).sum(axis=0), 1)
        centred = np.nan_to_num(numbers - means)
        standardised: Floats = centred / np.maximum(centred.std(axis=0), LEAST_DEVIATION)
        return standardised

    def without(self, column: int) -> Floats:
        """The standardised residuals of the line in all the numbers but this column."""
        others = self._numbers[:, self._columns != column]
        ridge = RIDGE * len(others) * np.eye(others.shape[1])
        slopes = np.linalg.solve(others.T @ others + ridge, self._y @ others)
        residuals = self._y - others @ slopes
        standardised: Floats = residuals / (residuals.std() or 1.0)
        return standardised


def _is_time(feature: Feature, values: Floats) -> bool:
    """Whether a number counts the rows, or is named like a time and is in order or a year."""
    if feature.levels or len(np.unique(values)) < LEAST_DISTINCT_VALUES:
        return False
    steps = np.diff(values)
    counts_rows = (steps == 1).all() or (steps == -1).all()
    if counts_rows:
        return True
    if not _TIME_NAME.fullmatch(feature.name):
        return False
    in_order = (steps >= 0).all() or (steps <= 0).all()
    last_word = feature.name.lower().split()[-1]
    return bool(in_order or last_word == "year")


def _is_label(feature: Feature, values: Floats) -> bool:
    """Whether a category, or a column of whole numbers, seems to say which group a row is in.

    Its values must recur. It must also be named like a label, or have the rows sorted by it, or be
    a category of many levels.
    """
    if not feature.levels and (values != np.round(values)).any():
        return False
    distinct = len(np.unique(values))
    if not LEAST_DISTINCT_VALUES <= distinct <= len(values) / 2:
        return False
    runs = 1 + int(np.count_nonzero(np.diff(values)))
    is_named = bool(_LABEL_NAME.search(feature.name))
    sorts_rows = runs <= MOST_RUNS_PER_LABEL * distinct
    has_many_levels = feature.levels > 0 and distinct >= MANY_LEVELS
    return is_named or sorts_rows or has_many_levels


def _share_between(labels: Floats, y: Floats) -> float:
    """The share of y's variance that lies between the groups, from unbiased variances."""
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    within = y - (np.bincount(groups, y) / sizes)[groups]
    variance_within = within @ within / (len(y) - len(sizes))
    return float(1 - variance_within / (y.var(ddof=1) or 1.0))
