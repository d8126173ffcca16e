"""The smooth fit m_k itself, on the scale that was smoothed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import LARGEST
from engine.numerics.arrays import Bools, Floats
from engine.numerics.parallel import ordered_map, row_blocks
from engine.pilots.basis import Basis, Coordinates, Variance
from engine.pilots.cell_basis import CellBasis

CELL_BLOCK_VALUES = 2**22


class Evaluation(NamedTuple):
    values: Floats
    remote: Bools  # answered from the nearest landmark
    variances: Floats | None  # in units of the noise variance
    slopes: Floats | None


@dataclass(frozen=True)
class Surface:
    """m(x) = mean + basis(embedding(x)) . coefficients"""

    embedding: Coordinates
    basis: Basis
    coefficients: Floats  # (basis.size,)
    mean: float
    variance: Variance

    def at(self, x: Floats, *, variances: bool = False, slopes: bool = False) -> Evaluation:
        """At finite rows x, (n, e), in blocks of bounded size."""
        found = Evaluation(
            np.empty(len(x)),
            np.zeros(len(x), dtype=bool),
            np.empty(len(x)) if variances else None,
            np.empty(x.shape) if slopes else None,
        )

        def fill(rows: slice) -> None:
            points = self.embedding(x[rows])
            design = self.basis.at(points) if variances or slopes else None
            if design is None:
                values, remote = self.basis.times(points, self.coefficients)
            else:
                values, remote = design.times(self.coefficients), design.remote
            found.values[rows] = values + self.mean
            if remote is not None:
                found.remote[rows] = remote
            if found.variances is not None:
                found.variances[rows] = self.variance.at(points, design)
            if found.slopes is not None:
                gradient = self.basis.gradient(points, design, self.coefficients)
                found.slopes[rows] = self.embedding.slopes(x[rows], gradient)

        # Cells share their work among the rows that meet them, and use the threads themselves.
        in_cells = isinstance(self.basis, CellBasis)
        least = (
            CELL_BLOCK_VALUES // self.embedding.dimensions
            if in_cells
            else 256
            if variances or slopes
            else 512
        )
        blocks = row_blocks(len(x), self.basis.size, least)
        if len(blocks) == 1:
            fill(blocks[0])
        else:
            for _ in ordered_map(fill, blocks, parallel=not in_cells):
                pass
        return found

    def unfollowed_trend(self, x: Floats) -> Floats:
        """How far the fit would have moved, had it kept its slope where it is held level."""
        embedding, distances = self.embedding, np.zeros(len(x))
        numbers = np.clip(x[:, embedding.numbers], -LARGEST, LARGEST)
        within = np.clip(numbers, embedding.low, embedding.high)
        if len(rows := np.flatnonzero((numbers != within).any(axis=1))):
            held = x[rows]
            held[:, embedding.numbers] = within[rows]
            slopes = self.at(held, slopes=True).slopes
            assert slopes is not None
            rises = np.nan_to_num(slopes[:, embedding.numbers]) * (numbers - within)[rows]
            distances[rows] = np.abs(rises).sum(axis=1)
        return distances
