"""A composite pilot, factored so that S v costs time linear in the rows.

Landmarks hold the covariance's broad part. What they miss is kept exactly within each cell, and
dropped between cells (Snelson and Ghahramani, 2007). A row in an overlap joins both cells, with
its weight shared between them, and its fit is blended by the same shares. So S stays symmetric,
its eigenvalues stay in [0, 1], and the fit is smooth across borders. One cell is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from engine.inputs.sample import Sample
from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, distinct_rows
from engine.numerics.parallel import blas_threads, ordered_map, row_blocks, stack_blocks
from engine.numerics.progress import SILENT, Progress
from engine.pilots.cell_basis import CellBasis
from engine.pilots.cell_variance import CellVariance, LandmarkFeatures, residual_cholesky
from engine.pilots.composite import CompositePilot
from engine.pilots.partition import Membership, Partition
from engine.solvers.landmarks import Landmarks

CELLS_PER_TASK_ROWS = 2000  # small cells go to a thread several at a time


@dataclass(frozen=True)
class Cells:
    """The distinct rows of a sample, and their places in the cells."""

    pilot: CompositePilot
    x: Floats  # (m, e)
    masses: Floats  # (m,) the summed weights of each one's rows
    position: Ints  # (n,) each row's place among them
    landmark_rows: Floats  # (r, e)
    features: LandmarkFeatures
    coordinates: Floats  # (m, D)
    partition: Partition
    memberships: list[Membership]

    @classmethod
    def of(
        cls, pilot: CompositePilot, sample: Sample, landmarks: Landmarks, cell_rows: int
    ) -> "Cells":
        embedding, covariance = pilot.embedding, pilot.covariance
        first, position = distinct_rows(sample.x)
        x, landmark_rows = sample.x[first], sample.x[landmarks.rows]
        coordinates = stack_blocks(
            lambda rows: embedding(x[rows])[:, : covariance.coordinates].copy(),
            row_blocks(len(x), embedding.dimensions),
        )
        partition = Partition.of(coordinates, _cell_metric(pilot), covariance.numbers, cell_rows)
        return cls(
            pilot,
            x,
            np.bincount(position, sample.weights).astype(float),
            position,
            landmark_rows,
            LandmarkFeatures(covariance, embedding(landmark_rows), landmarks.whitening.T.copy()),
            coordinates,
            partition,
            partition.route(coordinates),
        )

    @cached_property
    def members(self) -> tuple[Ints, Ints]:
        """Each cell's rows in turn, and where each cell's end."""
        sizes = np.zeros(self.partition.cells, np.int64)
        for found in self.memberships:
            sizes[found.cell] = len(found.rows)
        return np.concatenate([found.rows for found in self.memberships]), np.cumsum(sizes)

    @cached_property
    def batches(self) -> list[list[Membership]]:
        step = max(CELLS_PER_TASK_ROWS * len(self.memberships) // len(self.members[0]), 1)
        return [self.memberships[at : at + step] for at in range(0, len(self.memberships), step)]

    def factorise(self, noise: float, keep: "Keep | None", progress: Progress) -> Floats:
        """The inverse Cholesky factor of I + sum of F' A^-1 F, with A each cell's covariance."""
        rank = len(self.landmark_rows)

        def gram_of(batch: list[Membership]) -> Floats:
            whitened = []
            for found in batch:
                points = self.pilot.embedding(self.x[found.rows])
                kernel = self.features.kernel(points)
                features = self.features.whiten(kernel.copy())
                own_noise = noise / (self.masses[found.rows] * found.shares)
                lower = residual_cholesky(self.pilot.covariance, points, features, own_noise)
                if keep is not None:
                    keep(found.cell, lower, kernel)
                whitened.append(lapack.solve_lower(lower, features))
            stacked = np.vstack(whitened) if len(whitened) > 1 else whitened[0]
            return stacked.T @ stacked

        precision = np.eye(rank)
        for gram in ordered_map(gram_of, self.batches, progress):
            precision += gram
        return np.tril(lapack.inverse_of_lower(lapack.cholesky(precision)))

    def variance(self, noise: float) -> CellVariance:
        has_landmarks = len(self.landmark_rows) > 0
        return CellVariance(
            self.pilot.embedding,
            self.pilot.covariance,
            self.partition,
            noise,
            self.landmark_rows,
            self.features.inverse_root,
            self.factorise(noise, None, SILENT) if has_landmarks else np.empty((0, 0)),
            self.x,
            *self.members,
            np.concatenate([self.masses[found.rows] * found.shares for found in self.memberships]),
        )


Keep: TypeAlias = Callable[[int, Floats, Floats], None]


def _cell_metric(pilot: CompositePilot) -> Floats:
    """The weights of the distance that cells are compact in: the covariance's curvature."""
    (rough, smooth, short), weights = pilot.covariance.amplitudes, pilot.covariance.weights
    metric: Floats = (rough + smooth) * weights[:, 0] + short * weights[:, 1]
    return metric


