"""The categories and dates of a pandas or Polars frame as numbers, with neither imported."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from numbers import Number
from typing import Any

import numpy as np

from engine.inputs.sample import NEW_LEVEL, Feature
from engine.numerics.arrays import Floats

# How the names of the two libraries' types begin.
_LABELS = ("categor", "enum", "dictionary", "str", "large_str", "bool", "interval")
_DATES = ("date", "timestamp", "period")
_NUMBERS = ("int", "uint", "float", "double")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class FrameCoding:
    features: list[Feature]
    levels: dict[int, dict[str, int]]

    @classmethod
    def of(cls, frame: Any) -> "FrameCoding | None":
        """None for anything but a frame with some column that is no plain number."""
        if hasattr(frame, "collect_schema") and not hasattr(frame, "shape"):
            raise TypeError("This frame is lazy. Call its collect() first.")
        if not hasattr(frame, "columns") or not hasattr(frame, "dtypes"):
            return None
        kinds = [_kind(frame[name]) for name in frame.columns]
        features, levels = [], {}
        for at, (name, kind) in enumerate(zip(frame.columns, kinds, strict=True)):
            if kind.startswith(_LABELS):
                seen = sorted({_label(value) for value in _values(frame[name])} - {None}, key=str)
                levels[at] = {str(level): code for code, level in enumerate(seen)}
            origin = 0.0 if kind.startswith(_DATES) else None
            features.append(Feature(str(name), len(levels.get(at, ())), origin))
        is_plain = not levels and all(kind.startswith(_NUMBERS) for kind in kinds)
        return None if is_plain else cls(features, levels)

    def __call__(self, frame: Any) -> Floats:
        if not hasattr(frame, "columns"):
            raise TypeError("The model was fitted on a frame with text or dates. Give it a frame.")
        x = np.empty((len(frame), len(self.features)))
        for at, name in enumerate(frame.columns):
            if (codes := self.levels.get(at)) is not None:
                labels = map(_label, _values(frame[name]))
                x[:, at] = [np.nan if v is None else codes.get(v, NEW_LEVEL) for v in labels]
                continue
            try:
                x[:, at] = as_numbers(frame[name])
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The column {name!r} must hold numbers or dates: {error}"
                ) from None
        return x


def as_numbers(column: Any) -> Floats:
    """Dates become days since 1970 in UTC, and durations and times of day become seconds."""
    has_zone = hasattr(getattr(column, "dtype", None), "tz")
    values = np.asarray(column, dtype="datetime64[us]" if has_zone else None)
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "D")) / _DAY)
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "O":
        return np.array([_number(value) for value in _values(column)], dtype=float)
    return values.astype(float)


def _number(value: Any) -> float:
    value = getattr(value, "start_time", value)  # of a pandas period
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp() / 86_400
    if isinstance(value, date):
        return (value - date(1970, 1, 1)).days
    if isinstance(value, time):
        value = datetime.combine(date.min, value, None) - datetime.min
    if isinstance(value, timedelta):
        return value.total_seconds()
    return np.nan if value is None else float(value)


def _kind(column: Any) -> str:
    """The name of its type. For a column of objects, their own types decide."""
    if (name := str(column.dtype).lower()) != "object":
        return name
    types = {type(value) for value in _values(column) if value is not None}
    for kind, base in (("date", date), ("decimal", Number), ("time", time | timedelta)):
        if bool not in types and all(issubclass(each, base) for each in types):
            return kind
    return "period" if {each.__name__ for each in types} == {"Period"} else "str"


def _values(column: Any) -> list[Any]:
    """With None for every kind of gap."""
    if hasattr(column, "isna"):
        return [None if gap else value for value, gap in zip(column, column.isna(), strict=True)]
    return list(column)


def _label(value: Any) -> str | None:
    """Equal values get one label: a gap turns a column's 1 into 1.0."""
    whole = isinstance(value, Number | np.bool_) and value % 1 == 0  # type: ignore[operator]
    return None if value is None else str(int(value) if whole else value)
