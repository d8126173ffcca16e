"""Gradients of weighted sums of the radial covariance, in the notation of `composite_formula.py`.

The loops make each value of K again and use it at once, which is quicker than storing its pieces.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import Centres, in_rows, in_vectors
from engine.numerics.composite_formula import (
    GAUSSIAN_POWER,
    LAPLACE_WEIGHT,
    LEVEL_VARIANCE,
    LONG_WEIGHT,
    ROUGH,
    SCALARS,
    SHORT,
    SHORT_WEIGHT,
    SMOOTH,
    WEIGHTS_EACH,
    CompositeFormula,
    CompositeParameters,
    RadialTerms,
    ShortForm,
    Variant,
)
from engine.numerics.pair_sums import LowerTriangle, row_numbers, with_whole_vectors
from engine.numerics.vector_code import Code, Memory, Value, lanes

# Coordinates this close count as equal. One value can be rounded differently in two batches, and
# its slope would otherwise be that of whichever side of the kink it fell on.
TIED_DIFFERENCE = 1e-11


class CompositeGradient(NamedTuple):
    """A gradient by the parameters, in the shapes of `CompositeParameters`, and by the points."""

    scalars: Floats
    weights: Floats
    numbers: Floats  # (n, numbers) by each point's coordinates that are not codes


def gradient_among(
    centres: Centres, parameters: CompositeParameters, matrix: Floats
) -> CompositeGradient:
    """The gradient of sum(A * K) / 2, for K among the centres themselves.

    A is symmetric, and only its lower triangle is read from `matrix`.
    """
    count = centres.count
    assert matrix.shape == (count, count)
    assert centres.points.shape == (count, parameters.dimensions)
    half_trace = np.trace(matrix) / 2
    points = np.ascontiguousarray(centres.points)
    matrix = with_whole_vectors(matrix)
    totals = np.zeros((len(parameters.array), lanes()))
    by_rows = np.zeros((count, parameters.numbers))
    by_columns = np.zeros((len(centres.packed), parameters.numbers, lanes()))
    inputs = (points, centres.packed, parameters.array, matrix, row_numbers(count))
    addresses = (array.ctypes.data for array in (*inputs, totals, by_rows, by_columns))
    sizes = (count, matrix.shape[1], parameters.numbers, parameters.dimensions)
    among_loop(parameters.short_form)(*addresses, *sizes)

    sums = totals.sum(axis=1)
    by_scalars = sums[:SCALARS]
    by_weights = sums[SCALARS:].reshape(-1, WEIGHTS_EACH)
    # The loop leaves out the diagonal, where every term is its amplitude and all codes agree.
    by_scalars[[ROUGH, SMOOTH, SHORT]] += half_trace
    by_weights[parameters.numbers :, LEVEL_VARIANCE] += half_trace
    return CompositeGradient(by_scalars, by_weights, by_rows + in_rows(by_columns, count))


def slopes_of_sums(
    points: Floats, centres: Centres, parameters: CompositeParameters, coefficients: Floats
) -> Floats:
    """(n, numbers): the gradient of K(point, centres) @ coefficients at each point.

    Where a point shares a coordinate with a centre, t has a kink. The slope is then the mean of
    those on its two sides.
    """
    assert points.shape[1] == centres.points.shape[1] == parameters.dimensions
    assert coefficients.shape == (centres.count,)
    points = np.ascontiguousarray(points, dtype=float)
    packed_coefficients = in_vectors(coefficients[:, None], overlap=0.0)
    slopes = np.zeros((len(points), parameters.numbers))
    arrays = (points, centres.packed, parameters.array, packed_coefficients, slopes)
    sizes = (len(points), len(centres.packed), parameters.numbers, parameters.dimensions)
    slopes_loop(parameters.short_form)(*(array.ctypes.data for array in arrays), *sizes)
    return slopes


class _ByDistances(NamedTuple):
    """The derivatives of a weight times K, by each distance."""

    long_square: Value  # r^2
    short_square: Value  # s^2
    city_block: Value  # t

    @classmethod
    def of(cls, formula: CompositeFormula, terms: RadialTerms, weight: Value) -> "_ByDistances":
        a, b, c, g = map(formula.scalar, (ROUGH, SMOOTH, SHORT, GAUSSIAN_POWER))
        by_city_block = b * terms.smooth * -1.0
        return cls(
            long_square=weight * (a * terms.rough.slope + by_city_block * (g * 0.5)),
            short_square=weight * c * terms.short.slope,
            city_block=weight * by_city_block,
        )

    def by_point(self, formula: CompositeFormula, dimension: Value, difference: Value) -> Value:
        """The derivative by one number of the point. That by the centre's is its negative."""
        by_square = self.long_square * formula.weight(dimension, LONG_WEIGHT)
        by_square = by_square + self.short_square * formula.weight(dimension, SHORT_WEIGHT)
        code = formula.code
        by_size = code.signed(formula.weight(dimension, LAPLACE_WEIGHT), like=difference)
        by_size = code.only_where(code.absolute(difference), ">", TIED_DIFFERENCE, by_size)
        return by_square * (difference + difference) + self.city_block * by_size


