"""Kernel values between points and centres, with distance and exponential fused in one loop."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal, TypeAlias

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.vector_code import Code, Memory, Total, Value, lanes

Form: TypeAlias = Literal["gaussian", "matern", "composite", "composite_parts"]

_PLANES: dict[Form, int] = {"gaussian": 1, "matern": 1, "composite": 1, "composite_parts": 6}
_NO_PARAMETERS = np.empty(0)
LEAST_SUMMED_POINTS = 16  # for fewer, the matrix is quicker than packing the coefficients


@dataclass(frozen=True)
class Centres:
    """Points in the order in which the loops read them: a vector of centres for each dimension.

    The last vector overlaps the one before it, so that no loop needs a remainder.
    """

    points: Floats
    packed: Floats  # (vectors, dimensions, lanes)

    @classmethod
    def of(cls, points: Floats) -> "Centres":
        return cls(points, _packed(points))

    @cached_property
    def count(self) -> int:
        return len(self.points)

    @cached_property
    def address(self) -> int:
        return int(self.packed.ctypes.data)

    def __reduce__(self) -> tuple[object, ...]:
        return Centres.of, (self.points,)  # another processor may have other lanes


def _packed(rows: Floats, overlap: float | None = None) -> Floats:
    """`overlap` stands in where a row would be there twice."""
    count, width = len(rows), lanes()
    starts = np.minimum(np.arange(0, count, width), max(count - width, 0))
    places = np.minimum(starts[:, None] + np.arange(width), count - 1)
    packed = np.ascontiguousarray(rows[places].transpose(0, 2, 1), dtype=float)
    if overlap is not None and count:
        packed[-1, :, slice(count, None) if count < width else slice(-count % width)] = overlap
    return packed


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


def composite_parts(points: Floats, centres: Centres, numbers: int, parameters: Floats) -> Floats:
    """(6, n, m): `composite`, its derivatives by r^2 and by s^2, and its first three terms."""
    return _run("composite_parts", points, centres, numbers, parameters)


def sums_over_equal_codes(matrix: Floats, codes: Floats) -> Floats:
    """(n, n), (n, c) -> (c,): for each column of codes, the sum of entries where they agree."""
    (rows, columns), width = codes.shape, lanes()
    if rows < width:
        return np.array([matrix[column[:, None] == column].sum() for column in codes.T])
    packed, totals = _packed(codes, overlap=np.nan), np.zeros((columns, width))
    matrix, codes = np.ascontiguousarray(matrix), np.ascontiguousarray(codes)
    addresses = (array.ctypes.data for array in (matrix, codes, packed, totals))
    _equal_codes_loop()(*addresses, rows, len(packed), columns)
    return np.asarray(totals.sum(axis=1))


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
        coefficients, count = _packed(self.coefficients, overlap=0.0), self.coefficients.shape[1]
        assert len(self.coefficients) == self.centres.count
        points, sizes = _checked(self.form, points, self.centres, self.numbers, self.parameters)
        totals = np.zeros((len(points), count + 1, lanes()))
        arrays = points, self.centres.packed, self.parameters, totals, coefficients
        _kernel_loop(self.form, summed=True)(
            *(array.ctypes.data for array in arrays), len(points), count, *sizes
        )
        return totals[:, :-1] @ np.ones(lanes()), totals[:, -1].max(axis=1)


def compile_loops() -> None:
    """Now, rather than each on its first use. All of them take a fifth of a second."""
    _equal_codes_loop()
    for form in _PLANES:
        _kernel_loop(form, summed=False)
        if _PLANES[form] == 1:
            _kernel_loop(form, summed=True)


def _checked(
    form: Form, points: Floats, centres: Centres, numbers: int | None, parameters: Floats
) -> tuple[Floats, tuple[int, int, int]]:
    """The loops check no bounds themselves."""
    vectors, dimensions, width = centres.packed.shape
    numbers = dimensions if numbers is None else numbers
    assert (points.shape[1], width) == (dimensions, lanes())
    assert 0 <= numbers <= dimensions
    assert len(parameters) == (3 + 3 * dimensions) * form.startswith("composite")
    return np.ascontiguousarray(points, dtype=float), (vectors, numbers, dimensions)


def _run(
    form: Form,
    points: Floats,
    centres: Centres,
    numbers: int | None = None,
    parameters: Floats = _NO_PARAMETERS,
) -> Floats:
    points, sizes = _checked(form, points, centres, numbers, parameters)
    values = np.empty((_PLANES[form], len(points), max(centres.count, lanes())))
    given = parameters.ctypes.data if len(parameters) else None
    addresses = points.ctypes.data, centres.address, given, values.ctypes.data, None
    _kernel_loop(form, summed=False)(*addresses, *values.shape[1:], *sizes)
    return values if centres.count >= lanes() else values[:, :, : centres.count].copy()


@cache
def _kernel_loop(form: Form, *, summed: bool) -> Callable[..., None]:
    """It writes planes of (rows, columns) values or, if `summed`, adds to each row's totals."""
    code = Code(arrays=5, integers=5)
    points, centres, parameters, values, coefficients = code.arrays
    rows, columns, vectors, numbers, dimensions = code.integers
    with code.loop(0, vectors) as vector, code.loop(0, rows) as row:

        def pair(dimension: Value) -> tuple[Value, Value]:
            centre = centres[(vector * dimensions + dimension) * lanes()]
            return points.repeated(row * dimensions + dimension), centre

        if form in ("gaussian", "matern"):
            squares = Total(code)
            with code.loop(0, dimensions) as dimension:
                squares.add(_squared_difference(*pair(dimension)))
            r2 = squares.value
            planes = [code.exp(r2 * -0.5) if form == "gaussian" else _matern(code, r2)[0]]
        else:
            planes = _composite(code, pair, parameters, numbers, dimensions)
        if summed:
            with code.loop(0, columns) as column:
                place = (row * (columns + 1) + column) * lanes()
                values[place] = (
                    values[place] + planes[0] * coefficients[(vector * columns + column) * lanes()]
                )
            place = (row * (columns + 1) + columns) * lanes()
            values[place] = code.maximum(values[place], planes[0])
        else:
            column = code.minimum(vector * lanes(), columns - lanes())
            for plane, value in enumerate(planes[: _PLANES[form]]):
                values[(rows * plane + row) * columns + column] = value
    return code.compile()


