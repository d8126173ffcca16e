"""Lays rows out as the compiled loops read them: `lanes()` at a time, as one *vector*."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.vector_code import lanes


@dataclass(frozen=True)
class Centres:
    """Centres, packed in the order in which the loops read them.

    The last vector overlaps the one before it, so that every vector is full and no loop needs
    special code for a remainder.
    """

    points: Floats  # (m, dimensions)
    packed: Floats  # (vectors, dimensions, lanes)

    @classmethod
    def of(cls, points: Floats) -> "Centres":
        return cls(points, in_vectors(points))

    @cached_property
    def count(self) -> int:
        return len(self.points)

    @cached_property
    def address(self) -> int:
        return int(self.packed.ctypes.data)

    def __reduce__(self) -> tuple[object, ...]:
        return Centres.of, (self.points,)  # another processor may have other lanes


def in_vectors(rows: Floats, overlap: float | None = None) -> Floats:
    """(m, columns) -> (vectors, columns, lanes)

    Filling the last vector repeats some rows. If `overlap` is given, it takes the place of each
    repeat, so that a sum can count every row once.
    """
    count = len(rows)
    width = lanes()
    starts = np.minimum(np.arange(0, count, width), max(count - width, 0))
    places = np.minimum(starts[:, None] + np.arange(width), count - 1)
    packed = np.ascontiguousarray(rows[places].transpose(0, 2, 1), dtype=float)
    if overlap is not None and count:
        # A lone vector ends in copies of the last row. Otherwise the last vector begins with
        # rows that the one before it has.
        repeats = slice(count, None) if count < width else slice(-count % width)
        packed[-1, :, repeats] = overlap
    return packed


def in_rows(packed: Floats, count: int) -> Floats:
    """(vectors, columns, lanes) -> (count, columns). It undoes `in_vectors`."""
    vectors, columns, width = packed.shape
    rows = packed.transpose(0, 2, 1).reshape(vectors * width, columns)
    if count <= width:
        return rows[:count]
    last_vector = len(rows) - width
    repeats = len(rows) - count
    return np.concatenate([rows[:last_vector], rows[last_vector + repeats :]])
