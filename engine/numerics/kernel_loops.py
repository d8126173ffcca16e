"""Kernel values between points and centres, with distance and exponential fused in one loop.

Throughout, there are n points and m centres, and r is the distance between one of each. A loop
takes `lanes()` centres at a time, as one *vector*. The first half of this file calls the loops,
and the second half generates their code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Literal, TypeAlias, get_args

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import Centres, in_vectors
from engine.numerics.composite_formula import (
    CompositeFormula,
    CompositeParameters,
    Pair,
    Profile,
    ShortForm,
    Variant,
)
from engine.numerics.composite_gradients import among_loop, slopes_loop
from engine.numerics.pair_sums import equal_codes_loop
from engine.numerics.tanh_loop import tanh_loop
from engine.numerics.vector_code import Code, Total, Value, lanes
from engine.numerics.walk_loop import walk_loop

PlainKernel: TypeAlias = Literal["gaussian", "matern"]
Kernel: TypeAlias = PlainKernel | CompositeParameters

# For fewer points, making the matrix is quicker than packing the coefficients for `KernelSums`.
LEAST_SUMMED_POINTS = 16
# So many points meet every centre before the next ones do. They then stay in the nearest cache.
# A larger tile reads the centres less often, but writes further past a triangle's diagonal.
ROWS_IN_A_TILE = 16
# Sums have no triangle, so their tiles are larger. Found by trial.
ROWS_IN_A_SUMMED_TILE = 48

# No fit joins a Laplace factor with a Matérn short-range term.
_FITTED_VARIANTS = (
    Variant(short_form=None, has_laplace=False),
    Variant(short_form=None, has_laplace=True),
    Variant(short_form="rational", has_laplace=False),
    Variant(short_form="rational", has_laplace=True),
    Variant(short_form="matern", has_laplace=False),
)


def gaussian(points: Floats, centres: Centres) -> Floats:
    """(n, m): exp(-r^2 / 2)"""
    return _matrix("gaussian", points, centres)


def matern(points: Floats, centres: Centres) -> Floats:
    """(n, m): M(r) = (1 + sqrt(3) r) exp(-sqrt(3) r)"""
    return _matrix("matern", points, centres)


def composite(points: Floats, centres: Centres, parameters: CompositeParameters) -> Floats:
    """(n, m): the K of `composite_formula.py`."""
    return _matrix(parameters, points, centres)


def fill_lower_triangle(
    matrix: Floats, rows: slice, centres: Centres, parameters: CompositeParameters
) -> None:
    """Writes these rows of `composite` among the centres themselves, into an (m, m) matrix.

    Each row is written up to the diagonal, and perhaps a little beyond it.
    """
    assert matrix.shape == (centres.count, centres.count)
    if centres.count < lanes():
        matrix[rows] = composite(centres.points[rows], centres, parameters)
    else:
        _run(parameters, centres.points[rows], centres, matrix[rows], diagonal=rows.start)


@dataclass(frozen=True)
class KernelSums:
    """K(points, centres) @ coefficients for a few columns, without storing any of K."""

    kernel: Kernel
    centres: Centres
    coefficients: Floats  # (m, q)

    def __call__(self, points: Floats) -> Floats:
        """(n, q)"""
        return self._totals(points)[:, :-1] @ np.ones(lanes())

    def with_largest(self, points: Floats) -> tuple[Floats, Floats]:
        """The sums, and each row's largest kernel value. Only the Gaussian loop keeps that."""
        assert self.kernel == "gaussian"
        totals = self._totals(points)
        return totals[:, :-1] @ np.ones(lanes()), totals[:, -1].max(axis=1)

    def _totals(self, points: Floats) -> Floats:
        """(n, q + 1, lanes): each lane's own total for each column, and then its largest value."""
        count, columns = self.coefficients.shape
        assert count == self.centres.count
        coefficients = in_vectors(self.coefficients, overlap=0.0)
        totals = np.zeros((len(points), columns + 1, lanes()))
        _run(self.kernel, points, self.centres, totals, diagonal=count, coefficients=coefficients)
        return totals


