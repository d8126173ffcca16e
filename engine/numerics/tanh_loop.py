"""The hyperbolic tangent as a compiled loop. Without AVX-512, NumPy's takes ten times as long."""

from collections.abc import Callable
from functools import cache

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.vector_code import Code, lanes

# For fewer values, as of a single row, calling the loop costs more than it saves.
LEAST_VALUES = 512


def overwrite_with_tanh(values: Floats) -> None:
    """`values` must be contiguous. The error is that of rounding a number near 1."""
    assert values.flags.c_contiguous
    assert values.dtype == np.float64
    vectors = values.size // lanes() if values.size >= LEAST_VALUES else 0
    if vectors:
        tanh_loop()(values.ctypes.data, vectors)
    remainder = values.reshape(-1)[vectors * lanes() :]
    np.tanh(remainder, out=remainder)


@cache
def tanh_loop() -> Callable[..., None]:
    """tanh |x| = (1 - d) / (1 + d), with d = exp(-2 |x|), which cannot overflow."""
    code = Code(arrays=1, integers=1)
    (values,) = code.arrays
    (vectors,) = code.integers
    with code.loop(0, vectors) as vector:
        x = values[vector * lanes()]
        decay = code.exp(code.maximum(x, x * -1.0) * -2.0)
        size = (decay * -1.0 + 1.0) / (decay + 1.0)
        values[vector * lanes()] = size - code.only_where(x, "<", 0.0, size * 2.0)
    return code.compile()
