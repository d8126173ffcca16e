"""Time zones, for those who hand the engine its dates. A fit itself sees only the wall clock."""

import difflib
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from engine.errors import DataError
from engine.numerics.arrays import Floats, sample_rows

MICROSECONDS_A_DAY = 86_400e6
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Python's calendar, less two days at each end, so that no offset leaves it.
_EARLIEST = (datetime(1, 1, 3, tzinfo=UTC) - _EPOCH) / _MICROSECOND
_LATEST = (datetime(9999, 12, 29, tzinfo=UTC) - _EPOCH) / _MICROSECOND
# A system lists these among its zones, but they mean something else on each machine, or nothing.
_NOT_ZONES = {"localtime", "posixrules", "Factory"}
# Longer than any zone's name. It bounds the cost of a suggestion, and the length of a message.
_COMPARED_LETTERS = 40
# A zone is matched to so many rows. More would tell apart zones that change a few days apart.
_COMPARED_INSTANTS = 2000
_EASTERNMOST_HOURS = 13
# Where several zones have had the same clock, these are the likeliest to keep the one meant.
_WELL_KNOWN = {
    *("Europe/London", "Europe/Paris", "Europe/Athens", "Asia/Kolkata", "Australia/Sydney"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
}


@cache
def known_zones() -> frozenset[str]:
    """The IANA names, from the system's zone data or else from the package `tzdata`."""
    return frozenset(available_timezones() - _NOT_ZONES)


def is_zone_of_place(name: str | None) -> bool:
    """Whether a column that carries this name tells its zone. A fixed offset does not.

    Arrow's +01:00 reaches us as Etc/GMT-1, and may be a winter in Paris.
    """
    return (
        name is not None and name in known_zones() and not name.startswith(("Etc/GMT+", "Etc/GMT-"))
    )


def require_zone(name: str) -> None:
    """Refuses an unknown `time_zone`, and suggests the nearest by its whole name or its city."""
    if name in known_zones():
        return
    given = str(name)[:_COMPARED_LETTERS]
    zones = sorted(known_zones())
    by_spelling = {zone.lower(): zone for zone in zones}
    by_spelling |= {zone.rpartition("/")[2].lower(): zone for zone in zones if "/" in zone}
    close = difflib.get_close_matches(given.strip().lower().replace(" ", "_"), by_spelling, n=1)
    # The nearest to UTC+2 would be Etc/GMT+2, which lies west of Greenwich.
    if close and not any(map(str.isdigit, given)):
        remedy = f"Did you mean {by_spelling[close[0]]!r}?"
    else:
        remedy = "Give an IANA name, such as 'Europe/London'."
    raise DataError("unknown_time_zone", f"time_zone: there is no zone {given!r}. {remedy}")


def offset_at(instant: float, zone: str) -> float:
    """How far the zone's clock is ahead of UTC. Both are in microseconds, the instant from 1970."""
    moment = _EPOCH + timedelta(microseconds=min(max(instant, _EARLIEST), _LATEST))
    offset = moment.astimezone(ZoneInfo(zone)).utcoffset()
    assert offset is not None
    return offset / _MICROSECOND


def offsets_at(instants: Floats, zone: str) -> Floats:
    """`offset_at` for many instants. Only on the days when the clock changes is each looked up."""
    instants = np.clip(np.nan_to_num(instants), _EARLIEST, _LATEST)
    days, day_of_each = np.unique(instants // MICROSECONDS_A_DAY, return_inverse=True)

    def each_of(moments: Floats) -> Floats:
        return np.array([offset_at(moment, zone) for moment in moments.tolist()])

    at_start = each_of(days * MICROSECONDS_A_DAY)
    at_end = each_of((days + 1) * MICROSECONDS_A_DAY)
    offsets: Floats = at_start[day_of_each]
    is_changing = (at_start != at_end)[day_of_each]
    offsets[is_changing] = each_of(instants[is_changing])
    return offsets


def zone_shown(named: str | None, instants: Floats, offsets: Floats) -> str | None:
    """The zone that a column names or, failing that, one that has the offsets that it has."""
    zone = named or (_zone_with(instants, offsets) if len(offsets) else None)
    return (_zone_of_midnights(instants) or zone) if zone == "UTC" else zone


def _zone_with(instants: Floats, offsets: Floats) -> str | None:
    """A zone whose clock has these offsets at these instants. A fixed one comes first."""
    rows = sample_rows(len(instants), _COMPARED_INSTANTS)
    pairs = list(zip(instants[rows].tolist(), offsets[rows].tolist(), strict=True))
    for zone in sorted(known_zones(), key=_preference):
        if all(offset_at(instant, zone) == offset for instant, offset in pairs):
            return zone
    return None


def _preference(zone: str) -> tuple[bool, bool, bool, str]:
    return zone != "UTC", not zone.startswith("Etc/GMT"), zone not in _WELL_KNOWN, zone


def _zone_of_midnights(instants: Floats) -> str | None:
    """Dates that were converted to UTC fall on two times of day, as the clocks change."""
    offsets = -instants % MICROSECONDS_A_DAY
    if len(np.unique(offsets)) != 2:
        return None
    is_west = offsets > MICROSECONDS_A_DAY * _EASTERNMOST_HOURS / 24
    return _zone_with(instants, offsets - is_west * MICROSECONDS_A_DAY)