def compile_loops() -> None:
    """Compiles every loop now, rather than on its first use. That takes half a second."""
    tanh_loop()
    equal_codes_loop()
    walk_loop()
    for short_form in get_args(ShortForm):
        among_loop(short_form)
        slopes_loop(short_form)
    for form, summed in product(("gaussian", "matern", *_FITTED_VARIANTS), (False, True)):
        _kernel_loop(form, summed=summed)


def _matrix(kernel: Kernel, points: Floats, centres: Centres) -> Floats:
    columns = max(centres.count, lanes())  # the loop writes whole vectors
    values = np.empty((len(points), columns))
    _run(kernel, points, centres, values, diagonal=columns)
    return values if columns == centres.count else values[:, : centres.count].copy()


def _run(
    kernel: Kernel,
    points: Floats,
    centres: Centres,
    values: Floats,
    *,
    diagonal: int,
    coefficients: Floats | None = None,
) -> None:
    """Calls `_kernel_loop`. The shapes are asserted here, because it checks no bounds itself."""
    _, dimensions, width = centres.packed.shape
    assert (points.shape[1], width) == (dimensions, lanes())
    assert values.flags.c_contiguous
    assert len(values) == len(points)
    points = np.ascontiguousarray(points, dtype=float)

    form: PlainKernel | Variant
    if isinstance(kernel, CompositeParameters):
        assert kernel.dimensions == dimensions
        form, parameters_address, numbers = kernel.variant, kernel.array.ctypes.data, kernel.numbers
    else:
        form, parameters_address, numbers = kernel, None, dimensions
    if coefficients is None:
        coefficients_address, columns = None, values.shape[1]
    else:
        coefficients_address, columns = coefficients.ctypes.data, coefficients.shape[1]

    loop = _kernel_loop(form, summed=coefficients is not None)
    inputs = (points.ctypes.data, centres.address, parameters_address, coefficients_address)
    sizes = (len(points), centres.count, columns, diagonal, numbers, dimensions)
    loop(*inputs, values.ctypes.data, *sizes)


@cache
def _kernel_loop(form: PlainKernel | Variant, *, summed: bool) -> Callable[..., None]:
    """Compiles the loop over every point and every vector of centres.

    It writes `values` as (rows, columns), with a column for each centre. Row i need only reach
    column `diagonal` + i. If `summed`, `columns` counts those of the coefficients, and the loop
    adds to the totals of `KernelSums` instead.
    """
    code = Code(arrays=5, integers=6)
    points, centres, parameters, coefficients, values = code.arrays
    rows, count, columns, diagonal, numbers, dimensions = code.integers
    tile = ROWS_IN_A_SUMMED_TILE if summed else ROWS_IN_A_TILE
    with (
        code.loop(0, rows, step=tile) as first_row,
        code.loop(
            0, code.minimum(count, diagonal + first_row + tile), step=lanes()
        ) as first_centre,
        code.loop(first_row, code.minimum(first_row + tile, rows)) as row,
    ):

        def pair(dimension: Value) -> tuple[Value, Value]:
            centre = centres[first_centre * dimensions + dimension * lanes()]
            return points.repeated(row * dimensions + dimension), centre

        if isinstance(form, Variant):
            formula = CompositeFormula(
                code=code,
                parameters=parameters,
                numbers=numbers,
                dimensions=dimensions,
                variant=form,
            )
            kernel = formula.terms(pair).value
        elif form == "gaussian":
            kernel = code.exp(_squared_distance(code, pair, dimensions) * -0.5)
        else:
            kernel = Profile.matern(code, _squared_distance(code, pair, dimensions)).value

        if summed:
            with code.loop(0, columns) as column:
                coefficient = coefficients[first_centre * columns + column * lanes()]
                values.add((row * (columns + 1) + column) * lanes(), kernel * coefficient)
            if form == "gaussian":
                place_of_largest = (row * (columns + 1) + columns) * lanes()
                values[place_of_largest] = code.maximum(values[place_of_largest], kernel)
        else:
            # The last vector starts early, as it does in `in_vectors`.
            values[row * columns + code.minimum(first_centre, columns - lanes())] = kernel
    return code.compile()


def _squared_distance(code: Code, pair: Pair, dimensions: Value) -> Value:
    squares = Total(code)
    with code.loop(0, dimensions) as dimension:
        point, centre = pair(dimension)
        difference = point - centre
        squares.add(difference * difference)
    return squares.value
