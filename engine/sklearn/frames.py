"""The categories and dates of a frame as numbers. Narwhals makes all kinds of frame look alike."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from numbers import Number
from typing import Any, Literal
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np

from engine.columns.find_timeline import are_same_times
from engine.columns.numbered_dates import is_unix_time, numbered_dates
from engine.columns.time_zones import (
    MICROSECONDS_A_DAY,
    is_zone_of_place,
    known_zones,
    offsets_at,
    zone_shown,
)
from engine.inputs.levels import Levels
from engine.inputs.sample import NEW_LEVEL, Feature
from engine.numerics.arrays import Floats

_DAY = np.timedelta64(1, "D")
_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class FrameCoding:
    """How a frame's columns become numbers. It is learned in training and reused to predict."""

    features: list[Feature]
    levels: dict[int, Levels]  # for each category's position
    zones: dict[int, str | None]  # for each date's position: the zone whose clock it follows

    @classmethod
    def of(cls, frame: Any, time_zone: str | None = None) -> "FrameCoding | None":
        """The coding of this frame. None if it is not a frame, or holds only plain numbers."""
        table = nw.from_native(frame, pass_through=True)
        if isinstance(table, nw.LazyFrame):
            raise TypeError("This frame is lazy. Call its collect() first.")
        if not isinstance(table, nw.DataFrame) or all(map(_is_plain, table.schema.dtypes())):
            return None
        features = []
        levels = {}
        zones = {}
        for position, column in enumerate(table.iter_columns()):
            name, kind = str(column.name), _kind(column)
            if kind == "label":
                labels = tuple(
                    sorted({_label(each) for each in _values(column) if each is not None})
                )
                levels[position] = Levels(labels)
                features.append(Feature(name, levels=len(labels), level_names=labels))
            elif kind == "date":
                zones[position] = time_zone or _zone_shown(column)
                features.append(Feature(name, origin=0.0))
            else:
                features.append(Feature(name))
        return cls(features, levels, zones)

    def __call__(self, frame: Any) -> Floats:
        """(n, d), with NaN for a gap and NEW_LEVEL for a label that training did not have."""
        table = nw.from_native(frame, pass_through=True)
        if not isinstance(table, nw.DataFrame):
            raise TypeError("The model was fitted on a frame with text or dates. Give it a frame.")
        x = np.empty((len(table), len(self.features)))
        for position, column in enumerate(table.iter_columns()):
            try:
                x[:, position] = self._numbers(position, column)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The column {column.name!r} must hold numbers or dates: {error}"
                ) from None
        return x

    def _numbers(self, position: int, column: nw.Series[Any]) -> Floats:
        if (levels := self.levels.get(position)) is not None:
            labels = [None if each is None else _label(each) for each in _values(column)]
            found = {each: levels.code_of(each) for each in set(labels) if each is not None}
            codes = {each: NEW_LEVEL if code is None else code for each, code in found.items()}
            return np.array([np.nan if each is None else codes[each] for each in labels], float)
        if position in self.zones:
            return _as_days(column, self.zones[position])
        return as_numbers(column)

    def column_of_time(self, frame: Any, times: Any) -> int | None:
        """The position of the dates that are these same instants, in any zone or unit."""
        instants = as_numbers(times, "UTC")
        for position in self.zones:
            own = as_numbers(nw.from_native(frame)[:, position], "UTC")
            if own.shape == instants.shape and are_same_times(own, instants):
                return position
        return None


def as_numbers(column: Any, zone: str | None = None) -> Floats:
    """Dates become days since 1970 on the wall clock, and durations and times of day seconds.

    The clock is the zone's or, without one, each value's own. A date with no offset stays as it is.
    """
    column = nw.from_native(column, series_only=True, pass_through=True)
    own_zone = getattr(getattr(column, "dtype", None), "time_zone", None)
    if own_zone is not None and own_zone in known_zones():
        since_1970 = np.asarray(column, dtype="datetime64[us]") - np.datetime64(0, "us")
        return _wall_days(since_1970 / np.timedelta64(1, "us"), zone or own_zone)
    # Under any other zone, such as a fixed offset, only the values themselves show their clock.
    values = np.asarray(column) if own_zone is None else np.array(_values(column), dtype=object)
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "D")) / _DAY)
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind in "OU":
        return np.array([_number(value, zone) for value in _values(column)], dtype=float)
    return values.astype(float)


