"""Compares whole vectors of parameters, for the choices that a gradient cannot make."""

from dataclasses import dataclass

import numpy as np

from engine.auto.tuning.blocks import Blocks
from engine.auto.tuning.objective import deviance, left_out
from engine.auto.tuning.parts.part import Block
from engine.numerics.arrays import Floats
from engine.numerics.parallel import ordered_map

# A comparison takes the blocks of at most this many steps, which bounds its cost.
MOST_DRAWS = 8


@dataclass(frozen=True)
class Comparison:
    """Some blocks, on which every vector is judged alike."""

    blocks: Blocks
    drawn: list[tuple[Block, Floats]]  # each with its target

    @classmethod
    def on_fresh_blocks(cls, blocks: Blocks, y: Floats, vector: Floats) -> "Comparison":
        """The neighbourhoods among them follow the scales in `vector`."""
        # A draw gives up to two blocks. More rows than the table has would count some twice.
        draws = int(np.clip(blocks.sample.rows // (2 * blocks.size), 1, MOST_DRAWS))
        drawn = [rows for _ in range(draws) for rows in blocks.draw(vector, nearby=True)]
        return cls(blocks, [(blocks.of(rows), y[rows]) for rows in drawn])

    @classmethod
    def on_all_rows(cls, blocks: Blocks, y: Floats) -> "Comparison":
        """As one block, which only a small table can afford."""
        return cls(blocks, [(blocks.of(blocks.pool), y[blocks.pool])])

    def deviances(self, vector: Floats) -> Floats:
        """Minus twice the log likelihood of each block, up to a constant."""
        space = self.blocks.space
        trial = space.trial(vector)
        return np.array(list(ordered_map(lambda each: deviance(space, trial, *each), self.drawn)))

    def squared_errors(self, vector: Floats) -> Floats:
        """Of each row of the blocks, when it is left out of its block."""
        space = self.blocks.space
        trial = space.trial(vector)

        results = ordered_map(lambda each: left_out(space, trial, *each), self.drawn)
        return np.concatenate([result.errors**2 for result in results])


def likeliest_of(blocks: Blocks, y: Floats, vectors: list[Floats]) -> Floats:
    """The parameters under which some fresh blocks are likeliest."""
    first, *others = vectors
    if not others:
        return first
    comparison = Comparison.on_fresh_blocks(blocks, y, first)
    return min(vectors, key=lambda vector: comparison.deviances(vector).sum())
