"""Sums of a matrix's entries, chosen by comparing the two rows that each entry belongs to."""

from collections.abc import Callable
from functools import cache

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import in_vectors
from engine.numerics.vector_code import Code, Total, lanes


def sums_over_equal_codes(matrix: Floats, codes: Floats) -> Floats:
    """(n, n), (n, c) -> (c,): for each column of codes, the sum of entries where they agree."""
    rows, columns = codes.shape
    width = lanes()
    if rows < width or not columns:
        return np.array([matrix[column[:, None] == column].sum() for column in codes.T])
    packed = in_vectors(codes, overlap=np.nan)  # NaN equals no code
    totals = np.zeros((columns, width))
    matrix = np.ascontiguousarray(matrix)
    codes = np.ascontiguousarray(codes)
    addresses = (array.ctypes.data for array in (matrix, codes, packed, totals))
    equal_codes_loop()(*addresses, rows, len(packed), columns)
    return np.asarray(totals.sum(axis=1))


@cache
def equal_codes_loop() -> Callable[..., None]:
    """Compiles the loop of `sums_over_equal_codes`. Each lane keeps its own totals."""
    code = Code(arrays=4, integers=3)
    matrix, codes, packed, totals = code.arrays
    rows, vectors, columns = code.integers
    with code.loop(0, rows) as row, code.loop(0, columns) as column:
        total = Total(code)
        row_code = codes.repeated(row * columns + column)
        with code.loop(0, vectors) as vector:
            entries = matrix[row * rows + code.minimum(vector * lanes(), rows - lanes())]
            other_codes = packed[(vector * columns + column) * lanes()]
            total.add(code.only_where(row_code, "==", other_codes, entries))
        totals[column * lanes()] = totals[column * lanes()] + total.value
    return code.compile()
