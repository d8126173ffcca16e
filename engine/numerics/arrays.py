"""Names for the array types that the engine passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def row_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each row of `left` with the same row of `right`."""
    dots: Floats = np.einsum("ij,ij->i", left, right)
    return dots


def sample_rows(rows: int, most: int, seed: int = 0) -> Ints:
    """All row numbers or, when there are more than `most`, a seeded sample in ascending order."""
    if rows <= most:
        return np.arange(rows)
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


def distinct_rows(matrix: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, in order, and each row's position among those.

    Rows are compared by a 64-bit hash, which is far quicker than sorting them.
    """
    hashes = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:
        hashes += np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64)
        for shift, factor in ((32, 0x9E3779B97F4A7C15), (29, 0xBF58476D1CE4E5B9), (32, 1)):
            hashes ^= hashes >> np.uint64(shift)
            hashes *= np.uint64(factor)
    if np.diff(np.sort(hashes)).all():
        return np.arange(len(matrix)), np.arange(len(matrix))
    _, first, position = np.unique(hashes, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[position]
