"""Dates that stand for whole months, quarters or years.

A monthly table may date March as the 1st or as the 31st. Both mean March, so both must get the
same answer.
"""

from typing import NamedTuple

import numpy as np

from engine.inputs.calendar_days import first_day, months_and_days
from engine.numerics.arrays import Floats, Ints

# Marks that are closer together than this many days cannot each stand for a month.
LEAST_DAYS_APART = 20
# The months in a year, a half, a quarter and a month.
PERIOD_MONTHS = (12, 6, 3, 1)
# Fewer dates than this can fall on the same day of their months by chance.
LEAST_MARKS = 4
# A mark may lie this many days inside its month, as the first or last working day does.
MOST_DAYS_FROM_EDGE = 3


class DatePeriod(NamedTuple):
    """Periods of so many months. One of them starts `first_month` months after January 1970."""

    months: int
    first_month: int

    @classmethod
    def marked_by(cls, days: Floats) -> "DatePeriod | None":
        """The periods that these dates mark, if they do. Dates are in days since 1970."""
        distinct = np.unique(days)
        if len(distinct) < LEAST_MARKS or np.diff(distinct).min() < LEAST_DAYS_APART:
            return None
        months, day = months_and_days(distinct)
        if not np.diff(months).all():
            return None
        since_start = day - first_day(months)
        until_end = first_day(months + 1) - 1 - day
        are_starts = since_start.max() <= MOST_DAYS_FROM_EDGE
        are_ends = until_end.max() <= MOST_DAYS_FROM_EDGE
        if not (are_starts or are_ends or np.ptp(since_start) == 0):
            return None

        length = _longest_period(months)
        # Marks at a month's edge open or close their periods, which may be those of a fiscal year.
        first_month = 0
        if are_starts:
            first_month = months[0]
        elif are_ends:
            first_month = months[0] + 1
        return cls(months=length, first_month=int(first_month % length))

    def marks_after(self, days: Floats, count: int) -> Floats:
        """The next dates after these marks, on the same day of the month or else at its end."""
        months, day = months_and_days(days)
        later = months.max() + self.months * np.arange(1, count + 1)
        last_days = first_day(later + 1) - 1
        since_start = day - first_day(months)
        are_ends = (first_day(months + 1) - 1 - day).max() <= MOST_DAYS_FROM_EDGE
        if are_ends and np.ptp(since_start):
            return last_days.astype(float)
        return np.asarray(np.minimum(first_day(later) + since_start.min(), last_days), dtype=float)

    def snapped(self, days: Floats) -> Floats:
        """Each date as the first day of its period."""
        months, _ = months_and_days(np.nan_to_num(days))
        first_of_period = months - (months - self.first_month) % self.months
        return np.where(np.isnan(days), np.nan, first_day(first_of_period))


def _longest_period(months: Ints) -> int:
    spacing = np.gcd.reduce(np.diff(months))
    return next(length for length in PERIOD_MONTHS if spacing % length == 0)
