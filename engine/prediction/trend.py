"""Carries the fit on beyond the training range, along the numbers whose trend reached their edge."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Trend:
    """The surface is level outside each column's `bounds`. This adds a line there, for some way."""

    bounds: Floats  # (2, e) the lower and the upper
    slopes: Floats  # (2, e) beyond each bound, and 0 where the fit stays level
    reaches: Floats  # (e,) how far the lines go

    def at(self, columns: Floats) -> Floats:
        below, above = self._beyond(columns)
        return np.asarray(below @ self.slopes[0] + above @ self.slopes[1])

    def gradients(self, columns: Floats) -> Floats:
        distances = np.abs(self._beyond(columns))
        is_on_line = (distances > 0) & (distances < self.reaches)
        return np.asarray((is_on_line * self.slopes[:, None]).sum(axis=0))

    def _beyond(self, columns: Floats) -> tuple[Floats, Floats]:
        low, high = self.bounds
        return np.clip(columns - low, -self.reaches, 0), np.clip(columns - high, 0, self.reaches)
