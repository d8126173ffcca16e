"""From the user's features to the columns that a pilot sees: no gaps, and cycles spelled out."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from engine.inputs.sample import NEW_LEVEL
from engine.numerics.arrays import Floats, Ints

# The mean length of a Gregorian year.
YEAR_DAYS = 365.2425

# The calendar repeats every 400 years, which is this many days.
_CALENDAR_CYCLE_DAYS = 146_097
# About 0.1 ms, in days. It keeps a midnight that was rounded down in its own day.
_MIDNIGHT_SLACK = 1e-9
# 1970-01-01 was a Thursday, and Monday is 0.
_WEEKDAY_OF_EPOCH = 3
# A month has at most this many dates.
_DATES_PER_MONTH = 31
# Each of its 7 weekdays comes at most 5 times.
_WEEKDAYS_PER_MONTH = 35
# In a category's codes, the place of the code for a gap. That for NEW_LEVEL follows it.
_GAP_PLACE = -2


class Kind(IntEnum):
    """How a column is made from its feature x. Models store these numbers, so never change one."""

    VALUE = 0  # x, or its median where it is missing
    TREND = 1  # the same, for a time: the fit goes on beyond the training range
    SINE = 2  # sin(2 pi (x + origin) / period), or 0 where x is missing
    COSINE = 3
    GAP = 4  # 1 where x is missing
    LEVEL = 5  # codes[x]
    WEEKDAY = 6  # 0 is Monday, and 7 is missing
    CALENDAR_DAY = 7  # 31 (month - 1) + (day - 1), and 372 is missing
    NTH_WEEKDAY = 8  # 35 (month - 1) + 7 (whole weeks since the month began) + weekday, or 420
    NTH_LAST_WEEKDAY = 9  # the same, with whole weeks until it ends


# The kinds of column that hold the feature itself.
UNCHANGED_KINDS = (Kind.VALUE, Kind.TREND)
# The kinds of column that are categories, and their levels. In each, the last level marks a gap.
COLUMN_LEVELS = {
    Kind.GAP: 2,
    Kind.WEEKDAY: 7 + 1,
    Kind.CALENDAR_DAY: 12 * _DATES_PER_MONTH + 1,
    Kind.NTH_WEEKDAY: 12 * _WEEKDAYS_PER_MONTH + 1,
    Kind.NTH_LAST_WEEKDAY: 12 * _WEEKDAYS_PER_MONTH + 1,
}


@dataclass(frozen=True)
class Expansion:
    """The rule by which a row's d features become the e columns that a pilot sees.

    Each column comes from one feature, its *source*, in the way that its `Kind` says.
    """

    sources: Ints  # (e,) the feature of each column
    kinds: Ints  # (e,)
    periods: Floats  # (e,)
    origins: Floats  # (d,) days from 1970 to a date's 0
    fills: Floats  # (d,) what stands in for a gap
    # For each category: the column's code for each level, then for a gap, then for a new level.
    codes: dict[int, Ints]

    def __call__(self, x: Floats) -> Floats:
        """(n, d) -> (n, e). In x, NaN is a gap, and -1 a level that training did not have."""
        gaps = np.isnan(x)
        columns: Floats = np.where(gaps, self.fills, x)[:, self.sources]
        for column, source, kind in self._derived:
            values = columns[:, column]
            missing = gaps[:, source]
            if kind == Kind.LEVEL:
                values[:] = self.codes[source][values.astype(np.intp)]
            elif kind == Kind.GAP:
                values[:] = missing
            elif kind in (Kind.SINE, Kind.COSINE):
                wave = np.sin if kind == Kind.SINE else np.cos
                values[:] = np.where(missing, 0.0, wave(self._angles(values, column)))
            else:
                codes = calendar_codes(values + self.origins[source], kind)
                values[:] = np.where(missing, COLUMN_LEVELS[kind] - 1, codes)
        return columns

    def slopes(self, x: Floats, by_columns: Floats) -> Floats:
        """(n, e) slopes by the columns -> (n, d) slopes by the features, by the chain rule.

        A category or a gap has no slope, and gets NaN.
        """
        slopes = np.zeros(x.shape)
        for column, (source, kind) in enumerate(zip(self.sources, self.kinds, strict=True)):
            if kind in (Kind.VALUE, Kind.TREND):
                slopes[:, source] += by_columns[:, column]
            elif kind in (Kind.SINE, Kind.COSINE):
                angles = self._angles(x[:, source], column)
                by_angle = np.cos(angles) if kind == Kind.SINE else -np.sin(angles)
                period = self.periods[column]
                slopes[:, source] += by_columns[:, column] * by_angle * 2 * np.pi / period
        slopes[np.isnan(x)] = np.nan
        slopes[:, list(self.codes)] = np.nan
        return slopes

    @cached_property
    def gap_codes(self) -> dict[int, int]:
        """For each feature with gaps in training: the column that shows one, and its value then."""
        gap_codes = {}
        for column, source, kind in self._derived:
            if kind == Kind.GAP:
                gap_codes[column] = 1
            elif kind == Kind.LEVEL:
                codes = self.codes[source]
                # A gap has a code of its own only if training had gaps.
                if codes[_GAP_PLACE] != codes[NEW_LEVEL]:
                    gap_codes[column] = int(codes[_GAP_PLACE])
        return gap_codes

    @cached_property
    def cyclic(self) -> Ints:
        """The features that only wrap around, and so can never be outside the training range."""
        with_waves = self.sources[self.kinds == Kind.SINE]
        with_values = self.sources[np.isin(self.kinds, UNCHANGED_KINDS)]
        return np.setdiff1d(with_waves, with_values)

    @cached_property
    def _derived(self) -> list[tuple[int, int, Kind]]:
        """(column, source, kind) of each column that is more than a copy of its feature."""
        columns = enumerate(zip(self.sources.tolist(), map(Kind, self.kinds), strict=True))
        return [
            (column, source, kind)
            for column, (source, kind) in columns
            if kind not in UNCHANGED_KINDS
        ]

    def _angles(self, values: Floats, column: int) -> Floats:
        """Where the values lie in the column's cycle, in radians."""
        period = self.periods[column]
        into_cycle = np.remainder(values + self.origins[self.sources[column]], period)
        angles: Floats = into_cycle * (2 * np.pi / period)
        return angles


def calendar_codes(days: Floats, kind: Kind) -> Floats:
    """Days since 1970 as the codes that `Kind` describes, for a weekday or a recurring day."""
    day = np.remainder(np.floor(days + _MIDNIGHT_SLACK), _CALENDAR_CYCLE_DAYS).astype(np.int64)
    weekday = (day + _WEEKDAY_OF_EPOCH) % 7
    if kind == Kind.WEEKDAY:
        return np.asarray(weekday, dtype=float)
    month = day.astype("datetime64[D]").astype("datetime64[M]")
    month_of_year = month.astype(np.int64) % 12
    if kind == Kind.CALENDAR_DAY:
        codes = _DATES_PER_MONTH * month_of_year + (day - _first_day(month))
        return np.asarray(codes, dtype=float)
    if kind == Kind.NTH_WEEKDAY:
        whole_weeks = (day - _first_day(month)) // 7
    else:
        last_day = _first_day(month + np.timedelta64(1, "M")) - 1
        whole_weeks = (last_day - day) // 7
    codes = _WEEKDAYS_PER_MONTH * month_of_year + 7 * whole_weeks + weekday
    return np.asarray(codes, dtype=float)


def _first_day(months: NDArray[np.datetime64]) -> Ints:
    """The first of each month, in days since 1970."""
    return months.astype("datetime64[D]").astype(np.int64)
