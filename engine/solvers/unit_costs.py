"""What the basic operations cost, for every estimate of a solve's time and memory.

The figures describe two ordinary cores. They are fixed, not measured at run time, so that the
same data gets the same solver, and so the same model, on every machine.
"""

from dataclasses import dataclass

from engine.inputs.settings import Budget

FLOAT_BYTES = 8.0
# Floating-point operations a second, in large matrix products.
FLOPS = 5e10
# One value of a kernel or a covariance, and what each dimension adds to it.
VALUE_SECONDS = 6e-9
DIMENSION_SECONDS = 4e-10
# The eigendecomposition of an n x n matrix takes this times n^3.
EIGEN_SECONDS = 2e-10
# It holds about so many n x n matrices at its peak, with LAPACK's workspace.
EIGEN_MATRICES = 6
# The rows in one block, when sums are streamed over all rows. See `landmarks.gram_blocks`.
STREAMED_ROWS = 1000
# Copies of such a block, and of the landmarks' matrices.
STREAMING_COPIES = 15


@dataclass(frozen=True)
class Cost:
    """An estimate of the time that some work takes, and of its peak memory."""

    seconds: float = 0.0
    memory_bytes: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, self.memory_bytes + other.memory_bytes)

    def within(self, budget: Budget) -> bool:
        return self.seconds <= budget.seconds and self.memory_bytes <= budget.memory_bytes


def value_seconds(dimensions: int) -> float:
    return VALUE_SECONDS + DIMENSION_SECONDS * dimensions


def eigen_cost(n: int, dimensions: int) -> Cost:
    """Makes the matrix of n rows, and decomposes it."""
    seconds = n * n * value_seconds(dimensions) + EIGEN_SECONDS * n**3
    return Cost(seconds, FLOAT_BYTES * EIGEN_MATRICES * n * (n + dimensions))


def landmark_cost(n: float, r: int, dimensions: int) -> Cost:
    """Streams n rows past r landmarks. Each row is whitened, and added to two r x r matrices."""
    seconds = n * r * (value_seconds(dimensions) + 3 * r / FLOPS) + EIGEN_SECONDS * r**3
    return Cost(seconds, FLOAT_BYTES * STREAMING_COPIES * (r + STREAMED_ROWS) * (r + dimensions))
