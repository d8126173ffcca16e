"""A spline at new points: radial functions about the centres, plus a polynomial."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from engine.inputs.defaults import polynomial_terms
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, Centres, KernelSums, matern
from engine.pilots.basis import MatrixDesign

# Past this many dimensions a matrix product beats differences, at a cost of some digits.
MOST_DIFFERENCED_DIMENSIONS = 40
ROOT_3 = 3**0.5


@dataclass(frozen=True)
class Radial:
    """(-1)^(floor(p/2)+1) r^p, times log r for even p; or Matérn 3/2 when p is None."""

    exponent: float | None

    @property
    def at_zero(self) -> float:
        return 1.0 if self.exponent is None else 0.0

    def between(self, points: Floats, centres: Floats) -> Floats:
        if (p := self.exponent) is None:
            return matern(points, Centres.of(centres))
        r = distances(points, centres)
        values = r * r * r if p == 3 else r**p
        if p % 2 == 0:
            values *= np.log(np.maximum(r, 1e-300, out=r), out=r)
        return values if _sign(p) > 0 else np.negative(values, out=values)

    def slope_over_distance(self, points: Floats, centres: Floats) -> Floats:
        """phi'(r) / r. At a centre, where r alone has a corner, the two sides cancel."""
        r, p = distances(points, centres), self.exponent
        if p is None:
            return -3 * np.exp(-ROOT_3 * r)
        apart = r > 1e-9
        r[~apart] = 1.0
        factor = p * np.log(r) + 1 if p % 2 == 0 else p
        slopes: Floats = _sign(p) * factor * r ** (p - 2) * apart
        return slopes


def _sign(exponent: float) -> float:
    return 1.0 if exponent // 2 % 2 else -1.0


def distances(points: Floats, centres: Floats) -> Floats:
    if points.shape[1] <= MOST_DIFFERENCED_DIMENSIONS:
        return cdist(points, centres)
    norms = row_dots(points, points)[:, None] + row_dots(centres, centres)
    squares = norms - 2 * (points @ centres.T)
    squares[squares < 1e-14 * norms] = 0.0
    return np.sqrt(squares, out=squares)


@cache
def _factors(dimensions: int, order: int) -> Ints:
    """(M, order - 1): the coordinates multiplied in each monomial; 0 stands for the constant."""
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
    radial: Radial
    order: int
    centres: Floats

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
        radial, polynomial = np.split(coefficients, [len(self.centres)])
        sums = KernelSums("matern", self._packed, radial.reshape(len(radial), -1))(points)[0]
        trend = monomials(points, self.order) @ polynomial
        return trend + sums.reshape(trend.shape), None

    @cached_property
    def _packed(self) -> Centres:
        return Centres.of(self.centres)

    def prior_between(self, points: Floats, weights: Floats, trend: Floats) -> float:
        """The prior variance of a weighted sum, less what it would be if the points coincided.

        The prior's amplitude is not stored, but a variance's `trend` is -2 times it, times
        weights on the centres that reproduce polynomials.
        """
        amplitude = (
            -float(monomials(self.centres, self.order)[:, 0] @ trend[: len(self.centres), 0]) / 2
        )
        apart = self.radial.between(points, points) - self.radial.at_zero
        return amplitude * float(weights @ apart @ weights)

    def gradient(self, points: Floats, design: MatrixDesign, coefficients: Floats) -> Floats:
        radial, polynomial = np.split(coefficients, [len(self.centres)])
        pulls = self.radial.slope_over_distance(points, self.centres) * radial
        gradient: Floats = points * pulls.sum(axis=1, keepdims=True) - pulls @ self.centres
        factors, extended = _factors(points.shape[1], self.order), _with_constant(points)
        for position in range(self.order - 1):
            others = extended[:, np.delete(factors, position, axis=1)].prod(axis=2)
            differentiated = np.eye(extended.shape[1])[factors[:, position], 1:]
            gradient += (others * polynomial) @ differentiated
        return gradient
