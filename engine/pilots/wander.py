"""The part of the composite covariance that makes a level and its seasons wander in time.

With u the time as a share of the training span, a random walk has the covariance min(u, u'). A
forecast from one stays at the last level, and its variance grows with the horizon.

The part is a sum of terms. A term joins only the rows that agree in its *keys*, which are some of
the codes: the series, a season's phase, both or neither. For those rows it is

    lasting + walking min(u, u')

The shared level may also jump. Each shift adds its variance between the rows that come after it.
"""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.walk_loop import add_walks

# The absent key of a term that has fewer than others.
NO_KEY = -1


@dataclass(frozen=True, kw_only=True)
class Wander:
    """W terms. The first has no keys, and is the level that all rows share."""

    time: int  # the coordinate that holds it
    start: float  # of the training times, in that coordinate
    span: float
    series: int  # the first coordinate that names a panel's series, or NO_KEY
    keys: Ints  # (W, K) coordinates, and then NO_KEY
    lasting: Floats  # (W,) variances
    walking: Floats  # (W,) the variance that each term gains over the span
    shift_times: Floats  # (S,) as values of u
    shift_variances: Floats  # (S,)

    def elapsed(self, points: Floats) -> Floats:
        """(n,): u, which is negative before the training times."""
        return (points[:, self.time] - self.start) / self.span

    def shared_time(self, points: Floats, centres: Floats) -> Floats:
        """(n, m): min(u, u'), or 0 where either is before the start."""
        of_points = np.maximum(self.elapsed(points), 0)
        of_centres = np.maximum(self.elapsed(centres), 0)
        return np.minimum.outer(of_points, of_centres)

    def codes(self, points: Floats) -> Floats:
        """(n, W): one code for each term, which is equal where all its keys are."""
        keyed = np.where(self.keys == NO_KEY, 0.0, points[:, self.keys])
        # No two sums of whole multiples of the powers of pi are equal.
        codes = keyed[:, :, 0]
        for place in range(1, self.keys.shape[1]):
            codes = codes * np.pi + keyed[:, :, place]
        return codes

    @property
    def series_keys(self) -> Ints:
        """The coordinates that together name a panel's series."""
        of_series = self.keys[self.keys[:, 0] == self.series][0]
        return np.asarray(of_series[of_series != NO_KEY])

    def add_to(self, matrix: Floats, points: Floats, centres: Floats) -> None:
        """Adds the part to the (n, m) covariance between points and centres."""
        of_points, of_centres = (
            np.column_stack([np.maximum(self.elapsed(each), 0), self.codes(each)])
            for each in (points, centres)
        )
        add_walks(matrix, of_points, of_centres, np.column_stack([self.lasting, self.walking]))
        if len(self.shift_times):
            matrix += self._are_after(points) * self.shift_variances @ self._are_after(centres).T

    def diagonal(self, points: Floats) -> Floats:
        """(n,): the prior variance. It also grows backwards from the start, as a walk's would."""
        of_terms = self.lasting.sum() + self.walking.sum() * np.abs(self.elapsed(points))
        variances: Floats = of_terms + self._are_after(points) @ self.shift_variances
        return variances

    def _are_after(self, points: Floats) -> Floats:
        """(n, S): 1 where a point comes after a shift."""
        return (self.elapsed(points)[:, None] > self.shift_times).astype(float)
