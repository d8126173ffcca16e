"""Reads groups of named arrays, and checks that their shapes agree."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from engine.errors import DataError

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
Shapes: TypeAlias = Mapping[str, Mapping[str, str]]
"""The shape of each array `group.field`, by group and then by field.

A shape has one letter for each axis, so "" is a single number and "mD" is an m by D matrix. A
leading # asks for integers, and a leading ? allows NaN.
"""


def require(holds: object, name: str) -> None:
    """Refuses the model as damaged, and blames the array `name`, unless the condition holds."""
    if not holds:
        raise DataError("damaged_model", f"The array {name!r} is missing or inconsistent.")


def require_within(values: NDArray[Any], stop: int, name: str) -> None:
    """Requires whole numbers from 0 to `stop` - 1, which are safe to use as positions."""
    require(((values >= 0) & (values < stop) & (values == np.floor(values))).all(), name)


class ArrayReader:
    """Reads arrays that cannot be trusted, and checks each against its shape.

    A letter stands for one length in all the shapes. The first array that has the letter sets it
    in `lengths`, unless the caller has already done so.
    """

    def __init__(self, arrays: Arrays, shapes: Shapes) -> None:
        self.arrays = arrays
        self.shapes = shapes
        self.lengths: dict[str, int] = {}

    def has(self, group: str) -> bool:
        return any(name.startswith(f"{group}.") for name in self.arrays)

    def group(self, group: str) -> dict[str, Any]:
        """All the group's arrays, by field. One without axes comes as a plain number."""
        return {
            field: self._checked(f"{group}.{field}", shape, self.lengths)
            for field, shape in self.shapes[group].items()
        }

    def numbered(self, group: str, count: int, shape: str) -> dict[int, Any]:
        """Those of group.0 to group.{count - 1} that are there, each with lengths of its own."""
        present = [number for number in range(count) if f"{group}.{number}" in self.arrays]
        return {number: self._checked(f"{group}.{number}", shape, {}) for number in present}

    def _checked(self, name: str, shape: str, lengths: dict[str, int]) -> Any:
        require(name in self.arrays, name)
        array = self.arrays[name]
        axes = shape.lstrip("#?")
        needs_integers = "#" in shape
        allows_nan = "?" in shape
        require(array.dtype.kind in ("i" if needs_integers else "if"), name)
        require(array.ndim == len(axes), name)
        require((~np.isinf(array) if allows_nan else np.isfinite(array)).all(), name)
        for letter, length in zip(axes, array.shape, strict=True):
            require(lengths.setdefault(letter, length) == length, name)
        array = np.array(array, np.int64 if needs_integers else float, order="C", copy=None)
        return array if axes else array.item()


def named(shapes: Shapes, /, **parts: object) -> dict[str, Any]:
    """The parts' fields, named `group.field`. Each keyword is a group, and None is skipped."""
    return {
        f"{group}.{field}": getattr(part, field)
        for group, part in parts.items()
        if part is not None
        for field in shapes[group]
    }
