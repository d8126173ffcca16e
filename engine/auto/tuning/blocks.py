"""The small blocks of rows that tuning looks at: random ones, and neighbourhoods."""

from copy import copy, deepcopy
from functools import cached_property

import numpy as np

from engine.auto.tuning.parts.part import Block, Trial
from engine.auto.tuning.schedule import Schedule
from engine.auto.tuning.search_space import SearchSpace
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.pilots.composite import CompositeCovariance

# A larger block tells more of the covariance, but costs the cube of its rows. Found by trial.
BLOCK_ROWS = 320
# A table of up to this many rows counts as small. Found by trial.
SMALL_TABLE_ROWS = 1500
# A table within this factor of one block is used whole: drawing from it would save little time.
WHOLE_TABLE_FACTOR = 1.3
# Blocks come from a random pool of at most this many rows, which bounds the work on a huge table.
POOL_ROWS = 300_000
# A table whose points have at most this many values is prepared once, and not block by block.
MOST_PREPARED_VALUES = 1_000_000

# A search for neighbours holds at most this many coordinates. More rows give closer neighbours,
# for more time and memory.
MOST_SEARCHED_VALUES = 4_000_000
# However wide the table, it searches this many rows, so that a block is a small part of them.
LEAST_SEARCHED_ROWS = 20 * BLOCK_ROWS
# A search embeds all those rows, so it finds several neighbourhoods. More would be cheaper, but
# the later ones would follow scales that tuning has left behind.
NEIGHBOURHOODS_AT_ONCE = 24
# Exponential draws to this power are so unequal that a few of them outweigh all the others.
UNEVEN_POWER = 4


class Blocks:
    """Draws the rows for each step of one tuning, and records which rows were drawn."""

    def __init__(self, space: SearchSpace, sample: Sample, seed: int, schedule: Schedule) -> None:
        self.space = space
        self.sample = sample
        self.schedule = schedule
        self.random = np.random.default_rng(seed)
        # The pool is shuffled, so any stretch of it is a random sample.
        self.pool = self.random.permutation(sample.rows)[:POOL_ROWS]
        self.size = schedule.small_block_rows if sample.rows <= SMALL_TABLE_ROWS else BLOCK_ROWS
        self.is_whole = sample.rows <= WHOLE_TABLE_FACTOR * self.size  # the table is one block
        self._is_prepared_once = sample.rows * space.base.dimensions <= MOST_PREPARED_VALUES
        self.seen = np.zeros(sample.rows, dtype=bool)
        self._neighbourhoods: list[Ints] = []

    def replica(self) -> "Blocks":
        """A copy for another thread. All copies made now will draw the same rows."""
        twin = copy(self)
        twin.random = deepcopy(self.random)
        return twin

    def of(self, rows: Ints) -> Block:
        """The block of these rows."""
        if self._is_prepared_once:
            return self._whole.take(rows)
        return self._prepare(rows)

    def draw(self, vector: Floats, *, nearby: bool) -> list[Ints]:
        """The rows of one step's blocks: a random one and, if `nearby`, a neighbourhood.

        A neighbourhood is the rows nearest to one row, by the scales in `vector`. It shows the
        fine detail that a thin random sample cannot.
        """
        drawn = [self.pool]
        if not self.is_whole:
            drawn = [self.random.choice(self.pool, self.size, replace=False)]
            if nearby:
                if not self._neighbourhoods:
                    self._neighbourhoods = self._find_neighbourhoods(self.space.trial(vector))
                drawn.append(self._neighbourhoods.pop())
        self.seen[np.concatenate(drawn)] = True
        return drawn

    def coordinates(self, trial: Trial, rows: Ints) -> Floats:
        """(n, D): the points of these rows, without their additive terms."""
        embedding = trial.embedding

        def of_stretch(stretch: slice) -> Floats:
            points = embedding(self.sample.x[rows[stretch]])
            return points[:, : embedding.coordinates].copy()  # lets the additive terms be freed

        return stack_blocks(of_stretch, row_blocks(len(rows), embedding.dimensions))

    @cached_property
    def _whole(self) -> Block:
        return self._prepare(np.arange(self.sample.rows))

    def _prepare(self, rows: Ints) -> Block:
        sample = self.sample
        groups = None if sample.groups is None else sample.groups[rows]
        return self.space.block(sample.x[rows], sample.weights[rows], groups)

    def _find_neighbourhoods(self, trial: Trial) -> list[Ints]:
        """Several blocks, each of the rows that are nearest to a random row."""
        covariance = trial.covariance
        searched = max(LEAST_SEARCHED_ROWS, MOST_SEARCHED_VALUES // covariance.coordinates)
        pool = self.pool[:searched]
        numbers, codes = np.hsplit(self.coordinates(trial, pool), [covariance.numbers])
        squares = numbers**2
        # Contiguous copies, since each is read once for every neighbourhood.
        numbers = numbers.copy()
        codes = codes.T.copy()

        def nearest(task: tuple[int, Floats]) -> Ints:
            centre, metric = task
            number_weights, code_weights = np.split(metric, [covariance.numbers])
            # These squared distances lack the centre's own square, which is the same for all rows.
            distances = squares @ number_weights - numbers @ (2 * number_weights * numbers[centre])
            for column, weight in zip(codes, code_weights, strict=True):
                distances += weight * (column != column[centre])
            return pool[np.argpartition(distances, self.size)[: self.size]]

        metrics = self._metrics(covariance)
        centres = self.random.integers(len(pool), size=len(metrics)).tolist()
        return list(ordered_map(nearest, list(zip(centres, metrics, strict=True))))

    def _metrics(self, covariance: CompositeCovariance) -> list[Floats]:
        """For each neighbourhood, the (D,) weights of its squared distance.

        The long-range and short-range parts each have their own idea of near. One neighbourhood in
        four is near in a few coordinates only, which brings together such rows as one holiday's
        in every year.
        """
        long = covariance.long_weights
        short = covariance.short_weights
        metrics: list[Floats] = []
        while len(metrics) < NEIGHBOURHOODS_AT_ONCE:
            uneven = long * self.random.exponential(size=len(long)) ** UNEVEN_POWER
            metrics += [uneven, short, long, short]
        return metrics
