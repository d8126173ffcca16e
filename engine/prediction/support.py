"""Where the training rows lie, so that a row in a hole between them is known to be far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.inputs.sample import LARGEST, Sample
from engine.numerics.arrays import Floats, Ints, row_dots, sample_rows
from engine.numerics.parallel import row_blocks, stack_blocks

# More anchors reveal smaller holes, but every prediction measures its distance to each.
ANCHORS = 96
# On a table larger than the pool, these are added among the rows that the others cover worst.
OUTLYING_ANCHORS = 32
# Anchors are chosen from a sample of so many rows, which bounds the time that choosing takes.
POOL_ROWS = 2000
# A row is flagged when its excess passes this. Lower flags more rows near the data. Found by trial.
FAR = 0.3
# A direction is flat if no training row strays further along it, in standard deviations. It leaves
# room for a relation that holds only up to rounding. Found by trial.
FLAT = 0.05
# With fewer rows than this for each number, a direction could be flat by chance.
ROWS_PER_NUMBER_FOR_FLAT = 3
# A number's range is at most so many times its scale, even if the pool saw it hardly vary.
MOST_SCALES_IN_RANGE = 1000
# The usual gap between neighbouring anchors is this quantile of them. Found by trial.
GAP_QUANTILE = 0.8
# New rows lie a little further out than training rows. A wider margin flags fewer of them, and
# misses more holes. Found by trial.
REACH_MARGIN = 1.5
# The reach's floor, and the squared distance within which a row is an anchor already. Both keep
# rounding error from counting as distance.
LEAST_REACH = 1e-3
COVERED_SQUARED_DISTANCE = 1e-8
# Distances to the anchors are taken in blocks, to bound memory, when there are more rows than this.
MOST_ROWS_AT_ONCE = 4096
# Smaller blocks would take more calls. It must not pass MOST_ROWS_AT_ONCE.
LEAST_BLOCK_ROWS = 1024
# A row counts as at most so many standard deviations out, which keeps its error finite.
LARGEST_STANDARDISED = 1e9


@dataclass(frozen=True)
class Support:
    """The region that the training rows fill, in their standardised numbers.

    Those are t = (x[columns] - centre) / scale. Anchors are training rows, spread so that every
    other is near one. A direction is flat if the training rows hardly vary along it, as when one
    feature is the sum of two others. A new row is far if t, held to [low, high], is beyond `reach`
    of every anchor, or if t strays along a flat direction.
    """

    columns: Ints  # (a,) the numbers
    centre: Floats  # (a,)
    scale: Floats  # (a,)
    low: Floats  # (a,) the training range of t
    high: Floats
    anchors: Floats  # (m, a)
    reach: float
    length: float  # over which the target typically changes by `deviation`; at most 1
    flat: Floats  # (a, f) unit vectors
    deviation: float  # the target's standard deviation

    @classmethod
    def of(cls, sample: Sample, fitted: Floats, *, ignoring: Ints) -> "Support":
        """Built from a pool of rows, and then corrected for the rest of a larger table.

        Distance is not measured in the columns that it is `ignoring`.
        """
        numbers = np.flatnonzero([not feature.levels for feature in sample.features])
        columns = np.setdiff1d(numbers, ignoring)
        x = sample.x if len(columns) == len(sample.features) else sample.x[:, columns]
        pool_rows = sample_rows(sample.rows, POOL_ROWS)
        pool = x[pool_rows]
        centre = pool.mean(axis=0)
        spans = np.ptp(x, axis=0)
        scale = np.maximum((pool - centre).std(axis=0), spans / MOST_SCALES_IN_RANGE)
        scale[spans == 0] += 1  # a constant column must not divide by zero
        pool = (pool - centre) / scale

        anchors, radius = _farthest_points(pool, pool[:1], ANCHORS)
        anchor_rows = pool_rows[_squared_distances(anchors, pool).argmin(axis=1)]
        usual_gap, slope = _spacing(anchors, fitted[anchor_rows])
        flat = _flat_directions(pool)

        def distances_in(rows: slice) -> Floats:
            """Each row's distance to its nearest anchor, and then along each flat direction."""
            t = (x[rows] - centre) / scale
            return np.column_stack([_nearest(t, anchors), np.abs(t @ flat)])

        if sample.rows > POOL_ROWS:
            blocks = row_blocks(sample.rows, ANCHORS, LEAST_BLOCK_ROWS)
            distances = stack_blocks(distances_in, blocks)
            to_anchors = distances[:, 0]
            along_flat = distances[:, 1:]
            flat = flat[:, along_flat.max(axis=0) < FLAT]
            # The rows that are covered worst form a second pool, which gets anchors of its own.
            worst_first = np.argpartition(-to_anchors, POOL_ROWS)
            pool = (x[worst_first[:POOL_ROWS]] - centre) / scale
            anchors, radius = _farthest_points(pool, anchors, ANCHORS + OUTLYING_ANCHORS)
            worst_of_the_rest = float(to_anchors[worst_first[POOL_ROWS]])
            radius = max(radius, worst_of_the_rest)

        deviation = float(np.sqrt(sample.total_ss / sample.weights.sum()))
        return cls(
            columns=columns,
            centre=centre,
            scale=scale,
            low=(x.min(axis=0) - centre) / scale,
            high=(x.max(axis=0) - centre) / scale,
            anchors=anchors,
            reach=max(REACH_MARGIN * radius, REACH_MARGIN * usual_gap, LEAST_REACH),
            length=deviation / slope if slope > deviation > 0 else 1.0,
            flat=flat,
            deviation=deviation,
        )

    @cached_property
    def _precomputed(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The range before standardising, and the anchors' terms in |t|^2 - 2 t . a + |a|^2."""
        low = self.centre + self.low * self.scale
        high = self.centre + self.high * self.scale
        return low, high, -2 * self.anchors.T, row_dots(self.anchors, self.anchors)

    def excess(self, x: Floats) -> Floats:
        """The error that each row's distance may cause, in the target's standard deviations.

        It is 0 within reach of an anchor, and rises towards 1 in a hole between them. Along a flat
        direction the data say nothing of the slope, so there it keeps growing.
        """
        if len(x) > MOST_ROWS_AT_ONCE:
            blocks = row_blocks(len(x), ANCHORS, LEAST_BLOCK_ROWS)
            return stack_blocks(lambda rows: self.excess(x[rows]), blocks)
        numbers = x if len(self.columns) == x.shape[1] else x[:, self.columns]
        low, high, cross, anchor_squares = self._precomputed
        # For a single row, these ufuncs are quicker than np.clip and np.min.
        held = (np.minimum(np.maximum(numbers, low), high) - self.centre) / self.scale
        squares = np.minimum.reduce(held.dot(cross) + anchor_squares, axis=1) + np.vecdot(
            held, held
        )
        if not self.flat.size and len(x) == 1 and squares[0] <= self.reach**2:
            return np.zeros(1)  # the usual request
        beyond_reach = np.sqrt(np.maximum(squares, self.reach**2)) - self.reach
        excess: Floats = np.tanh(beyond_reach / self.length)
        if self.flat.size:
            t = (np.clip(numbers, -LARGEST, LARGEST) - self.centre) / self.scale
            t = np.clip(t, -LARGEST_STANDARDISED, LARGEST_STANDARDISED)
            astray = np.abs(t @ self.flat).max(axis=1)
            onset = np.tanh(np.maximum(astray - FLAT, 0) / (2 * FLAT))
            excess += onset * (1 + astray)
        return excess


def _flat_directions(pool: Floats) -> Floats:
    """The principal axes along which no row of the pool strays, (a, f)."""
    rows, numbers = pool.shape
    if numbers < 2 or rows <= ROWS_PER_NUMBER_FOR_FLAT * numbers:
        return np.empty((numbers, 0))
    axes = np.linalg.eigh(pool.T @ pool).eigenvectors
    return axes[:, np.abs(pool @ axes).max(axis=0) < FLAT]


def _squared_distances(points: Floats, anchors: Floats) -> Floats:
    squares = points @ (-2 * anchors.T)
    squares += row_dots(anchors, anchors)
    squares += row_dots(points, points)[:, None]
    return squares


def _spacing(anchors: Floats, heights: Floats) -> tuple[float, float]:
    """The usual distance between neighbouring anchors, and the fit's usual slope between them."""
    if len(anchors) < 2:
        return 0.0, 0.0
    squares = np.abs(_squared_distances(anchors, anchors))
    np.fill_diagonal(squares, np.inf)  # an anchor is not its own neighbour
    gaps = np.sqrt(squares.min(axis=1))
    rises = heights - heights[squares.argmin(axis=1)]
    usual_gap = float(np.quantile(gaps, GAP_QUANTILE))
    slope = float(np.linalg.norm(rises) / np.linalg.norm(gaps))
    return usual_gap, slope


def _nearest(points: Floats, anchors: Floats) -> Floats:
    """Each point's distance to its nearest anchor."""
    distances: Floats = np.sqrt(np.abs(_squared_distances(anchors, points).min(axis=0)))
    return distances


def _farthest_points(pool: Floats, anchors: Floats, most: int) -> tuple[Floats, float]:
    """Adds the pool's row that is farthest from all anchors, again and again (Gonzalez, 1985).

    Returns up to `most` anchors, and the radius around them that covers the whole pool.
    """
    squares = _nearest(pool, anchors) ** 2
    norms = row_dots(pool, pool)
    added: list[int] = []
    while len(anchors) + len(added) < most:
        worst = int(squares.argmax())
        if not squares[worst] > COVERED_SQUARED_DISTANCE:
            break
        added.append(worst)
        np.minimum(squares, norms + norms[worst] - pool @ (2 * pool[worst]), out=squares)
    radius = float(np.sqrt(abs(squares.max())))
    return np.vstack([anchors, pool[added]]), radius
