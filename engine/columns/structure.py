"""Finds that a table's rows form a series or come in groups, where the caller did not say so."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from engine.columns.find_timeline import with_timeline
from engine.columns.series import codes_of
from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats, Ints, distinct_rows, sample_rows

# With fewer times or subjects, too few could be held out to tell anything.
LEAST_TIMES = 20
LEAST_SUBJECTS = 10
# Of the target's unexplained variance, what neighbouring times or a subject's rows must share to
# matter. Found by trial.
MATERIAL_SHARE = 0.15
# A correlation among n rows must also pass so many times 1 / sqrt(n), which chance gives.
CHANCE_ERRORS = 3
# Factors that cross in a design have at most the root of its cells as levels. A subject's own
# traits, such as a weight and a height, have this many times more.
TRAIT_VALUES_PER_ROOT = 3
# Traits recur together: their pairs are at most this share of what unrelated columns would make.
MOST_PAIRS_SHARE = 0.6
# A label with more rows each is more likely a place, which new rows will share.
MOST_ROWS_EACH = 30
# The correlation of neighbouring labels' means, above which the labels are a measurement.
MOST_LIKENESS = 0.5
# These bound the time on a large or wide table.
EXAMINED_ROWS = 50_000
MOST_NUMBERS = 50
MOST_TRAITS = 6
# With fewer rows for each number, the straight line would absorb the structure that is sought.
ROWS_PER_NUMBER = 10
# For each row. It keeps that line solvable when numbers are collinear, and hardly changes it.
RIDGE = 1e-6
# The floor of a standard deviation, so that a constant column does not divide by zero.
LEAST_DEVIATION = 1e-300

_TIME_NAME = re.compile(
    r"t|(.{0,40}[\W_])?(time|timestamp|date|period|year|quarter|month|week|day|hour)s?", re.I
)
# New rows are mostly of new patients, but of the same stores and countries.
_SUBJECT_NAME = re.compile(
    r"(patient|subject|subj|participant|person|respondent|customer|client|user|student|member|"
    r"animal|order|invoice)[\W_]?(id|no|number)?|id",
    re.I,
)


def with_structure(sample: Sample, *, not_time: Sequence[str]) -> Sample:
    """With `times` if the rows are regular series, or else with `subjects` if they have some."""
    if not np.ptp(sample.y):
        return sample
    residuals = _Unexplained(sample.x, sample.y, sample.features)
    for column, feature in enumerate(sample.features):
        if feature.name not in not_time and (series := _as_series(sample, column, residuals)):
            return series
    for columns in _subject_columns(sample):
        _, subjects = distinct_rows(sample.x[:, columns])
        has_enough = LEAST_SUBJECTS <= subjects.max() + 1 <= sample.rows / 2
        if has_enough and _share_between(subjects, residuals.of_all) > MATERIAL_SHARE:
            names = tuple(sample.features[column].name for column in columns)
            return replace(sample, subjects=subjects, structure=names)
    return sample


def _as_series(sample: Sample, column: int, residuals: "_Unexplained") -> Sample | None:
    """Along this column, if it is a regular time and neighbouring times err alike."""
    feature, values = sample.features[column], sample.x[:, column]
    is_time = feature.origin is not None or (
        not feature.levels and _TIME_NAME.fullmatch(feature.name)
    )
    if not is_time or np.isnan(values).any() or len(np.unique(values)) < LEAST_TIMES:
        return None
    timed = with_timeline(replace(sample, times=values), {})
    assert timed.timeline is not None
    if not timed.is_series:
        return None
    series = timed.series_codes
    errors = residuals.without(column)
    errors = errors - (np.bincount(series, errors) / np.bincount(series))[series]
    ordered = errors[np.lexsort([values, series])]
    correlation = ordered[1:] @ ordered[:-1] / (errors @ errors or 1.0)
    if correlation <= max(MATERIAL_SHARE, CHANCE_ERRORS / np.sqrt(sample.rows)):
        return None
    names = timed.series_names
    found = (feature.name, *names)
    return replace(sample, times=values, series=timed.series, series_names=names, structure=found)


def _subject_columns(sample: Sample) -> list[list[int]]:
    """Sets of columns that may tell subjects apart: a label, or their own traits."""
    named = [
        [column]
        for column, feature in enumerate(sample.features)
        if _SUBJECT_NAME.fullmatch(feature.name) or _lists_subjects(sample, column)
    ]
    x = sample.x[sample_rows(sample.rows, EXAMINED_ROWS)]
    counts = {
        column: len(np.unique(x[:, column]))
        for column, feature in enumerate(sample.features)
        if not feature.levels and feature.origin is None
    }
    recurring = [
        column for column, count in counts.items() if LEAST_SUBJECTS <= count <= len(x) / 2
    ]
    if not recurring:
        return named
    first, *others = sorted(recurring, key=counts.__getitem__, reverse=True)[:MOST_TRAITS]
    codes = codes_of(x[:, first])
    traits = [first]
    for column in others:
        own = codes_of(x[:, column])
        pairs = _count_pairs(codes, own)
        unrelated = _count_pairs(codes, np.random.default_rng(0).permutation(own))
        is_telling = counts[column] >= TRAIT_VALUES_PER_ROOT * np.sqrt(pairs)
        # A column that is computed from the first, such as its square, keeps its order.
        is_derived = len(set(np.sign(np.diff(own[np.lexsort([own, codes])]))) - {0}) == 1
        if is_telling and not is_derived and pairs <= MOST_PAIRS_SHARE * unrelated:
            traits.append(column)
    return [*named, traits] if len(traits) > 1 else named


def _lists_subjects(sample: Sample, column: int) -> bool:
    """Whether the table gives a few rows of one label, then a few of the next, and so on."""
    feature, values = sample.features[column], sample.x[:, column]
    runs = np.r_[0, np.cumsum(np.diff(values) != 0)]
    count = runs[-1] + 1
    is_listed = max(LEAST_TIMES, sample.rows / MOST_ROWS_EACH) <= count <= sample.rows / 2
    if not is_listed or feature.origin is not None or count > len(np.unique(values)):
        return False
    # A table may also be sorted by a measurement, whose neighbouring values have like targets.
    means = np.bincount(runs, sample.y) / np.bincount(runs) - sample.y.mean()
    return bool(feature.levels or means[1:] @ means[:-1] < MOST_LIKENESS * (means @ means))


def _count_pairs(first: Ints, second: Ints) -> int:
    return len(np.unique(first * (second.max() + 1) + second))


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

    @cached_property
    def of_all(self) -> Floats:
        """The residuals of the line in all the numbers."""
        return self.without(None)

    def without(self, column: int | None) -> Floats:
        """The standardised residuals of the line in all the numbers but this column."""
        others = self._numbers[:, self._columns != column]
        ridge = RIDGE * len(others) * np.eye(others.shape[1])
        slopes = np.linalg.solve(others.T @ others + ridge, self._y @ others)
        residuals = self._y - others @ slopes
        standardised: Floats = residuals / (residuals.std() or 1.0)
        return standardised


def _share_between(groups: Ints, y: Floats) -> float:
    """The share of y's variance that lies between the groups, from unbiased variances."""
    sizes = np.bincount(groups)
    within = y - (np.bincount(groups, y) / sizes)[groups]
    variance_within = within @ within / (len(y) - len(sizes))
    return float(1 - variance_within / (y.var(ddof=1) or 1.0))
