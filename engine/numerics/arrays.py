"""Names for the array types that the engine passes around, and a few operations on rows."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

# Each round of the hash is (shift, odd factor). The shift folds high bits into low ones, and the
# factor spreads low bits upwards, so that every bit of a value can change every bit of the hash.
_MIXING_ROUNDS = (
    (32, 0x9E3779B97F4A7C15),
    (29, 0xBF58476D1CE4E5B9),
    (32, 1),
)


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
    """(first, position), such that `matrix[first][position]` equals `matrix`.

    `first` numbers the first of each set of equal rows, in ascending order. Rows are compared by
    a 64-bit hash, which is far quicker than sorting them.
    """
    hashes = _row_hashes(matrix)
    all_differ = np.diff(np.sort(hashes)).all()
    if all_differ:
        return np.arange(len(matrix)), np.arange(len(matrix))
    _, first, position = np.unique(hashes, return_index=True, return_inverse=True)
    # np.unique orders the sets by their hashes. Renumber them by their first rows.
    renumbered = np.argsort(np.argsort(first))
    return np.sort(first), renumbered[position]


def _row_hashes(matrix: Floats) -> NDArray[np.uint64]:
    hashes = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:
        # Equal values need equal bits: all NaNs become one, and adding 0 turns -0 into 0.
        hashes += np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64)
        for shift, factor in _MIXING_ROUNDS:
            hashes ^= hashes >> np.uint64(shift)
            hashes *= np.uint64(factor)
    return hashes


def standard_error_of_sum(values: Floats) -> float:
    """For independent values."""
    return float(values.std() * np.sqrt(len(values)))


def skewness(values: Floats) -> float:
    """The values must not all be equal."""
    centred = values - values.mean()
    return float(np.mean((centred / centred.std()) ** 3))
