"""Kernel values between points and centres, with distance and exponential fused in one loop.

Throughout, there are n points and m centres, and r is the distance between one of each. A loop
takes `lanes()` centres at a time, as one *vector*. It writes one or more (n, m) matrices, called
*planes*. The first half of this file calls the loops, and the second half generates their code.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.centres import Centres, in_vectors
from engine.numerics.pair_sums import equal_codes_loop
from engine.numerics.tanh_loop import tanh_loop
from engine.numerics.vector_code import Code, Memory, Total, Value, lanes

Form: TypeAlias = Literal["gaussian", "matern", "composite", "composite_planes"]

# For fewer points, making the matrix is quicker than packing the coefficients for `KernelSums`.
LEAST_SUMMED_POINTS = 16
# So many points meet every centre before the next ones do. They then stay in the nearest cache.
ROWS_IN_A_TILE = 16

# How many planes each form writes.
_PLANES: dict[Form, int] = {"gaussian": 1, "matern": 1, "composite": 1, "composite_planes": 6}
_NO_PARAMETERS = np.empty(0)
# The composite's parameters begin with its amplitudes a, b and c.
_AMPLITUDES = 3
# Then come the weights of each dimension in turn, at these offsets.
_LONG_WEIGHT = 0
_SHORT_WEIGHT = 1
_LEVEL_VARIANCE = 2
_WEIGHTS_PER_DIMENSION = 3


def gaussian(points: Floats, centres: Centres) -> Floats:
    """(n, m): exp(-r^2 / 2)"""
    values: Floats = _run("gaussian", points, centres)[0]
    return values


def matern(points: Floats, centres: Centres) -> Floats:
    """(n, m): M(r) = (1 + sqrt(3) r) exp(-sqrt(3) r)"""
    values: Floats = _run("matern", points, centres)[0]
    return values


def composite(points: Floats, centres: Centres, numbers: int, parameters: Floats) -> Floats:
    """(n, m): a M(r) + b exp(-r^2 / 2) + c M(s) + sum of v_j over the categories that agree.

    The first `numbers` dimensions are numbers, with squared differences d_j. The others are
    codes, with d_j = 1 where they differ. r^2 = sum long_j d_j, and s^2 = sum short_j d_j.
    `parameters` are a, b and c, and then long_j, short_j and v_j for each dimension in turn.
    """
    values: Floats = _run("composite", points, centres, numbers, parameters)[0]
    return values


def composite_planes(points: Floats, centres: Centres, numbers: int, parameters: Floats) -> Floats:
    """(6, n, m): `composite`, and the parts from which its gradients are made.

    The planes are its value, its derivatives by r^2 and by s^2, and the terms a M(r),
    b exp(-r^2 / 2) and c M(s).
    """
    return _run("composite_planes", points, centres, numbers, parameters)


@dataclass(frozen=True)
class KernelSums:
    """K(points, centres) @ coefficients for a few columns, without storing any of K."""

    form: Form
    centres: Centres
    coefficients: Floats  # (m, q)
    numbers: int | None = None  # these two as for `composite`
    parameters: Floats = field(default_factory=lambda: _NO_PARAMETERS)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n, q) sums, and each row's largest kernel value."""
        coefficients = in_vectors(self.coefficients, overlap=0.0)
        columns = self.coefficients.shape[1]
        assert len(self.coefficients) == self.centres.count
        points, sizes = _checked(self.form, points, self.centres, self.numbers, self.parameters)
        # Each lane keeps its own total for each column, and then its largest kernel value.
        totals = np.zeros((len(points), columns + 1, lanes()))
        arrays = points, self.centres.packed, self.parameters, totals, coefficients
        addresses = (array.ctypes.data for array in arrays)
        loop = _kernel_loop(self.form, summed=True, has_short=_has_short(self.parameters))
        loop(*addresses, len(points), columns, *sizes)
        sums = totals[:, :columns] @ np.ones(lanes())
        largest = totals[:, columns].max(axis=1)
        return sums, largest


def compile_loops() -> None:
    """Compiles every loop now, rather than on its first use. That takes a third of a second."""
    tanh_loop()
    equal_codes_loop()
    for form in _PLANES:
        for has_short in (False, True) if form.startswith("composite") else (False,):
            _kernel_loop(form, summed=False, has_short=has_short)
            if _PLANES[form] == 1:
                _kernel_loop(form, summed=True, has_short=has_short)


def _has_short(parameters: Floats) -> bool:
    """Whether these are a composite's parameters, and its amplitude c is not 0."""
    return bool(len(parameters) and parameters[_AMPLITUDES - 1])


def _checked(
    form: Form, points: Floats, centres: Centres, numbers: int | None, parameters: Floats
) -> tuple[Floats, tuple[int, int, int]]:
    """The points as a loop reads them, and the counts of vectors, numbers and dimensions.

    The shapes are asserted here because the loops check no bounds themselves.
    """
    vectors, dimensions, width = centres.packed.shape
    numbers = dimensions if numbers is None else numbers
    assert (points.shape[1], width) == (dimensions, lanes())
    assert 0 <= numbers <= dimensions
    if form.startswith("composite"):
        assert len(parameters) == _AMPLITUDES + _WEIGHTS_PER_DIMENSION * dimensions
    else:
        assert len(parameters) == 0
    return np.ascontiguousarray(points, dtype=float), (vectors, numbers, dimensions)


