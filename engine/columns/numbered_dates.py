"""Numbers that stand for dates. The service and the estimator read them alike."""

import numpy as np

from engine.columns.time_zones import MICROSECONDS_A_DAY
from engine.numerics.arrays import Bools, Floats

_SPREADSHEET_EPOCH_DAYS = 25569  # from a spreadsheet's day 0 to 1970
# Of Unix time in seconds, milliseconds, microseconds and nanoseconds.
_MICROSECONDS_A_TICK = (1e6, 1e3, 1.0, 1e-3)
# Unix time counts from 1973 to 2286, so that its size tells its unit.
_UNIX_MICROSECONDS = (1e14, 1e16)
# Far more than a float's rounding, and far less than any other reading of a number differs by.
_ROUNDING_MICROSECONDS = 1000


def numbered_dates(numbers: Floats) -> Floats:
    """Microseconds since 1970, or NaN. The first reading that fits a number is taken."""
    numbers = np.where(np.abs(numbers) < 1e20, numbers, np.nan)  # so that nothing overflows
    serial_seconds = ((numbers - _SPREADSHEET_EPOCH_DAYS) * 86_400).round()
    readings = [
        (19e12, 21e12, _spelled(numbers)),  # 20240131153000
        (19e10, 21e10, _spelled(numbers * 100)),  # 202401311530
        (1e7, 1e8, _spelled(numbers * 1e6)),  # 20240131
        (1e5, 3e5, _spelled(numbers * 1e8 + 1e6)),  # 202401
        (1000, 2999, _spelled(numbers * 1e10 + 101e6)),  # 2024
        (3000, 100_000, serial_seconds * 1e6),
    ]
    low, high = _UNIX_MICROSECONDS
    readings += [(low / tick, high / tick, numbers * tick) for tick in _MICROSECONDS_A_TICK]
    fits = [(numbers >= low) & (numbers <= high) & ~np.isnan(read) for low, high, read in readings]
    return np.select(fits, [read for *_, read in readings], np.nan).round()


def is_unix_time(numbers: Floats, dates: Floats) -> Bools:
    """Unix time is an instant, while 20240131 and a spreadsheet's serial day are local."""
    misses = np.abs(np.multiply.outer(_MICROSECONDS_A_TICK, numbers) - dates)
    return np.asarray((misses < _ROUNDING_MICROSECONDS).any(axis=0))


def _spelled(numbers: Floats) -> Floats:
    """Reads the digits as yyyymmddHHMMSS."""
    digits = np.where((numbers > 0) & (numbers < 1e14) & (numbers % 1 == 0), numbers, 0).astype(int)
    month, day, hour, minute, second = (digits // 100**place % 100 for place in (4, 3, 2, 1, 0))
    months = ((digits // 100**5 - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    is_date = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    is_time = (hour < 24) & (minute < 60) & (second < 60)
    microseconds = (
        days.astype(float) * MICROSECONDS_A_DAY + ((hour * 60 + minute) * 60 + second) * 1e6
    )
    return np.where(is_date & is_time, microseconds, np.nan)
