"""Compares whole vectors of parameters, for the choices that a gradient cannot make."""

import numpy as np

from engine.auto.tuning.blocks import Blocks
from engine.auto.tuning.objective import deviance
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map

# A comparison takes the blocks of at most this many steps, which bounds its cost.
MOST_DRAWS = 8


def deviances(blocks: Blocks, y: Floats, vectors: list[Floats]) -> list[float]:
    """Minus twice each vector's log likelihood, up to a constant, on the same fresh blocks.

    The neighbourhoods among those follow the scales in the first vector.
    """
    space = blocks.space
    # A draw gives up to two blocks. More rows than the table has would count some twice.
    draws = int(np.clip(blocks.sample.rows // (2 * blocks.size), 1, MOST_DRAWS))
    drawn = [rows for _ in range(draws) for rows in blocks.draw(vectors[0], nearby=True)]
    trials = list(map(space.trial, vectors))

    def of_block(rows: Ints) -> list[float]:
        block = blocks.of(rows)
        return [deviance(space, trial, block, y[rows]) for trial in trials]

    return list(np.sum(list(ordered_map(of_block, drawn)), axis=0))


def likeliest_of(blocks: Blocks, y: Floats, vectors: list[Floats]) -> Floats:
    return vectors[np.argmin(deviances(blocks, y, vectors)) if len(vectors) > 1 else 0]
