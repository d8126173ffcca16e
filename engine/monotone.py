"""The part of a fit that carries the features with a fixed direction.

Such a feature is hidden from the pilot, and acts only through curves that never turn back.
So the fit is monotone in it at every point, whatever the other features are. A curve may differ
with one free feature, its *context*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Floats, Ints

NO_CONTEXT = -1


class Position(NamedTuple):
    """Where values lie among knots. Beyond the ends, they are held there."""

    below: Ints  # the knot at or before each value
    above: Ints
    share: Floats  # of the way from one to the other
    rate: Floats  # the derivative of that share, which is 0 where the value is held

    @classmethod
    def of(cls, values: Floats, knots: Floats) -> "Position":
        held = np.clip(values, knots[0], knots[-1])
        above = np.minimum(np.searchsorted(knots, held, side="right"), len(knots) - 1)
        below = np.maximum(above - 1, 0)
        widths = np.where(above > below, knots[above] - knots[below], np.inf)
        return cls(below, above, (held - knots[below]) / widths, (held == values) / widths)


@dataclass(frozen=True, kw_only=True)
class MonotoneCurve:
    """A table of heights, interpolated linearly along the feature and along its context.

    Every row of the table runs the same way, and a mix of such rows does too.
    """

    column: int
    knots: Floats  # (B,) ascending
    context: int  # a column, or NO_CONTEXT
    context_knots: Floats  # (L,) ascending. For a category, these are all its codes
    heights: Floats  # (L, B) on the scale that was smoothed
    errors: Floats  # (L, B) their standard errors, in units of the noise's standard deviation

    def at(self, x: Floats, table: Floats) -> Floats:
        """(n,): `heights` or `errors` at these rows."""
        along, _ = self._positions(x)
        before, after = self._neighbours(x, table)
        return before + along.share * (after - before)

    def add_slopes(self, slopes: Floats, x: Floats) -> None:
        along, across = self._positions(x)
        before, after = self._neighbours(x, self.heights)
        slopes[:, self.column] += along.rate * (after - before)
        if self.context != NO_CONTEXT:
            rises = self.heights[across.above] - self.heights[across.below]
            rows = np.arange(len(x))
            first = rises[rows, along.below]
            rise = first + along.share * (rises[rows, along.above] - first)
            slopes[:, self.context] += across.rate * rise  # a category's slope stays NaN

    def _positions(self, x: Floats) -> tuple[Position, Position]:
        context = np.zeros(len(x)) if self.context == NO_CONTEXT else x[:, self.context]
        return Position.of(x[:, self.column], self.knots), Position.of(context, self.context_knots)

    def _neighbours(self, x: Floats, table: Floats) -> tuple[Floats, Floats]:
        """For each row's own context, the table at the knots before and after its value."""
        along, across = self._positions(x)

        def at_knots(knots: Ints) -> Floats:
            first = table[across.below, knots]
            second = table[across.above, knots]
            return (1 - across.share) * first + across.share * second

        return at_knots(along.below), at_knots(along.above)


@dataclass(frozen=True)
class MonotonePart:
    """The sum of the curves. A fit without directions has none."""

    curves: tuple[MonotoneCurve, ...] = ()

    def values(self, x: Floats) -> Floats:
        return sum((curve.at(x, curve.heights) for curve in self.curves), np.zeros(len(x)))

    def variances(self, x: Floats) -> Floats:
        """In units of the noise variance."""
        return sum((curve.at(x, curve.errors) ** 2 for curve in self.curves), np.zeros(len(x)))

    def add_slopes(self, slopes: Floats, x: Floats) -> None:
        """`slopes`, (n, e), are the pilot's, which has none along the features it cannot see."""
        slopes[:, [curve.column for curve in self.curves]] = 0
        for curve in self.curves:
            curve.add_slopes(slopes, x)
