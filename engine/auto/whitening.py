"""Makes the rows independent under a pilot's covariance, so that least squares can serve it."""

from dataclasses import dataclass

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, sample_rows
from engine.numerics.parallel import ordered_map
from engine.pilots.cell_variance import residual_cholesky
from engine.pilots.composite import CompositePilot
from engine.pilots.partition import Partition
from engine.solvers.cells import cell_metric

# Up to so many rows are whitened exactly, at a cost of their cube.
MOST_EXACT_ROWS = 2000
# More rows are cut into neighbourhoods of about this size, which count as independent.
BLOCK_ROWS = 700
# At most so many rows are used. They are ample for a few curves, and bound the time and memory.
MOST_ROWS = 24_000


@dataclass(frozen=True)
class Whitening:
    """With C = K + noise / w among m of the rows, and L L' = C, it applies L^-1."""

    sample: Sample  # those rows, block by block
    inverse_roots: list[Floats]  # L^-1 for each block

    @classmethod
    def of(cls, pilot: CompositePilot, sample: Sample, noise: float) -> "Whitening":
        sample = sample.take(sample_rows(sample.rows, MOST_ROWS))
        points = pilot.embedding(sample.x)
        blocks = _blocks(pilot, sample, points)

        def inverse_root(rows: Ints) -> Floats:
            no_landmarks = np.empty((len(rows), 0))
            own_noise = noise / sample.weights[rows]
            lower = residual_cholesky(pilot.covariance, points[rows], no_landmarks, own_noise)
            return np.tril(lapack.inverse_of_lower(lower))

        return cls(sample.take(np.concatenate(blocks)), list(ordered_map(inverse_root, blocks)))

    def __call__(self, columns: Floats) -> Floats:
        """(m,) or (m, q) values at the rows, whitened."""
        pairs = zip(self.inverse_roots, self._by_block(columns), strict=True)
        return np.concatenate([root @ values for root, values in pairs])

    def transposed(self, whitened: Floats) -> Floats:
        """L^-T times whitened values, which is C^-1 times the values themselves."""
        pairs = zip(self.inverse_roots, self._by_block(whitened), strict=True)
        return np.concatenate([root.T @ values for root, values in pairs])

    def _by_block(self, columns: Floats) -> list[Floats]:
        return np.split(
            columns, np.cumsum([len(root) for root in self.inverse_roots[:-1]], dtype=int)
        )


def _blocks(pilot: CompositePilot, sample: Sample, points: Floats) -> list[Ints]:
    if sample.rows <= MOST_EXACT_ROWS:
        return [np.arange(sample.rows)]
    covariance = pilot.covariance
    coordinates = points[:, : covariance.coordinates]
    partition = Partition.of(
        coordinates, cell_metric(pilot, sample), covariance.numbers, BLOCK_ROWS
    )
    # Cells overlap, and each row goes to one of its own.
    cells = np.zeros(sample.rows, np.int64)
    for membership in partition.route(coordinates):
        cells[membership.rows] = membership.cell
    # Rows that tie in every coordinate cannot be split by the partition.
    in_cells = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    return [
        block
        for rows in in_cells
        for block in np.array_split(rows, 1 + len(rows) // (2 * BLOCK_ROWS))
    ]
