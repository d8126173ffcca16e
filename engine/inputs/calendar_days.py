"""Where a time falls in the calendar, or in a cycle. A date is a number of days since 1970."""

import numpy as np

from engine.numerics.arrays import Floats, Ints

# The mean length of a Gregorian year.
YEAR_DAYS = 365.2425
WEEK_DAYS = 7.0
# About 0.1 ms, in days. It keeps a midnight that was rounded down in its own day.
MIDNIGHT_SLACK = 1e-9
# Dates are held within this many days of 1970, where whole days still fit an integer exactly.
FARTHEST_DAY = 1e12
# A phase begins this share of its length early, so that a time which was rounded down, such as
# the decimal year 2020.08, stays in it. No usual time lies on the edge that this makes.
PHASE_SLACK = 0.27


def months_and_days(days: Floats) -> tuple[Ints, Ints]:
    """The month and the day that each date falls in, both counted from the start of 1970."""
    day = np.floor(np.clip(days, -FARTHEST_DAY, FARTHEST_DAY) + MIDNIGHT_SLACK).astype(np.int64)
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64), day


def first_day(months: Ints) -> Ints:
    """The first of each month."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def phase_codes(times: Floats, *, period: float, phases: int) -> Floats:
    """Which of so many equal parts of a cycle each time falls in, from 0."""
    codes: Floats = np.floor(np.remainder(times, period) / period * phases + PHASE_SLACK) % phases
    return codes