def _whole_formula(
    code: Code, parameters: Memory, short_form: ShortForm, *, numbers: Value, dimensions: Value
) -> CompositeFormula:
    """With every term, since one whose parameters are 0 still has a gradient by them."""
    variant = Variant(short_form, has_laplace=True)
    return CompositeFormula(
        code=code, parameters=parameters, numbers=numbers, dimensions=dimensions, variant=variant
    )


@cache
def among_loop(short_form: ShortForm) -> Callable[..., None]:
    """Compiles the loop of `gradient_among`. It visits each pair of different points once."""
    code = Code(arrays=8, integers=4)
    points, centres, parameters, matrix, numbered, totals, by_rows, by_columns = code.arrays
    rows, columns, numbers, dimensions = code.integers
    formula = _whole_formula(code, parameters, short_form, numbers=numbers, dimensions=dimensions)
    triangle = LowerTriangle(code, matrix, numbered, rows=rows, columns=columns)

    with triangle.entries() as (row, first_column, weight):

        def pair(dimension: Value) -> tuple[Value, Value]:
            centre = centres[first_column * dimensions + dimension * lanes()]
            return points.repeated(row * dimensions + dimension), centre

        def add_for_weight(dimension: Value, offset: int, term: Value) -> None:
            totals.add((dimension * WEIGHTS_EACH + (SCALARS + offset)) * lanes(), term)

        terms = formula.terms(pair)
        by = _ByDistances.of(formula, terms, weight)
        totals.add(ROUGH * lanes(), weight * terms.rough.value)
        totals.add(SMOOTH * lanes(), weight * terms.smooth)
        totals.add(SHORT * lanes(), weight * terms.short.value)
        totals.add(GAUSSIAN_POWER * lanes(), by.city_block * terms.long_square * 0.5)

        with code.loop(0, numbers) as dimension:
            point, centre = pair(dimension)
            difference = point - centre
            square = difference * difference
            add_for_weight(dimension, LONG_WEIGHT, by.long_square * square)
            add_for_weight(dimension, SHORT_WEIGHT, by.short_square * square)
            add_for_weight(dimension, LAPLACE_WEIGHT, by.city_block * code.absolute(difference))
            by_point = by.by_point(formula, dimension, difference)
            by_rows.add_sum_of_lanes(row * numbers + dimension, by_point)
            place = first_column * numbers + dimension * lanes()
            by_columns[place] = by_columns[place] - by_point

        with code.loop(numbers, dimensions) as dimension:
            point, centre = pair(dimension)
            for offset, relation, term in (
                (LONG_WEIGHT, "!=", by.long_square),
                (SHORT_WEIGHT, "!=", by.short_square),
                (LAPLACE_WEIGHT, "!=", by.city_block),
                (LEVEL_VARIANCE, "==", weight),
            ):
                add_for_weight(dimension, offset, code.only_where(point, relation, centre, term))
    return code.compile()


@cache
def slopes_loop(short_form: ShortForm) -> Callable[..., None]:
    """Compiles the loop of `slopes_of_sums`."""
    code = Code(arrays=5, integers=4)
    points, centres, parameters, coefficients, slopes = code.arrays
    rows, vectors, numbers, dimensions = code.integers
    formula = _whole_formula(code, parameters, short_form, numbers=numbers, dimensions=dimensions)
    with code.loop(0, vectors) as vector, code.loop(0, rows) as row:

        def pair(dimension: Value) -> tuple[Value, Value]:
            centre = centres[(vector * dimensions + dimension) * lanes()]
            return points.repeated(row * dimensions + dimension), centre

        by = _ByDistances.of(formula, formula.terms(pair), weight=coefficients[vector * lanes()])
        with code.loop(0, numbers) as dimension:
            point, centre = pair(dimension)
            by_point = by.by_point(formula, dimension, point - centre)
            slopes.add_sum_of_lanes(row * numbers + dimension, by_point)
    return code.compile()
