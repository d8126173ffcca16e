"""The covariance of random walks that only rows with equal codes share, as a compiled loop."""

from collections.abc import Callable
from functools import cache

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import in_vectors
from engine.numerics.pair_sums import with_whole_vectors
from engine.numerics.vector_code import Code, Total, lanes


def add_walks(matrix: Floats, points: Floats, centres: Floats, variances: Floats) -> None:
    """Adds lasting + walking min(u, u') to the (n, m) matrix, for each term whose codes agree.

    A point or a centre is its time u and then a code for each of W terms. `variances` is (W, 2).
    """
    if not matrix.size:
        return
    whole = with_whole_vectors(matrix)
    # No code equals infinity, so a centre that a vector repeats adds nothing there.
    arrays = (whole, np.ascontiguousarray(points), in_vectors(centres, overlap=np.inf), variances)
    walk_loop()(*(array.ctypes.data for array in arrays), *whole.shape, len(variances))
    if not np.shares_memory(whole, matrix):
        matrix[:] = whole[:, : matrix.shape[1]]


@cache
def walk_loop() -> Callable[..., None]:
    code = Code(arrays=4, integers=3)
    matrix, points, centres, variances = code.arrays
    rows, columns, terms = code.integers
    with code.loop(0, rows) as row, code.loop(0, columns, step=lanes()) as first_column:
        point, centre = row * (terms + 1), first_column * (terms + 1)
        shared_time = code.maximum(points.repeated(point) * -1.0, centres[centre] * -1.0) * -1.0
        total = Total(code)
        with code.loop(0, terms) as term:
            value = variances.repeated(term * 2) + variances.repeated(term * 2 + 1) * shared_time
            of_centres = centres[centre + (term + 1) * lanes()]
            total.add(code.only_where(points.repeated(point + term + 1), "==", of_centres, value))
        # The last vector starts early, as it does in `in_vectors`.
        matrix.add(row * columns + code.minimum(first_column, columns - lanes()), total.value)
    return code.compile()
