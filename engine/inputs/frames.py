"""The categories and dates of a pandas or Polars frame as numbers, with neither imported."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from numbers import Number
from typing import Any

import numpy as np

from engine.inputs.sample import NEW_LEVEL, Feature
from engine.numerics.arrays import Floats

# How the names of the column types in pandas and Polars begin, in lower case.
_LABELS = ("categor", "enum", "dictionary", "str", "large_str", "bool", "interval")
_DATES = ("date", "timestamp", "period")
_NUMBERS = ("int", "uint", "float", "double")
_DAY = np.timedelta64(1, "D")
_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class FrameCoding:
    """How a frame's columns become numbers. It is learned in training and reused to predict."""

    features: list[Feature]
    levels: dict[int, dict[str, int]]  # for each category's position: the code of each label

    @classmethod
    def of(cls, frame: Any) -> "FrameCoding | None":
        """The coding of this frame. None if it is not a frame, or holds only plain numbers."""
        if hasattr(frame, "collect_schema") and not hasattr(frame, "shape"):
            raise TypeError("This frame is lazy. Call its collect() first.")
        if not hasattr(frame, "columns") or not hasattr(frame, "dtypes"):
            return None
        type_names = [_type_name(frame[name]) for name in frame.columns]
        features = []
        levels = {}
        for position, (name, type_name) in enumerate(zip(frame.columns, type_names, strict=True)):
            if type_name.startswith(_LABELS):
                levels[position] = _label_codes(frame[name])
                labels = tuple(levels[position])
                features.append(Feature(str(name), levels=len(labels), level_names=labels))
            elif type_name.startswith(_DATES):
                features.append(Feature(str(name), origin=0.0))
            else:
                features.append(Feature(str(name)))
        if all(type_name.startswith(_NUMBERS) for type_name in type_names) and not levels:
            return None
        return cls(features, levels)

    def __call__(self, frame: Any) -> Floats:
        """(n, d), with NaN for a gap and NEW_LEVEL for a label that training did not have."""
        if not hasattr(frame, "columns"):
            raise TypeError("The model was fitted on a frame with text or dates. Give it a frame.")
        x = np.empty((len(frame), len(self.features)))
        for position, name in enumerate(frame.columns):
            codes = self.levels.get(position)
            if codes is not None:
                labels = map(_label, _values(frame[name]))
                x[:, position] = [
                    np.nan if label is None else codes.get(label, NEW_LEVEL) for label in labels
                ]
                continue
            try:
                x[:, position] = as_numbers(frame[name])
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
    """What `as_numbers` makes of one value in a column of objects."""
    value = getattr(value, "start_time", value)  # of a pandas period
    if isinstance(value, datetime):
        zoned = value if value.tzinfo else value.replace(tzinfo=UTC)
        return zoned.timestamp() / _SECONDS_PER_DAY
    if isinstance(value, date):
        return (value - date(1970, 1, 1)).days
    if isinstance(value, time):
        value = datetime.combine(date.min, value, tzinfo=None) - datetime.min  # since midnight
    if isinstance(value, timedelta):
        return value.total_seconds()
    return np.nan if value is None else float(value)


def _type_name(column: Any) -> str:
    """The name of the column's type. For a column of objects, their own types decide."""
    declared = str(column.dtype).lower()
    if declared != "object":
        return declared
    types = {type(value) for value in _values(column) if value is not None}
    if bool in types:  # Python counts it as a number, but here it is a label
        return "str"
    for name, base in (("date", date), ("decimal", Number), ("time", time | timedelta)):
        if all(issubclass(value_type, base) for value_type in types):
            return name
    return "period" if {value_type.__name__ for value_type in types} == {"Period"} else "str"


def _label_codes(column: Any) -> dict[str, int]:
    """A code for each of the column's labels, in their sorted order."""
    labels = {_label(value) for value in _values(column)}
    ordered = sorted(label for label in labels if label is not None)
    return {label: code for code, label in enumerate(ordered)}


def _values(column: Any) -> list[Any]:
    """The column as a list, with None for every kind of gap."""
    if hasattr(column, "isna"):
        return [None if gap else value for value, gap in zip(column, column.isna(), strict=True)]
    return list(column)


def _label(value: Any) -> str | None:
    """The value as text. 1 and 1.0 get one label, since a gap turns integers into floats."""
    if value is None:
        return None
    is_whole = isinstance(value, Number | np.bool_) and value % 1 == 0  # type: ignore[operator]
    return str(int(value) if is_whole else value)
