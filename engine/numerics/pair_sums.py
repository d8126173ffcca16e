"""Sums over all pairs of rows, weighted by a symmetric matrix.

Only the matrix's lower triangle is read, so the other need never be made.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cache, lru_cache

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import in_vectors
from engine.numerics.vector_code import Code, Memory, Value, lanes


def with_whole_vectors(matrix: Floats) -> Floats:
    """Contiguous, and with the columns of at least one vector, as `LowerTriangle` reads it."""
    lacking = lanes() - matrix.shape[1]
    if lacking > 0:
        matrix = np.pad(matrix, [(0, 0), (0, lacking)])
    return np.ascontiguousarray(matrix)


@lru_cache(maxsize=4)  # tuning has blocks of one or two sizes
def row_numbers(count: int) -> Floats:
    """0, 1, ... for each row, and then the same in vectors, where a repeated row has infinity."""
    numbers = np.arange(count, dtype=float)
    return np.concatenate([numbers, in_vectors(numbers[:, None], overlap=np.inf).ravel()])


@dataclass(frozen=True)
class LowerTriangle:
    """Emits the loops over the entries below a matrix's diagonal, a vector at a time."""

    code: Code
    matrix: Memory  # from `with_whole_vectors`
    numbered: Memory  # from `row_numbers`
    _: KW_ONLY
    rows: Value
    columns: Value

    @contextmanager
    def entries(self) -> Iterator[tuple[Value, Value, Value]]:
        """Gives a row, the vector's number times `lanes()`, and the entries there.

        An entry is 0 if it is not below the diagonal, or if an earlier vector had it.
        """
        code = self.code
        with code.loop(0, self.rows, step=lanes()) as first_column:
            column_numbers = self.numbered[self.rows + first_column]
            # The last vector starts early, as it does in `in_vectors`.
            start = code.minimum(first_column, self.columns - lanes())
            with code.loop(first_column + 1, self.rows) as row:
                entries = self.matrix[row * self.columns + start]
                below = code.only_where(column_numbers, "<", self.numbered.repeated(row), entries)
                yield row, first_column, below


def sums_over_equal_codes(matrix: Floats, codes: Floats) -> Floats:
    """(n, n), (n, c) -> (c,): for each column of codes, the sum of entries where they agree."""
    rows, kinds = codes.shape
    assert matrix.shape == (rows, rows)
    on_diagonal = np.trace(matrix)
    matrix = with_whole_vectors(matrix)
    codes = np.ascontiguousarray(codes, dtype=float)
    totals = np.zeros((kinds, lanes()))
    arrays = (matrix, row_numbers(rows), codes, in_vectors(codes), totals)
    equal_codes_loop()(*(array.ctypes.data for array in arrays), rows, matrix.shape[1], kinds)
    return np.asarray(2 * totals.sum(axis=1) + on_diagonal)


@cache
def equal_codes_loop() -> Callable[..., None]:
    """Compiles the loop of `sums_over_equal_codes`. Each lane keeps its own totals."""
    code = Code(arrays=5, integers=3)
    matrix, numbered, codes, packed, totals = code.arrays
    rows, columns, kinds = code.integers
    triangle = LowerTriangle(code, matrix, numbered, rows=rows, columns=columns)
    with triangle.entries() as (row, first_column, entries), code.loop(0, kinds) as kind:
        row_code = codes.repeated(row * kinds + kind)
        other_codes = packed[first_column * kinds + kind * lanes()]
        totals.add(kind * lanes(), code.only_where(row_code, "==", other_codes, entries))
    return code.compile()
