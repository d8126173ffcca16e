"""Between typed values and the engine's numbers."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from app.models.record import Encoding
from engine import Feature
from engine.service_api import Floats

MICROSECONDS_A_DAY = 86_400e6
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def as_engine_feature(encoding: Encoding) -> Feature:
    origin = None if encoding.origin is None else (encoding.origin - EPOCH) / timedelta(days=1)
    levels = tuple(encoding.levels or ())
    return Feature(encoding.name, levels=len(levels), origin=origin, level_names=levels)


def encoded(encoding: Encoding, values: pl.Series) -> Floats:
    """A training column. NaN where a value is missing."""
    if encoding.levels is not None:
        values = values.cast(pl.Enum(encoding.levels))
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
        return [_moment(encoding.origin, days) for days in numbers]
    return list(numbers.tolist())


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