def _squared_difference(first: Value, second: Value) -> Value:
    difference = first - second
    return difference * difference


def _matern(code: Code, r2: Value) -> tuple[Value, Value]:
    """M(r), and its derivative by r^2."""
    reach = code.sqrt(r2 * 3.0)
    decay = code.exp(reach * -1.0)
    return decay * reach + decay, decay * -1.5


def _composite(
    code: Code,
    pair: Callable[[Value], tuple[Value, Value]],
    parameters: Memory,
    numbers: Value,
    dimensions: Value,
) -> list[Value]:
    long, short, levels = Total(code), Total(code), Total(code)
    with code.loop(0, numbers) as dimension:
        square = _squared_difference(*pair(dimension))
        long.add(square * parameters.repeated(dimension * 3 + 3))
        short.add(square * parameters.repeated(dimension * 3 + 4))
    with code.loop(numbers, dimensions) as dimension:
        first, second = pair(dimension)
        for offset, (total, relation) in enumerate(((long, "!="), (short, "!="), (levels, "=="))):
            weight = parameters.repeated(dimension * 3 + (3 + offset))
            total.add(code.only_where(first, relation, second, weight))
    a, b, c = map(parameters.repeated, range(3))
    rough, by_rough = _matern(code, long.value)
    smooth, near, by_near = Total(code), Total(code), Total(code)
    with code.unless_zero(b):
        smooth.add(code.exp(long.value * -0.5))
    with code.unless_zero(c):
        for total, term in zip((near, by_near), _matern(code, short.value), strict=True):
            total.add(term)
    terms = [a * rough, b * smooth.value, c * near.value]
    value = terms[0] + terms[1] + terms[2] + levels.value
    return [value, a * by_rough - terms[1] * 0.5, c * by_near.value, *terms]


@cache
def _equal_codes_loop() -> Callable[..., None]:
    code = Code(arrays=4, integers=3)
    matrix, codes, packed, totals = code.arrays
    rows, vectors, columns = code.integers
    with code.loop(0, rows) as row, code.loop(0, columns) as column:
        total, own = Total(code), codes.repeated(row * columns + column)
        with code.loop(0, vectors) as vector:
            entries = matrix[row * rows + code.minimum(vector * lanes(), rows - lanes())]
            total.add(
                code.only_where(own, "==", packed[(vector * columns + column) * lanes()], entries)
            )
        totals[column * lanes()] = totals[column * lanes()] + total.value
    return code.compile()
