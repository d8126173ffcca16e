"""The functions from which a fit is built, and the form of its variance."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from engine.numerics.arrays import Bools, Floats, Ints, row_dots


class Coordinates(Protocol):
    """From a row, (n, e), to the point at which a basis is evaluated."""

    @property
    def numbers(self) -> Ints:
        """The columns that are numbers. Each is held to [low, high]."""

    @property
    def low(self) -> Floats: ...

    @property
    def high(self) -> Floats: ...

    @property
    def dimensions(self) -> int: ...

    def __call__(self, x: Floats) -> Floats: ...

    def slopes(self, x: Floats, gradient: Floats) -> Floats: ...


class Design(Protocol):
    """A basis at n points."""

    @property
    def remote(self) -> Bools | None:
        """The rows that were answered from the nearest landmark."""

    def times(self, coefficients: Floats) -> Floats:
        """(size,) -> (n,), or (size, K) -> (n, K)"""


class MatrixDesign(NamedTuple):
    """Row i is `values[i] / totals[i]`."""

    values: Floats  # (n, size)
    totals: Floats | None = None  # NaN where no training row is within reach
    remote: Bools | None = None

    def times(self, coefficients: Floats) -> Floats:
        sums = self.values @ coefficients
        if self.totals is None:
            return sums
        return sums / (self.totals if sums.ndim == 1 else self.totals[:, None])


class Basis(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def width(self) -> int:
        """The functions that one point meets."""

    def at(self, points: Floats) -> Design: ...

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, Bools | None]:
        """The design times a few columns of coefficients, and its `remote`, by the quickest way."""

    def gradient(self, points: Floats, design: Any, coefficients: Floats) -> Floats:
        """(n, dimensions): the derivative of `design.times(coefficients)`, with its own design."""


class Variance(Protocol):
    """The fit's mean squared error at a point, in units of the noise variance."""

    @property
    def work(self) -> int:
        """Roughly the operations for one point."""

    def at(self, points: Floats, design: Any) -> Floats: ...

    def of_sums(self, basis: Any, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """The same for weighted sums of the fit, each over the points up to its end."""


@dataclass(frozen=True)
class FactoredVariance:
    """With b the basis at a point and t its last M entries (a spline's polynomial):

    constant + sign |b factor|^2 + (b trend) . t
    """

    constant: float
    sign: float
    factor: Floats  # (size, q)
    trend: Floats  # (size, M)

    @property
    def work(self) -> int:
        return self.factor.size

    def at(self, points: Floats, design: MatrixDesign) -> Floats:
        spread = design.times(self.factor)
        variance = self.constant + self.sign * row_dots(spread, spread)
        if terms := self.trend.shape[1]:
            variance += row_dots(design.times(self.trend), design.values[:, -terms:])
        # It turns negative off collinear features, where the fit is at its least sure.
        return np.abs(variance)

    def of_sums(self, basis: Any, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """The form is quadratic in b, so a sum of fits has that of the sum of their bases."""
        variances, terms = np.empty(len(ends)), self.trend.shape[1]
        for at, (own, shares) in enumerate(
            zip(np.split(points, ends[:-1]), np.split(weights, ends[:-1]), strict=True)
        ):
            design = basis.at(own)
            summed = (
                np.nan_to_num(shares if design.totals is None else shares / design.totals)
                @ design.values
            )
            spread = summed @ self.factor
            variances[at] = self.constant * shares.sum() ** 2 + self.sign * spread @ spread
            if terms:
                variances[at] += summed @ self.trend @ summed[-terms:]
                variances[at] += basis.prior_between(own, shares, self.trend)
        return np.abs(variances)
