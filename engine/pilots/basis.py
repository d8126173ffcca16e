"""The functions from which a fit is built, and the form of its variance.

A prediction takes three steps. `Coordinates` turn rows into points. A `Basis` evaluates its
functions at those points, which gives a `Design`. The design times the coefficients is the fit.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, row_dots


class Coordinates(Protocol):
    """The map from a row of e columns to the point at which a basis is evaluated."""

    @property
    def numbers(self) -> Ints:
        """The columns that are numbers. Each is clipped to [low, high]."""

    @property
    def low(self) -> Floats: ...

    @property
    def high(self) -> Floats: ...

    @property
    def dimensions(self) -> int:
        """The length of a point."""

    @property
    def tables(self) -> dict[int, Floats]:
        """For each category whose levels are looked up, the table: (levels, axes)."""

    @property
    def trend_columns(self) -> Ints:
        """The columns along which the fit goes on beyond the training range."""

    @property
    def needs_expansion(self) -> bool:
        """Whether it relies on an `Expansion` to know each category's levels."""

    def __call__(self, x: Floats) -> Floats:
        """(n, e) -> (n, dimensions)"""

    def with_average_levels(self, sample: Sample) -> "Coordinates":
        """The same, but able to place a level that the sample does not have."""

    def slopes(self, x: Floats, gradient: Floats) -> Floats:
        """A gradient by the points, (n, dimensions), as one by the columns of x, (n, e)."""


class Design(Protocol):
    """A basis at n points. It acts as an (n, size) matrix, but need not store one."""

    @property
    def remote(self) -> Bools | None:
        """Marks the points that were far from all landmarks, and took the nearest one's value."""

    def times(self, coefficients: Floats) -> Floats:
        """(size,) -> (n,), or (size, K) -> (n, K)"""


class MatrixDesign(NamedTuple):
    """A design that is stored. Row i is `values[i]`, over `totals[i]` if there are totals."""

    values: Floats  # (n, size)
    totals: Floats | None = None  # (n,), NaN where no training row is within reach
    remote: Bools | None = None

    def times(self, coefficients: Floats) -> Floats:
        sums = self.values @ coefficients
        if self.totals is None:
            return sums
        return sums / (self.totals if sums.ndim == 1 else self.totals[:, None])


class Basis(Protocol):
    """A set of functions of a point. A fit is their sum, each times its coefficient."""

    @property
    def size(self) -> int:
        """The number of functions, and so of coefficients."""

    @property
    def width(self) -> int:
        """About how many of the functions are evaluated for one point."""

    @property
    def is_in_cells(self) -> bool:
        """Whether it shares work among the points of a call, and uses the threads itself."""

    @property
    def derived_numbers(self) -> int:
        """Roughly how many numbers it caches once in use, beside its own arrays."""

    def at(self, points: Floats) -> Design:
        """The functions at (n, dimensions) points."""

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, Bools | None]:
        """`at(points).times(coefficients)` and that design's `remote`, by the quickest way.

        It is meant for a few columns of coefficients, and may never form the design.
        """

    def gradient(self, points: Floats, design: Any, coefficients: Floats) -> Floats:
        """(n, dimensions): the fit's derivative by the points. `design` is `at(points)`."""


class Variance(Protocol):
    """The fit's mean squared error at a point, in units of the noise variance."""

    @property
    def work(self) -> int:
        """Roughly the operations for one point."""

    @property
    def derived_numbers(self) -> int:
        """As `Basis.derived_numbers`."""

    def at(self, points: Floats, design: Any) -> Floats:
        """(n,): the variance at each point. `design` is the fit's basis at those points."""

    def of_sums(self, basis: Any, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """The variances of several weighted sums of the fit, such as its means over sets of rows.

        The sums' points and weights follow one another, and sum j stops before `ends[j]`.
        """


@dataclass(frozen=True)
class FactoredVariance:
    """A variance that is a quadratic form in the basis, as a kernel's and a spline's are.

    With b the basis at a point, and t its last M entries (a spline's polynomial), it is

        constant + sign |b factor|^2 + (b trend) . t
    """

    constant: float
    sign: float
    factor: Floats  # (size, q)
    trend: Floats  # (size, M)

    derived_numbers = 0

    @property
    def work(self) -> int:
        return self.factor.size

    def at(self, points: Floats, design: MatrixDesign) -> Floats:
        spread = design.times(self.factor)
        variance = self.constant + self.sign * row_dots(spread, spread)
        terms = self.trend.shape[1]
        if terms:
            variance += row_dots(design.times(self.trend), design.values[:, -terms:])
        # The form turns negative at points that leave a line or plane on which the training rows
        # lie. The fit is least sure there, so take its size rather than 0.
        return np.abs(variance)

    def of_sums(self, basis: Any, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """As `Variance.of_sums`. A sum of fits is one fit, with the summed basis in place of b."""
        sums = zip(np.split(points, ends[:-1]), np.split(weights, ends[:-1]), strict=True)
        variances: Floats = np.array([self._of_sum(basis, *one_sum) for one_sum in sums])
        return np.abs(variances)

    def _of_sum(self, basis: Any, points: Floats, weights: Floats) -> float:
        design = basis.at(points)
        row_weights = weights if design.totals is None else weights / design.totals
        summed = np.nan_to_num(row_weights) @ design.values
        spread = summed @ self.factor
        variance = self.constant * weights.sum() ** 2 + self.sign * spread @ spread
        terms = self.trend.shape[1]
        if terms:
            variance += summed @ self.trend @ summed[-terms:]
            # The constant's part above took the points to coincide.
            variance += basis.prior_between(points, weights, self.trend)
        return float(variance)
