"""From the user's features to the columns that a pilot sees: no gaps, and cycles spelled out."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from engine.columns.date_periods import DatePeriod
from engine.inputs.calendar_days import first_day, months_and_days, phase_codes
from engine.inputs.sample import NEW_LEVEL
from engine.numerics.arrays import Floats, Ints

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
    # Which of the `phases` equal parts of the period x + origin is in, or `phases` if missing.
    CALENDAR_PHASE = 10  # of the day, the week or the year
    PHASE = 11  # of any other cycle


# The kinds of column that hold the feature itself.
UNCHANGED_KINDS = (Kind.VALUE, Kind.TREND)
PHASE_KINDS = (Kind.CALENDAR_PHASE, Kind.PHASE)
# The other kinds of column that are categories, and their levels. In each, the last marks a gap.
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
    phases: dict[int, int] = field(default_factory=dict)  # for each column of PHASE_KINDS
    # For each feature whose dates mark months, quarters or years.
    date_periods: dict[int, DatePeriod] = field(default_factory=dict)

    def __call__(self, x: Floats) -> Floats:
        """(n, d) -> (n, e). In x, NaN is a gap, and -1 a level that training did not have."""
        gaps = np.isnan(x)
        columns: Floats = self.snapped(np.where(gaps, self.fills, x))[:, self.sources]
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
            elif kind in PHASE_KINDS:
                phases = self.phases[column]
                times = values + self.origins[source]
                codes = phase_codes(times, period=self.periods[column], phases=phases)
                values[:] = np.where(missing, phases, codes)
            else:
                codes = calendar_codes(values + self.origins[source], kind)
                values[:] = np.where(missing, COLUMN_LEVELS[kind] - 1, codes)
        return columns

    def column_of(self, feature: int) -> int:
        """The feature's first column, which holds its value or its code."""
        return int(np.argmax(self.sources == feature))

    def snapped(self, x: Floats) -> Floats:
        """(n, d): the rows, with one date for all those that mean the same period."""
        if not self.date_periods:
            return x
        x = x.copy()
        for source, period in self.date_periods.items():
            origin = self.origins[source]
            x[:, source] = period.snapped(x[:, source] + origin) - origin
        return x

    def slopes(self, x: Floats, by_columns: Floats) -> Floats:
        """(n, e) slopes by the columns -> (n, d) slopes by the features, by the chain rule.

        A category or a gap has no slope, and gets NaN.
        """
        x = self.snapped(x)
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
    month, day = months_and_days(days)
    weekday = (day + _WEEKDAY_OF_EPOCH) % 7
    if kind == Kind.WEEKDAY:
        return np.asarray(weekday, dtype=float)
    month_of_year = month % 12
    if kind == Kind.CALENDAR_DAY:
        codes = _DATES_PER_MONTH * month_of_year + (day - first_day(month))
        return np.asarray(codes, dtype=float)
    if kind == Kind.NTH_WEEKDAY:
        whole_weeks = (day - first_day(month)) // 7
    else:
        last_day = first_day(month + 1) - 1
        whole_weeks = (last_day - day) // 7
    codes = _WEEKDAYS_PER_MONTH * month_of_year + 7 * whole_weeks + weekday
    return np.asarray(codes, dtype=float)
