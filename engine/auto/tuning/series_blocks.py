"""The blocks that tuning looks at when the rows are regular series.

A random block of a long series, or of a large panel, seldom holds two neighbouring times of one
series. It could not tell a wandering level from noise.
"""

from functools import cached_property

import numpy as np

from engine.auto.tuning.blocks import Blocks
from engine.numerics.arrays import Floats, Ints

# A stretch of a panel follows at least so many series, which tells what they share from what is
# each one's own. More would leave each a shorter stretch. Found by trial.
STRETCH_SERIES = 4
# A scattered block has so many, to compare their levels. More would leave each fewer times.
SCATTERED_SERIES = 12
# A search through the span takes at most so many stretches. Earlier times matter less.
MOST_STRETCHES = 24


class SeriesBlocks(Blocks):
    """Each step gets a stretch of consecutive times, and rows scattered over the whole span."""

    def draw(self, vector: Floats, *, nearby: bool) -> list[Ints]:
        if nearby and self.sample.series is None:
            # A lone series's neighbourhoods are stretches too, and also join a holiday's years.
            return super().draw(vector, nearby=True)
        drawn = [self.pool] if self.is_whole else [self._scattered(), self._stretch()]
        self.seen[np.concatenate(drawn)] = True
        return drawn

    def latest_stretches(self) -> list[Ints]:
        """Stretches that overlap by half, from the last time backwards."""
        rows = self.pool if self.is_whole else self._rows_of_some(SCATTERED_SERIES)
        latest_first = rows[np.argsort(-self.times_of(rows), kind="stable")]
        if self.is_whole:
            return [latest_first]
        starts = range(0, len(rows) - self.size // 2, self.size // 2)[:MOST_STRETCHES]
        return [latest_first[start : start + self.size] for start in starts]

    def times_of(self, rows: Ints) -> Floats:
        """As the time's column has them."""
        assert self.space.time_columns is not None
        return self.sample.x[:, self.space.time_columns.time][rows]

    def _scattered(self) -> Ints:
        rows = self._rows_of_some(SCATTERED_SERIES)
        chosen: Ints = self.random.choice(rows, self.size, replace=False)
        return chosen

    def _stretch(self) -> Ints:
        rows = self._rows_of_some(STRETCH_SERIES)
        times = self.times_of(rows)
        distances = np.abs(times - self.random.choice(times))
        return rows[np.argpartition(distances, self.size - 1)[: self.size]]

    def _rows_of_some(self, least_series: int) -> Ints:
        """All rows of so many random series, or of as many more as it takes to fill a block."""
        chosen: list[Ints] = []
        rows = 0
        for number in self.random.permutation(len(self._by_series)):
            chosen.append(self._by_series[number])
            rows += len(chosen[-1])
            if len(chosen) >= least_series and rows >= self.size:
                break
        return np.concatenate(chosen)

    @cached_property
    def _by_series(self) -> list[Ints]:
        series = self.sample.series
        if series is None:
            return [np.arange(self.sample.rows)]
        order = np.argsort(series, kind="stable")
        return np.split(order, 1 + np.flatnonzero(np.diff(series[order])))