def _run(
    form: Form,
    points: Floats,
    centres: Centres,
    numbers: int | None = None,
    parameters: Floats = _NO_PARAMETERS,
) -> Floats:
    """(planes, n, m): all that the form's loop writes."""
    points, sizes = _checked(form, points, centres, numbers, parameters)
    rows = len(points)
    columns = max(centres.count, lanes())  # the loop writes whole vectors
    values = np.empty((_PLANES[form], rows, columns))
    parameters_address = parameters.ctypes.data if len(parameters) else None
    addresses = points.ctypes.data, centres.address, parameters_address, values.ctypes.data, None
    loop = _kernel_loop(form, summed=False, has_short=_has_short(parameters))
    loop(*addresses, rows, columns, *sizes)
    return values if columns == centres.count else values[:, :, : centres.count].copy()


@cache
def _kernel_loop(form: Form, *, summed: bool, has_short: bool) -> Callable[..., None]:
    """Compiles the loop over every point and every vector of centres.

    It writes `values` as (planes, rows, columns), with a column for each centre. If `summed`,
    `columns` counts those of the coefficients, and it adds to the totals of `KernelSums` instead.
    A composite without its short-range term gets a loop of its own, which is a third quicker.
    """
    code = Code(arrays=5, integers=5)
    points, centres, parameters, values, coefficients = code.arrays
    rows, columns, vectors, numbers, dimensions = code.integers
    with (
        code.loop(0, rows, step=ROWS_IN_A_TILE) as first_row,
        code.loop(0, vectors) as vector,
        code.loop(first_row, code.minimum(first_row + ROWS_IN_A_TILE, rows)) as row,
    ):

        def pair(dimension: Value) -> tuple[Value, Value]:
            """The point's coordinate in every lane, and those of the vector's centres."""
            centre = centres[(vector * dimensions + dimension) * lanes()]
            return points.repeated(row * dimensions + dimension), centre

        if form == "gaussian":
            planes = [_gaussian(code, _squared_distance(code, pair, dimensions))]
        elif form == "matern":
            planes = [_matern(code, _squared_distance(code, pair, dimensions)).value]
        else:
            planes = _composite(
                code, pair, parameters, numbers=numbers, dimensions=dimensions, has_short=has_short
            )

        if summed:
            kernel = planes[0]
            with code.loop(0, columns) as column:
                place = (row * (columns + 1) + column) * lanes()
                values[place] = (
                    values[place] + kernel * coefficients[(vector * columns + column) * lanes()]
                )
            place_of_largest = (row * (columns + 1) + columns) * lanes()
            values[place_of_largest] = code.maximum(values[place_of_largest], kernel)
        else:
            # The last vector starts early, as it does in `in_vectors`.
            column = code.minimum(vector * lanes(), columns - lanes())
            for plane, value in enumerate(planes[: _PLANES[form]]):
                values[(rows * plane + row) * columns + column] = value
    return code.compile()


_Pair: TypeAlias = Callable[[Value], tuple[Value, Value]]


def _squared_difference(first: Value, second: Value) -> Value:
    difference = first - second
    return difference * difference


def _squared_distance(code: Code, pair: _Pair, dimensions: Value) -> Value:
    squares = Total(code)
    with code.loop(0, dimensions) as dimension:
        squares.add(_squared_difference(*pair(dimension)))
    return squares.value


def _gaussian(code: Code, squared_distance: Value) -> Value:
    return code.exp(squared_distance * -0.5)


class _Matern(NamedTuple):
    value: Value  # M(r)
    slope: Value  # its derivative by r^2


def _matern(code: Code, squared_distance: Value) -> _Matern:
    scaled_distance = code.sqrt(squared_distance * 3.0)
    decay = code.exp(scaled_distance * -1.0)
    return _Matern(value=decay * scaled_distance + decay, slope=decay * -1.5)


def _composite(
    code: Code,
    pair: _Pair,
    parameters: Memory,
    *,
    numbers: Value,
    dimensions: Value,
    has_short: bool,
) -> list[Value]:
    """The planes of `composite_planes`, in the notation of `composite`."""

    def weight(dimension: Value, offset: int) -> Value:
        return parameters.repeated(dimension * _WEIGHTS_PER_DIMENSION + (_AMPLITUDES + offset))

    long_square = Total(code)  # r^2
    short_square = Total(code)  # s^2
    levels = Total(code)  # the sum of v_j
    with code.loop(0, numbers) as dimension:
        square = _squared_difference(*pair(dimension))
        long_square.add(square * weight(dimension, _LONG_WEIGHT))
        short_square.add(square * weight(dimension, _SHORT_WEIGHT))
    with code.loop(numbers, dimensions) as dimension:
        point, centre = pair(dimension)
        long_square.add(code.only_where(point, "!=", centre, weight(dimension, _LONG_WEIGHT)))
        short_square.add(code.only_where(point, "!=", centre, weight(dimension, _SHORT_WEIGHT)))
        levels.add(code.only_where(point, "==", centre, weight(dimension, _LEVEL_VARIANCE)))

    a, b, c = map(parameters.repeated, range(_AMPLITUDES))
    # A Gaussian term of amplitude 0 is skipped, to save its exponential. Its total stays at 0.
    long_gaussian = Total(code)
    with code.unless_zero(b):
        long_gaussian.add(_gaussian(code, long_square.value))
    long_matern = _matern(code, long_square.value)
    # Without the term nothing reads s^2, and the compiler leaves it out too.
    short_matern = _matern(code, short_square.value) if has_short else _Matern(value=c, slope=c)

    matern_term = a * long_matern.value
    gaussian_term = b * long_gaussian.value
    short_term = c * short_matern.value
    value = matern_term + gaussian_term + short_term + levels.value
    by_long_square = a * long_matern.slope - gaussian_term * 0.5
    by_short_square = c * short_matern.slope
    return [value, by_long_square, by_short_square, matern_term, gaussian_term, short_term]
