"""The small blocks of rows that tuning looks at: random ones, and neighbourhoods."""

from copy import copy, deepcopy
from functools import cached_property

import numpy as np

from engine.auto.objective import Block
from engine.auto.search_space import SearchSpace
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks

BLOCK_ROWS = 320
# A small table is tuned several times over, for its validation.
SMALL_TABLE_ROWS, SMALL_BLOCK_ROWS = 1500, 256
POOL_ROWS, MOST_SEARCHED_VALUES = 300_000, 4_000_000
NEIGHBOURHOODS_AT_ONCE = 24


class Blocks:
    def __init__(self, space: SearchSpace, sample: Sample, seed: int) -> None:
        self.space, self.sample, self.random = space, sample, np.random.default_rng(seed)
        self.pool = self.random.permutation(sample.rows)[:POOL_ROWS]
        self.size = SMALL_BLOCK_ROWS if sample.rows <= SMALL_TABLE_ROWS else BLOCK_ROWS
        self.seen = np.zeros(sample.rows, dtype=bool)
        self._neighbourhoods: list[Ints] = []

    def replica(self) -> "Blocks":
        """One that will draw the same rows as any other made now, on a thread of its own."""
        twin = copy(self)
        twin.random = deepcopy(self.random)
        return twin

    def of(self, rows: Ints) -> Block:
        return self._whole if rows is self.pool else self._made(rows)

    def draw(self, vector: Floats, *, nearby: bool) -> list[Ints]:
        """One step's rows. Neighbourhoods show the fine detail that a thin sample cannot."""
        drawn = [self.pool]
        if self.sample.rows > 1.3 * self.size:
            drawn = [self.random.choice(self.pool, self.size, replace=False)]
            if nearby:
                self._neighbourhoods = self._neighbourhoods or self._search(vector)
                drawn.append(self._neighbourhoods.pop())
        self.seen[np.concatenate(drawn)] = True
        return drawn

    def coordinates(self, vector: Floats, rows: Ints) -> Floats:
        at = self.space.split(vector)
        embedding = self.space.embedding(at)
        return stack_blocks(
            lambda part: embedding(self.sample.x[rows[part]])[:, : len(at.long)].copy(),
            row_blocks(len(rows), embedding.dimensions),
        )

    @cached_property
    def _whole(self) -> Block:
        return self._made(self.pool)

    def _made(self, rows: Ints) -> Block:
        sample = self.sample
        groups = None if sample.groups is None else sample.groups[rows]
        x = sample.x[rows]
        return Block(self.space.base.terms(x), sample.weights[rows], self.space.gaps(x), groups)

    def _search(self, vector: Floats) -> list[Ints]:
        covariance = self.space.covariance(self.space.split(vector))
        pool = self.pool[: max(20 * BLOCK_ROWS, MOST_SEARCHED_VALUES // covariance.coordinates)]
        count, (long, short, _) = covariance.numbers, covariance.weights.T
        numbers, codes = np.hsplit(self.coordinates(vector, pool), [count])
        numbers, squares, codes = numbers.copy(), numbers**2, codes.T.copy()

        def nearest(task: tuple[int, Floats]) -> Ints:
            centre, weights = task
            distances = squares @ weights[:count] - numbers @ (
                2 * weights[:count] * numbers[centre]
            )
            for column, weight in zip(codes, weights[count:], strict=True):
                distances += weight * (column != column[centre])
            return pool[np.argpartition(distances, self.size)[: self.size]]

        # Each part has its own idea of near. One in four is near in a few coordinates only, which
        # brings together such rows as one holiday's in every year.
        metrics = [
            metric
            for _ in range(NEIGHBOURHOODS_AT_ONCE // 4)
            for metric in (long * self.random.exponential(size=len(long)) ** 4, short, long, short)
        ]
        centres = self.random.integers(len(pool), size=len(metrics)).tolist()
        return list(ordered_map(nearest, list(zip(centres, metrics, strict=True))))
