"""Reads groups of named arrays, and checks that their shapes agree."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from engine.errors import DataError

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
Shapes: TypeAlias = Mapping[str, Mapping[str, str]]
"""Group -> field -> a letter for each axis. A leading # marks integers, and ? allows NaN."""


def require(holds: object, name: str) -> None:
    if not holds:
        raise DataError("damaged_model", f"The array {name!r} is missing or inconsistent.")


def require_within(values: NDArray[Any], stop: int, name: str) -> None:
    """Whole numbers from 0, below `stop`."""
    require(((values >= 0) & (values < stop) & (values == np.floor(values))).all(), name)


class ArrayReader:
    """A letter stands for one length throughout."""

    def __init__(self, arrays: Arrays, shapes: Shapes) -> None:
        self.arrays, self.shapes = arrays, shapes
        self.lengths: dict[str, int] = {}

    def has(self, group: str) -> bool:
        return any(name.startswith(f"{group}.") for name in self.arrays)

    def group(self, group: str) -> dict[str, Any]:
        return {
            field: self._checked(f"{group}.{field}", shape, self.lengths)
            for field, shape in self.shapes[group].items()
        }

    def numbered(self, group: str, count: int, shape: str) -> dict[int, Any]:
        """Those of group.0 to group.{count - 1} that are there, each with lengths of its own."""
        present = [at for at in range(count) if f"{group}.{at}" in self.arrays]
        return {at: self._checked(f"{group}.{at}", shape, {}) for at in present}

    def _checked(self, name: str, shape: str, lengths: dict[str, int]) -> Any:
        require(name in self.arrays, name)
        array, axes = self.arrays[name], shape.lstrip("#?")
        require(
            array.dtype.kind in ("i" if "#" in shape else "if") and array.ndim == len(axes), name
        )
        require((~np.isinf(array) if "?" in shape else np.isfinite(array)).all(), name)
        for letter, length in zip(axes, array.shape, strict=True):
            require(lengths.setdefault(letter, length) == length, name)
        array = np.array(array, np.int64 if "#" in shape else float, order="C", copy=None)
        return array if axes else array.item()


def named(shapes: Shapes, **parts: object) -> dict[str, Any]:
    """The fields of each part that is not None, as group.field."""
    return {
        f"{group}.{field}": getattr(part, field)
        for group, part in parts.items()
        if part is not None
        for field in shapes[group]
    }
