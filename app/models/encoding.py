"""Between typed values and the engine's numbers."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from app.models.clocks import UTC_ZONE
from app.models.record import Encoding
from engine import Feature
from engine.service_api import MICROSECONDS_A_DAY, Floats

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNIT_DAYS = {
    "year": 365.25,
    "month": 365.25 / 12,
    "week": 7,
    "day": 1,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86_400,
}
# A step of nearly a unit counts as one, since months and years differ in length.
_LEAST_STEP_SHARE = 0.95


def as_engine_feature(encoding: Encoding) -> Feature:
    origin = None if encoding.origin is None else (encoding.origin - EPOCH) / timedelta(days=1)
    levels = tuple(encoding.levels or ())
    return Feature(encoding.name, levels=len(levels), origin=origin, level_names=levels)


def encoded(encoding: Encoding, values: pl.Series) -> Floats:
    """A training column, with any dates in local time. NaN where a value is missing."""
    if encoding.levels is not None:
        values = values.cast(pl.String).cast(pl.Enum(encoding.levels))
    numbers = (
        values.to_physical().cast(pl.Float64).to_numpy()
        if values.count()
        else np.full(len(values), np.nan)
    )
    return as_days(encoding, numbers) if encoding.type == "datetime" else numbers


def decoded(encoding: Encoding, numbers: Floats) -> list[Any]:
    if encoding.levels is not None:
        return [encoding.levels[int(code)] for code in numbers]
    if encoding.origin is not None:
        clock = _clock(encoding)
        return [_moment(encoding.origin, days).replace(tzinfo=clock) for days in numbers]
    return list(numbers.tolist())


def _clock(encoding: Encoding) -> tzinfo | None:
    """What local times are shown with. None where their offsets are not known."""
    if encoding.time_zone is not None and encoding.time_zone != UTC_ZONE:
        return ZoneInfo(encoding.time_zone)
    return None if encoding.has_offsets else UTC


def _moment(origin: datetime, days: float) -> datetime:
    """Rounding, or a grid's margin, may pass the calendar's ends."""
    try:
        return origin + timedelta(seconds=round(86_400 * days))
    except OverflowError:
        return (datetime.max if days > 0 else datetime.min).replace(microsecond=0, tzinfo=UTC)


def as_days(encoding: Encoding, microseconds: Floats) -> Floats:
    assert encoding.origin is not None
    origin = (encoding.origin - EPOCH) // timedelta(microseconds=1)
    return (microseconds - origin) / MICROSECONDS_A_DAY


def described_span(encoding: Encoding, length: float, *, step: float) -> str:
    """A length along a time, such as '12 months', in the unit that suits the times' step."""
    if encoding.origin is None:
        unit, size = "step", step
    else:
        fitting = (each for each in _UNIT_DAYS.items() if step >= _LEAST_STEP_SHARE * each[1])
        unit, size = next(fitting, ("second", _UNIT_DAYS["second"]))
    count = round(length / size)
    return f"{count:,} {unit}{'' if count == 1 else 's'}"
