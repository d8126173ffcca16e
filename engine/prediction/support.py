"""Where the training rows lie, so that a row in a hole between them is known to be far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, row_dots, sample_rows
from engine.numerics.parallel import row_blocks, stack_blocks

ANCHORS, OUTLYING_ANCHORS, POOL_ROWS = 96, 32, 2000
FAR = 0.3  # of the excess, for a row to be flagged
FLAT = 0.05  # a direction in which no training row strays further, in standard deviations


@dataclass(frozen=True)
class Support:
    """With t = (x[columns] - centre) / scale, a row is far if t, held to [low, high], is beyond
    `reach` of every anchor, or if t leaves a direction in which the training rows are flat."""

    columns: Ints  # (a,) the numbers
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    anchors: Floats  # (m, a) spread over the training rows
    reach: float
    length: float  # over which the target typically changes by `deviation`; at most 1
    flat: Floats  # (a, f)
    deviation: float  # the target's standard deviation

    @classmethod
    def of(cls, sample: Sample, fitted: Floats) -> "Support":
        columns = np.flatnonzero([not feature.levels for feature in sample.features])
        x = sample.x if len(columns) == len(sample.features) else sample.x[:, columns]
        pooled = sample_rows(sample.rows, POOL_ROWS)
        pool = x[pooled]
        centre, spans = pool.mean(axis=0), np.ptp(x, axis=0)
        scale = np.maximum((pool - centre).std(axis=0), spans / 1000) + (spans == 0)
        pool = (pool - centre) / scale
        anchors, radius = _farthest_points(pool, pool[:1], ANCHORS)
        deviation = float(np.sqrt(sample.total_ss / sample.weights.sum()))
        heights = fitted[pooled[_squared_distances(anchors, pool).argmin(axis=1)]]
        usual_gap, slope = _spacing(anchors, heights)
        flat = np.empty((len(columns), 0))
        if len(pool) > 3 * len(columns) > 3:
            flat = np.linalg.eigh(pool.T @ pool)[1]
            flat = flat[:, np.abs(pool @ flat).max(axis=0) < FLAT]

        def strays(rows: slice) -> Floats:
            t = (x[rows] - centre) / scale
            return np.column_stack([_nearest(t, anchors), np.abs(t @ flat)])

        if sample.rows > POOL_ROWS:
            found = stack_blocks(strays, row_blocks(sample.rows, ANCHORS, 1024))
            order = np.argpartition(-found[:, 0], POOL_ROWS)
            pool, flat = (
                (x[order[:POOL_ROWS]] - centre) / scale,
                flat[:, found[:, 1:].max(axis=0) < FLAT],
            )
            anchors, radius = _farthest_points(pool, anchors, ANCHORS + OUTLYING_ANCHORS)
            radius = max(radius, float(found[order[POOL_ROWS], 0]))
        return cls(
            columns=columns,
            centre=centre,
            scale=scale,
            low=(x.min(axis=0) - centre) / scale,
            high=(x.max(axis=0) - centre) / scale,
            anchors=anchors,
            reach=max(1.5 * radius, 1.5 * usual_gap, 1e-3),
            length=deviation / slope if slope > deviation > 0 else 1.0,
            flat=flat,
            deviation=deviation,
        )

    @cached_property
    def _extended(self) -> tuple[Floats, Floats, Floats, Floats]:
        low, high = (self.centre + end * self.scale for end in (self.low, self.high))
        return low, high, -2 * self.anchors.T, row_dots(self.anchors, self.anchors)

    def excess(self, x: Floats) -> Floats:
        """How much of the target's deviation each row's distance puts in doubt; 0 within reach."""
        if len(x) > 4096:
            return stack_blocks(
                lambda rows: self.excess(x[rows]), row_blocks(len(x), ANCHORS, 1024)
            )
        numbers = x if len(self.columns) == x.shape[1] else x[:, self.columns]
        low, high, cross, offsets = self._extended
        held = (np.minimum(np.maximum(numbers, low), high) - self.centre) / self.scale
        squares = np.minimum.reduce(held.dot(cross) + offsets, axis=1) + np.vecdot(held, held)
        if not self.flat.size and len(x) == 1 and squares[0] <= self.reach**2:
            return np.zeros(1)  # the usual request
        # A hole can hide no more than the target's whole spread. A missing direction can.
        excess: Floats = np.tanh(
            (np.sqrt(np.maximum(squares, self.reach**2)) - self.reach) / self.length
        )
        if self.flat.size:
            t = (np.clip(numbers, -1e100, 1e100) - self.centre) / self.scale
            astray = np.abs(np.clip(t, -1e9, 1e9) @ self.flat).max(axis=1)
            excess += np.tanh(np.maximum(astray - FLAT, 0) / (2 * FLAT)) * (1 + astray)
        return excess


def _squared_distances(points: Floats, anchors: Floats) -> Floats:
    squares = points @ (-2 * anchors.T)
    squares += row_dots(anchors, anchors)
    squares += row_dots(points, points)[:, None]
    return squares


def _spacing(anchors: Floats, heights: Floats) -> tuple[float, float]:
    """The usual distance between neighbouring anchors, and the fit's usual slope between them."""
    if len(anchors) < 2:
        return 0.0, 0.0
    squares = np.abs(_squared_distances(anchors, anchors)) + np.diag(np.full(len(anchors), np.inf))
    gaps, rises = np.sqrt(squares.min(axis=1)), heights - heights[squares.argmin(axis=1)]
    return float(np.quantile(gaps, 0.8)), float(np.linalg.norm(rises) / np.linalg.norm(gaps))


def _nearest(points: Floats, anchors: Floats) -> Floats:
    distances: Floats = np.sqrt(np.abs(_squared_distances(anchors, points).min(axis=0)))
    return distances


def _farthest_points(pool: Floats, anchors: Floats, most: int) -> tuple[Floats, float]:
    """Adds the pool's worst covered row, again and again (Gonzalez, 1985); gives the radius."""
    squares, norms = _nearest(pool, anchors) ** 2, row_dots(pool, pool)
    added: list[int] = []
    while len(anchors) + len(added) < most and squares[worst := int(squares.argmax())] > 1e-8:
        added.append(worst)
        np.minimum(squares, norms + norms[worst] - pool @ (2 * pool[worst]), out=squares)
    return np.vstack([anchors, pool[added]]), float(np.sqrt(abs(squares.max())))
