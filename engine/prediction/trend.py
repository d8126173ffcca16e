"""Carries the fit beyond the training range, along the numbers whose trend reached their edge."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats

# A positive target that falls in a straight line levels off at this share of its last value.
LEAST_FACTOR = 0.1


@dataclass(frozen=True)
class Trend:
    """The surface is level outside each column's `bounds`. This adds a line there, for some way."""

    bounds: Floats  # (2, e) the lower and the upper
    slopes: Floats  # (2, e) beyond each bound, and 0 where the fit stays level
    # (2, e) for a fit of logarithms whose trend is straight in the target's own units: the slopes
    # as shares of the target at the bound
    relative_slopes: Floats
    reaches: Floats  # (e,) how far the lines go

    def at(self, columns: Floats) -> Floats:
        beyond = self._beyond(columns)
        rises = beyond * self.slopes[:, None] + np.log(self._factors(beyond))
        return np.asarray(rises.sum(axis=(0, 2)))

    def gradients(self, columns: Floats) -> Floats:
        beyond = self._beyond(columns)
        is_on_line = (beyond != 0) & (np.abs(beyond) < self.reaches)
        factors = self._factors(beyond)
        relative = (factors > LEAST_FACTOR) * self.relative_slopes[:, None] / factors
        return np.asarray((is_on_line * (self.slopes[:, None] + relative)).sum(axis=0))

    def _factors(self, beyond: Floats) -> Floats:
        return np.maximum(1 + beyond * self.relative_slopes[:, None], LEAST_FACTOR)

    def _beyond(self, columns: Floats) -> Floats:
        """(2, n, e): how far each value lies under the lower bound, and over the upper one."""
        low, high = self.bounds
        below = np.clip(columns - low, -self.reaches, 0)
        above = np.clip(columns - high, 0, self.reaches)
        return np.array([below, above])
