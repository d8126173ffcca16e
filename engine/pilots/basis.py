"""The functions from which a fit is built, and the form of its variance."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from engine.numerics.arrays import Bools, Floats, row_dots


class Design(NamedTuple):
    """The basis at n points: row i is `values[i] / totals[i]`."""

    values: Floats  # (n, size)
    totals: Floats | None = None  # NaN where no training row is within reach
    remote: Bools | None = None  # rows that were answered from the nearest landmark

    def times(self, coefficients: Floats) -> Floats:
        """(size,) -> (n,), or (size, K) -> (n, K)"""
        sums = self.values @ coefficients
        if self.totals is None:
            return sums
        return sums / (self.totals if sums.ndim == 1 else self.totals[:, None])


class Basis(Protocol):
    @property
    def centres(self) -> Floats:
        """(m, dimensions): the training rows, or the landmarks among them."""

    @property
    def size(self) -> int: ...

    def at(self, points: Floats) -> Design: ...

    def gradient(self, points: Floats, design: Design, coefficients: Floats) -> Floats:
        """(n, dimensions): the derivative of `design.times(coefficients)`."""


@dataclass(frozen=True)
class Variance:
    """The fit's mean squared error at a point, in units of the noise variance.

    With b the basis there and t its last M entries (a spline's polynomial):

        constant + sign |b factor|^2 + (b trend) . t
    """

    constant: float
    sign: float
    factor: Floats  # (size, q)
    trend: Floats  # (size, M)

    def at(self, design: Design) -> Floats:
        spread = design.times(self.factor)
        variance = self.constant + self.sign * row_dots(spread, spread)
        if terms := self.trend.shape[1]:
            variance += row_dots(design.times(self.trend), design.values[:, -terms:])
        return np.maximum(variance, 0.0)
