"""The categories and dates of a pandas or Polars frame as numbers, with neither imported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.inputs.sample import NEW_LEVEL, Feature
from engine.numerics.arrays import Floats

_LABELS = ("categor", "enum", "str", "object", "bool")


@dataclass(frozen=True)
class FrameCoding:
    features: list[Feature]
    levels: dict[int, dict[str, int]]

    @classmethod
    def of(cls, frame: Any) -> "FrameCoding | None":
        """None for anything but a frame with some column that is no number."""
        if not hasattr(frame, "columns") or not hasattr(frame, "dtypes"):
            return None
        features, levels = [], {}
        for at, (name, kind) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
            if str(kind).lower().startswith(_LABELS):
                seen = sorted(set(_labels(frame[name])) - {None}, key=str)
                levels[at] = {str(level): code for code, level in enumerate(seen)}
            is_date = str(kind).lower().startswith(("date", "timestamp"))
            features.append(Feature(str(name), len(levels.get(at, ())), 0.0 if is_date else None))
        return (
            cls(features, levels) if levels or any(f.origin is not None for f in features) else None
        )

    def __call__(self, frame: Any) -> Floats:
        x = np.empty((len(frame), len(self.features)))
        for at, (name, feature) in enumerate(zip(frame.columns, self.features, strict=True)):
            column = frame[name]
            if at in self.levels:
                codes = self.levels[at]
                x[:, at] = [
                    np.nan if v is None else codes.get(v, NEW_LEVEL) for v in _labels(column)
                ]
            elif feature.origin is not None:
                moments = np.asarray(column, dtype="datetime64[us]")
                x[:, at] = (moments - np.datetime64(0, "us")) / np.timedelta64(1, "D")
            else:
                x[:, at] = np.asarray(column, dtype=float)
        return x


def _labels(column: Any) -> list[str | None]:
    gaps = column.isna() if hasattr(column, "isna") else column.is_null()
    return [None if gap else str(value) for value, gap in zip(column, gaps, strict=True)]