class CellSolver:
    """S v by Woodbury's identity. K(rows, Z) is held where there is room, else made again."""

    def __init__(
        self, cells: Cells, weights: Floats, spare_bytes: float, progress: Progress
    ) -> None:
        self.cells, count = cells, len(weights)
        shares = weights / cells.masses[cells.position]
        self._averaging = csr_array((shares, (cells.position, np.arange(count))))
        self._factors: dict[int, lapack.PackedCholesky] = {}
        self._kernels: dict[int, Floats] = {}
        held_cells = (
            spare_bytes
            / max(8 * len(cells.members[0]) * len(cells.landmark_rows), 1)
            * cells.partition.cells
        )

        def keep(cell: int, lower: Floats, kernel: Floats) -> None:
            self._factors[cell] = lapack.PackedCholesky.of(lower)
            if cell < held_cells:
                self._kernels[cell] = kernel

        self._posterior = cells.factorise(cells.pilot.penalty, keep, progress)

    @cached_property
    def basis(self) -> CellBasis:
        cells, covariance = self.cells, self.cells.pilot.covariance
        landmarks = cells.features.points[:, : covariance.coordinates].copy()
        terms = cells.pilot.embedding.dimensions - covariance.coordinates
        return CellBasis(
            covariance, cells.partition, terms, landmarks, cells.coordinates, *cells.members
        )

    def smooth(self, vectors: Floats) -> Floats:
        """S v, for (n, K)"""
        return self._solve(vectors, None)

    def smooth_with_coefficients(self, vectors: Floats) -> tuple[Floats, Floats]:
        """S v, and the basis's coefficients for S(x)' v."""
        basis = self.basis
        coefficients = np.zeros((basis.size, vectors.shape[1]))
        return self._solve(vectors, coefficients), coefficients

    def _kernel(self, found: Membership) -> Floats:
        held, cells = self._kernels.get(found.cell), self.cells
        return (
            cells.features.kernel(cells.pilot.embedding(cells.x[found.rows]))
            if held is None
            else held
        )

    def _in_cell(self, cell: int, right: Floats) -> Floats:
        with blas_threads(len(right)):
            return self._factors[cell].solve(right)

    def _solve(self, vectors: Floats, coefficients: Floats | None) -> Floats:
        cells, root = self.cells, self.cells.features.inverse_root
        values = np.asarray(self._averaging @ vectors)
        shared = np.zeros((len(root), values.shape[1]))

        def pull(batch: list[Membership]) -> Floats:
            pulls = [
                self._kernel(each).T @ self._in_cell(each.cell, values[each.rows]) for each in batch
            ]
            total: Floats = np.sum(pulls, axis=0)
            return total

        if len(root):
            whitened = root @ sum(ordered_map(pull, cells.batches), shared)
            shared = root.T @ (self._posterior.T @ (self._posterior @ whitened))

        def duals(found: Membership) -> Floats:
            kernel = self._kernel(found)
            alpha = self._in_cell(found.cell, values[found.rows] - kernel @ shared)
            if coefficients is not None:
                additive, landmarks, own = self.basis.split(found.cell, coefficients)
                own[:], landmarks[:] = alpha, shared - root.T @ (root @ (kernel.T @ alpha))
                terms = cells.pilot.embedding(cells.x[found.rows])[:, -len(additive) :]
                additive[:] = (
                    terms.T @ alpha + cells.features.points[:, -len(additive) :].T @ landmarks
                )
            return alpha

        total = np.zeros(values.shape)
        for batch, alphas in zip(
            cells.batches,
            ordered_map(lambda batch: list(map(duals, batch)), cells.batches),
            strict=True,
        ):
            for found, alpha in zip(batch, alphas, strict=True):
                total[found.rows] += alpha
        smoothed: Floats = values - total * (cells.pilot.penalty / cells.masses)[:, None]
        return smoothed[cells.position]
