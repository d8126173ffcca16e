"""A spline at new points: radial functions about the centres, plus a polynomial."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from engine.inputs.defaults import polynomial_terms
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.centres import Centres
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, KernelSums, matern
from engine.pilots.basis import MatrixDesign

# Past this many dimensions a matrix product beats differences, at a cost of some digits.
MOST_DIFFERENCED_DIMENSIONS = 40
# That product's rounding error is about this share of the squared norms. A smaller square is 0.
LEAST_RELATIVE_SQUARE = 1e-14
# Stands in for r = 0 inside the logarithm, so that r^p log r is 0 there and not NaN.
LEAST_LOGGED_DISTANCE = 1e-300
# A point this near a centre is taken to be on it, since dividing by r would magnify rounding.
COINCIDENT_DISTANCE = 1e-9
ROOT_3 = 3**0.5


@dataclass(frozen=True)
class Radial:
    """A spline's radial function phi(r), of the distance r between two points.

    With the exponent p, it is (-1)^(floor(p/2)+1) r^p, times log r for even p. With no exponent,
    it is the Matérn 3/2 function (1 + sqrt(3) r) exp(-sqrt(3) r).
    """

    exponent: float | None

    @property
    def at_zero(self) -> float:
        return 1.0 if self.exponent is None else 0.0

    def between(self, points: Floats, centres: Floats) -> Floats:
        """(n, m): phi between each point and each centre."""
        p = self.exponent
        if p is None:
            return matern(points, Centres.of(centres))
        r = distances(points, centres)
        values = r * r * r if p == 3 else r**p  # the default, and quicker than a power
        if p % 2 == 0:
            values *= np.log(np.maximum(r, LEAST_LOGGED_DISTANCE, out=r), out=r)
        return values if _sign(p) > 0 else np.negative(values, out=values)

    def slope_over_distance(self, points: Floats, centres: Floats) -> Floats:
        """(n, m): phi'(r) / r.

        For a power of r, it is 0 at the centre itself. If phi has a corner there, that is the
        mean of the slopes on its two sides.
        """
        r = distances(points, centres)
        p = self.exponent
        if p is None:
            return -3 * np.exp(-ROOT_3 * r)
        apart = r > COINCIDENT_DISTANCE
        r[~apart] = 1.0  # any value that keeps the power finite: `apart` zeroes the result
        factor = p * np.log(r) + 1 if p % 2 == 0 else p
        slopes: Floats = _sign(p) * factor * r ** (p - 2) * apart
        return slopes


def _sign(exponent: float) -> float:
    """(-1)^(floor(p/2)+1)"""
    return 1.0 if exponent // 2 % 2 else -1.0


def distances(points: Floats, centres: Floats) -> Floats:
    """(n, m): the Euclidean distance between each point and each centre."""
    if points.shape[1] <= MOST_DIFFERENCED_DIMENSIONS:
        return cdist(points, centres)
    norms = row_dots(points, points)[:, None] + row_dots(centres, centres)
    squares = norms - 2 * (points @ centres.T)
    squares[squares < LEAST_RELATIVE_SQUARE * norms] = 0.0
    return np.sqrt(squares, out=squares)


@cache
def _factors(dimensions: int, order: int) -> Ints:
    """(M, order - 1): for each monomial, the columns of `_with_constant` whose product it is.

    Column 0 is the constant, which fills up the monomials of lower degree.
    """
    choices = list(combinations_with_replacement(range(dimensions + 1), order - 1))
    return np.array(choices, dtype=np.intp).reshape(len(choices), order - 1)


def _with_constant(points: Floats) -> Floats:
    return np.concatenate([np.ones((len(points), 1)), points], axis=1)


def monomials(points: Floats, order: int) -> Floats:
    """(n, M): the monomials of degree below `order`, the constant first."""
    if order == 2:
        return _with_constant(points)
    values: Floats = _with_constant(points)[:, _factors(points.shape[1], order)].prod(axis=2)
    return values


@dataclass(frozen=True)
class SplineBasis:
    """The radial function about each of m centres, and then the M monomials below `order`."""

    radial: Radial
    order: int
    centres: Floats  # (m, dimensions)

    is_in_cells = False
    derived_numbers = 0

    @property
    def size(self) -> int:
        return len(self.centres) + polynomial_terms(self.centres.shape[1], self.order)

    @property
    def width(self) -> int:
        return self.size

    def at(self, points: Floats) -> MatrixDesign:
        parts = [self.radial.between(points, self.centres), monomials(points, self.order)]
        return MatrixDesign(np.concatenate(parts, axis=1))

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, None]:
        if self.radial.exponent is not None or len(points) < LEAST_SUMMED_POINTS:
            return self.at(points).times(coefficients), None
        # The Matérn function has a compiled loop that sums its values without storing them.
        radial, polynomial = np.split(coefficients, [len(self.centres)])
        sums = KernelSums("matern", self._packed, radial.reshape(len(radial), -1))(points)
        trend = monomials(points, self.order) @ polynomial
        return trend + sums.reshape(trend.shape), None

    @cached_property
    def _packed(self) -> Centres:
        return Centres.of(self.centres)

    def prior_between(self, points: Floats, weights: Floats, trend: Floats) -> float:
        """The prior variance of a weighted sum, less what it would be if the points coincided.

        `trend` is that of the fit's `FactoredVariance`. The prior's amplitude is not stored, but
        can be read from it: in the constant's column, the centres' entries are -2 times the
        amplitude, times weights that sum to 1.
        """
        ones = monomials(self.centres, self.order)[:, 0]
        constants_column = trend[: len(self.centres), 0]
        amplitude = -float(ones @ constants_column) / 2
        apart = self.radial.between(points, points) - self.radial.at_zero
        return amplitude * float(weights @ apart @ weights)

    def gradient(self, points: Floats, design: MatrixDesign, coefficients: Floats) -> Floats:
        radial, polynomial = np.split(coefficients, [len(self.centres)])
        # Each centre adds its coefficient times phi'(r) (point - centre) / r.
        pulls = self.radial.slope_over_distance(points, self.centres) * radial
        gradient: Floats = points * pulls.sum(axis=1, keepdims=True) - pulls @ self.centres

        # The product rule: each factor of a monomial in turn is differentiated, times the others.
        factors = _factors(points.shape[1], self.order)
        extended = _with_constant(points)
        for position in range(self.order - 1):
            others = extended[:, np.delete(factors, position, axis=1)].prod(axis=2)
            differentiated = np.eye(extended.shape[1])[factors[:, position], 1:]
            gradient += (others * polynomial) @ differentiated
        return gradient