def _as_days(column: nw.Series[Any], zone: str | None) -> Floats:
    """A feature of dates, which may also come as numbers, such as 20240131 or Unix time."""
    days = as_numbers(column, zone).copy()
    if column.dtype.is_temporal():
        return days
    is_number = [isinstance(each, Number) or str(each).isdecimal() for each in _values(column)]
    rows = np.flatnonzero(is_number & ~np.isnan(days))
    dates = numbered_dates(days[rows])
    if np.isnan(dates).any():
        raise ValueError(f"{days[rows][np.isnan(dates)][0]:g} is no date")
    in_zone = _wall_days(dates, zone or "UTC")
    days[rows] = np.where(is_unix_time(days[rows], dates), in_zone, dates / MICROSECONDS_A_DAY)
    return days


def _wall_days(instants: Floats, zone: str) -> Floats:
    """From microseconds since 1970 in UTC."""
    return (instants + offsets_at(instants, zone)) / MICROSECONDS_A_DAY


def _zone_shown(column: nw.Series[Any]) -> str | None:
    zone = _carried_zone(column)
    is_instant = [getattr(value, "tzinfo", None) is not None for value in _values(column)]
    instants = as_numbers(column, "UTC")[is_instant]
    offsets = as_numbers(column)[is_instant] - instants
    # Days in floats are exact to about a microsecond, so both are rounded to seconds.
    instants, offsets = 1e6 * np.rint(_SECONDS_PER_DAY * np.array([instants, offsets]))
    return zone_shown(zone, instants, offsets)


def _carried_zone(column: nw.Series[Any]) -> str | None:
    """The zone in the column's type, or the one that all its values with an offset have."""
    names = {getattr(column.dtype, "time_zone", None)}
    if column.dtype in (nw.Object, nw.Unknown):
        zones = [getattr(value, "tzinfo", None) for value in _values(column)]
        # Python reads +00:00 as UTC, though it may be a winter in London.
        names = {None if zone is UTC else _zone_name(zone) for zone in zones if zone is not None}
    name = names.pop() if len(names) == 1 else None
    return name if is_zone_of_place(name) else None


def _zone_name(zone: Any) -> str | None:
    """Of a zone from zoneinfo, pytz or dateutil, which shows only the path of its file."""
    return None if zone is None else re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.+)'\)$", r"\1", str(zone))


def _number(value: Any, zone: str | None) -> float:
    """What `as_numbers` makes of one value in a column of objects."""
    value = getattr(value, "start_time", value)  # of a pandas period
    if isinstance(value, str) and re.match("[0-9]{4}-[0-9]{2}-[0-9]{2}", value):
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        local: datetime = value.astimezone(ZoneInfo(zone)) if zone and value.tzinfo else value
        return local.replace(tzinfo=UTC).timestamp() / _SECONDS_PER_DAY
    if isinstance(value, date):
        return (value - date(1970, 1, 1)).days
    if isinstance(value, time):
        value = datetime.combine(date.min, value, tzinfo=None) - datetime.min  # since midnight
    if isinstance(value, timedelta):
        return value.total_seconds()
    return np.nan if value is None else float(value)


def _is_plain(dtype: nw.dtypes.DType) -> bool:
    return dtype.is_integer() or dtype.is_float()


def _kind(column: nw.Series[Any]) -> Literal["number", "date", "label"]:
    """By the column's type. For a column of objects, their own types decide."""
    dtype = column.dtype
    if dtype in (nw.Date, nw.Datetime):
        return "date"
    if dtype.is_numeric() or dtype.is_temporal():
        return "number"
    if dtype not in (nw.Object, nw.Unknown):
        return "label"
    values = [value for value in _values(column) if value is not None]
    if all(isinstance(getattr(value, "start_time", value), date) for value in values):
        return "date"
    # Python counts a boolean as a number, but here it is a label.
    are_numbers = (type(v) is not bool and isinstance(v, Number | time | timedelta) for v in values)
    return "number" if all(are_numbers) else "label"


def _values(column: Any) -> list[Any]:
    """The column as a list, with None for every kind of gap."""
    if isinstance(column, nw.Series):
        pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
        return [None if is_gap else value for value, is_gap in pairs]
    return list(column)


def _label(value: Any) -> str:
    """The value as text. 1 and 1.0 get one label, since a gap turns integers into floats."""
    is_whole = isinstance(value, Number | np.bool_) and value % 1 == 0  # type: ignore[operator]
    return str(int(value) if is_whole else value)
