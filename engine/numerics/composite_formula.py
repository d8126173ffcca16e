"""The radial covariance of `auto`, as the code that all its compiled loops share.

    K = a M(r) + b exp(-g r^2 / 2 - t) + c N(s) + the sum of level_j over the codes that agree

M is the Matérn 3/2 function. N is either that too, or the rational function (1 + s^2 / 2)^-2,
which has much the same shape and needs neither a root nor an exponential.

The first dimensions are numbers, and d_j is their difference. The others are codes, for which d_j
is 1 where they differ and 0 where they agree. The distances are

    r^2 = sum long_j d_j^2        s^2 = sum short_j d_j^2        t = sum laplace_j |d_j|
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.numerics.arrays import Floats
from engine.numerics.vector_code import LOG2_E, Code, Memory, Total, Value

# The loops read the parameters from one array. It begins with a, b, c and g, at these places.
ROUGH, SMOOTH, SHORT, GAUSSIAN_POWER = range(SCALARS := 4)
# Then come the weights of each dimension in turn, at these offsets.
LONG_WEIGHT, SHORT_WEIGHT, LEVEL_VARIANCE, LAPLACE_WEIGHT = range(WEIGHTS_EACH := 4)

ROOT_3 = 3**0.5

ShortForm: TypeAlias = Literal["matern", "rational"]
# For a dimension: the point's coordinate in every lane, and those of a vector of centres.
Pair: TypeAlias = Callable[[Value], tuple[Value, Value]]


class Variant(NamedTuple):
    """Which optional terms a loop computes. Without one, it is up to a third quicker."""

    short_form: ShortForm | None
    has_laplace: bool


@dataclass(frozen=True, kw_only=True)
class CompositeParameters:
    scalars: Floats  # (SCALARS,)
    weights: Floats  # (dimensions, WEIGHTS_EACH)
    numbers: int  # how many of the dimensions are not codes
    short_form: ShortForm
    array: Floats = field(init=False)  # the scalars and the weights, as the loops read them

    def __post_init__(self) -> None:
        # The loops check no bounds themselves.
        assert self.scalars.shape == (SCALARS,)
        assert self.weights.shape == (self.dimensions, WEIGHTS_EACH)
        assert 0 <= self.numbers <= self.dimensions
        # Made now, and not on first use. Two threads could each make it then, and the second would
        # free the first's while a loop was reading that by its address.
        array = np.concatenate([self.scalars, self.weights.ravel()], dtype=float)
        object.__setattr__(self, "array", array)

    @property
    def dimensions(self) -> int:
        return len(self.weights)

    @cached_property
    def variant(self) -> Variant:
        return Variant(
            short_form=self.short_form if self.scalars[SHORT] else None,
            has_laplace=bool(self.weights[:, LAPLACE_WEIGHT].any()),
        )


class Profile(NamedTuple):
    """A function of a distance r."""

    value: Value
    slope: Value  # its derivative by r^2

    @classmethod
    def matern(cls, code: Code, squared_distance: Value) -> "Profile":
        """(1 + sqrt(3) r) exp(-sqrt(3) r)"""
        distance = code.sqrt(squared_distance)
        decay = code.exp2(distance * (-ROOT_3 * LOG2_E))
        return cls(value=decay * (distance * ROOT_3 + 1.0), slope=decay * -1.5)

    @classmethod
    def rational(cls, squared_distance: Value) -> "Profile":
        """(1 + r^2 / 2)^-2"""
        root = (squared_distance * 0.5 + 1.0).reciprocal()
        value = root * root
        return cls(value=value, slope=value * root * -1.0)


class RadialTerms(NamedTuple):
    """K between a point and a vector of centres, and its pieces before any amplitude applies."""

    value: Value  # K
    long_square: Value  # r^2
    rough: Profile  # M(r)
    smooth: Value  # exp(-g r^2 / 2 - t)
    short: Profile  # N(s)


@dataclass(frozen=True, kw_only=True)
class CompositeFormula:
    """Emits the instructions for K. `parameters` holds a `CompositeParameters.array`."""

    code: Code
    parameters: Memory
    numbers: Value
    dimensions: Value
    variant: Variant

    def scalar(self, place: int) -> Value:
        return self.parameters.repeated(place)

    def weight(self, dimension: Value, offset: int) -> Value:
        return self.parameters.repeated(dimension * WEIGHTS_EACH + (SCALARS + offset))

    def terms(self, pair: Pair) -> RadialTerms:
        """The compiler leaves out whatever the variant and the caller do not read."""
        code = self.code
        long_square, short_square, city_block, levels = self._distances(pair)
        a, b, c, g = map(self.scalar, (ROUGH, SMOOTH, SHORT, GAUSSIAN_POWER))

        exponent = long_square * (g * (-LOG2_E / 2))
        if self.variant.has_laplace:
            exponent = exponent - city_block * LOG2_E
        smooth = code.exp2(exponent)
        rough = Profile.matern(code, long_square)
        if self.variant.short_form == "rational":
            short = Profile.rational(short_square)
        else:
            short = Profile.matern(code, short_square)

        value = a * rough.value + b * smooth
        if self.variant.short_form:
            value = value + c * short.value
        return RadialTerms(
            value=value + levels,
            long_square=long_square,
            rough=rough,
            smooth=smooth,
            short=short,
        )

    def _distances(self, pair: Pair) -> tuple[Value, Value, Value, Value]:
        """r^2, s^2, t and the sum of the levels."""
        code = self.code
        long_square = Total(code)
        short_square = Total(code)
        city_block = Total(code)
        levels = Total(code)
        with code.loop(0, self.numbers) as dimension:
            point, centre = pair(dimension)
            difference = point - centre
            square = difference * difference
            long_square.add(square * self.weight(dimension, LONG_WEIGHT))
            if self.variant.short_form:
                short_square.add(square * self.weight(dimension, SHORT_WEIGHT))
            if self.variant.has_laplace:
                city_block.add(code.absolute(difference) * self.weight(dimension, LAPLACE_WEIGHT))
        with code.loop(self.numbers, self.dimensions) as dimension:
            point, centre = pair(dimension)

            def weight_where(relation: str, offset: int) -> Value:
                return code.only_where(point, relation, centre, self.weight(dimension, offset))

            long_square.add(weight_where("!=", LONG_WEIGHT))
            if self.variant.short_form:
                short_square.add(weight_where("!=", SHORT_WEIGHT))
            if self.variant.has_laplace:
                city_block.add(weight_where("!=", LAPLACE_WEIGHT))
            levels.add(weight_where("==", LEVEL_VARIANCE))
        return long_square.value, short_square.value, city_block.value, levels.value
