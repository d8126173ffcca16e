"""What the basic operations cost, for every estimate of a solve's time and memory.

The figures describe two ordinary cores. They are fixed, not measured at run time, so that the
same data gets the same solver, and so the same model, on every machine.
"""

FLOAT_BYTES = 8.0
# Floating-point operations a second, in large matrix products.
FLOPS = 5e10
# The eigendecomposition of an n x n matrix takes this times n^3.
EIGEN_SECONDS = 2e-10
# An exact solve holds about so many n x n matrices at its peak, with LAPACK's workspace.
EIGEN_MATRICES = 6
# It also holds about so many copies of the rows' points.
POINT_COPIES = 3
# The rows in one block, when sums are streamed over all rows. See `landmarks.gram_blocks`.
STREAMED_ROWS = 1000
