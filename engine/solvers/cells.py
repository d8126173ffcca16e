"""A composite pilot, factored so that S v costs time linear in the rows.

Landmarks hold the covariance's broad part. What they miss is kept exactly within each cell, and
dropped between cells (Snelson and Ghahramani, 2007). A row in an overlap joins both cells, with
its weight shared between them, and its fit is blended by the same shares. So S stays symmetric,
its eigenvalues stay in [0, 1], and the fit is smooth across borders. One cell is exact.

Below, K is the covariance, Z the landmarks, L L' = K(Z, Z), and F = K(rows, Z) L^-T. A is block
diagonal: within each cell, it is K - F F' plus the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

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
from engine.solvers.unit_costs import FLOAT_BYTES

# Small cells go to a thread several at a time, about so many rows in all. Fewer rows would spend
# more on handing out tasks, and more would leave threads idle.
ROWS_PER_BATCH = 2000
# A panel's series weigh so many times its time, so that cells keep each series whole if they can.
SERIES_BEFORE_TIME = 1e4

# Is given each cell's number, the Cholesky factor of its block of A, and its K(rows, Z).
Keep: TypeAlias = Callable[[int, Floats, Floats], None]


class Members(NamedTuple):
    """The rows of all cells in one array."""

    rows: Ints  # those of each cell in turn; a row in an overlap comes more than once
    ends: Ints  # (cells,) where each cell's rows end


@dataclass(frozen=True)
class Cells:
    """The m distinct rows among a sample's n, and their places in the cells."""

    pilot: CompositePilot
    x: Floats  # (m, e) the distinct rows
    masses: Floats  # (m,) the summed weight of the sample's rows that equal each
    position: Ints  # (n,) which of the distinct rows each row of the sample is
    landmark_rows: Floats  # (r, e)
    features: LandmarkFeatures
    coordinates: Floats  # (m, D) the rows' points, without their additive terms
    partition: Partition
    memberships: list[Membership]  # for each cell, its rows and their shares in it

    @classmethod
    def of(
        cls, pilot: CompositePilot, sample: Sample, landmarks: Landmarks, cell_rows: int
    ) -> "Cells":
        """Divides the sample into cells of about `cell_rows` distinct rows."""
        embedding = pilot.embedding
        covariance = pilot.covariance
        first, position = distinct_rows(sample.x)
        x = sample.x[first]
        landmark_rows = sample.x[landmarks.rows]
        coordinates = stack_blocks(
            lambda rows: embedding(x[rows])[:, : covariance.coordinates].copy(),
            row_blocks(len(x), embedding.dimensions),
        )
        partition = Partition.of(
            coordinates, cell_metric(pilot, sample), covariance.numbers, cell_rows
        )
        return cls(
            pilot=pilot,
            x=x,
            masses=np.bincount(position, sample.weights).astype(float),
            position=position,
            landmark_rows=landmark_rows,
            features=LandmarkFeatures(
                covariance, embedding(landmark_rows), landmarks.inverse_root()
            ),
            coordinates=coordinates,
            partition=partition,
            memberships=partition.route(coordinates),
        )

    @cached_property
    def members(self) -> Members:
        sizes = np.zeros(self.partition.cells, np.int64)
        for membership in self.memberships:
            sizes[membership.cell] = len(membership.rows)
        rows = np.concatenate([membership.rows for membership in self.memberships])
        return Members(rows=rows, ends=np.cumsum(sizes))

    @cached_property
    def batches(self) -> list[list[Membership]]:
        """The cells in groups, each of which is one task for a thread."""
        count = len(self.memberships)
        step = max(ROWS_PER_BATCH * count // len(self.members.rows), 1)
        return [self.memberships[start : start + step] for start in range(0, count, step)]

    def points_of(self, membership: Membership) -> Floats:
        return self.pilot.embedding(self.x[membership.rows])

    def weights_of(self, membership: Membership) -> Floats:
        """The part of each row's weight that falls to this cell."""
        return self.masses[membership.rows] * membership.shares

    def factorise(self, noise: float, keep: Keep | None, progress: Progress) -> Floats:
        """The inverse Cholesky factor of I + F' A^-1 F, for this noise variance.

        Each cell's own factor is made on the way. It is offered to `keep`, and then dropped.
        """

        def gram_of(batch: list[Membership]) -> Floats:
            whitened = []
            for membership in batch:
                points = self.points_of(membership)
                kernel = self.features.kernel(points)
                features = self.features.whiten(kernel.copy())
                own_noise = noise / self.weights_of(membership)
                lower = residual_cholesky(self.pilot.covariance, points, features, own_noise)
                if keep is not None:
                    keep(membership.cell, lower, kernel)
                whitened.append(lapack.solve_lower(lower, features))
            stacked = np.vstack(whitened) if len(whitened) > 1 else whitened[0]
            return stacked.T @ stacked

        precision = np.eye(len(self.landmark_rows))
        for gram in ordered_map(gram_of, self.batches, progress):
            precision += gram
        return np.tril(lapack.inverse_of_lower(lapack.cholesky(precision)))

    def variance(self, noise: float) -> CellVariance:
        """The posterior variance under this noise variance."""
        if len(self.landmark_rows):
            posterior = self.factorise(noise, keep=None, progress=SILENT)
        else:
            posterior = np.empty((0, 0))
        return CellVariance(
            embedding=self.pilot.embedding,
            covariance=self.pilot.covariance,
            partition=self.partition,
            noise=noise,
            landmarks=self.landmark_rows,
            inverse_root=self.features.inverse_root,
            posterior=posterior,
            rows=self.x,
            members=self.members.rows,
            ends=self.members.ends,
            weights=np.concatenate([self.weights_of(each) for each in self.memberships]),
        )


def cell_metric(pilot: CompositePilot, sample: Sample) -> Floats:
    """A weight for each coordinate, in the distance that cells are compact in.

    It follows the covariance's curvature, so cells are narrow where the covariance falls fast.
    """
    covariance = pilot.covariance
    metric: Floats = (
        covariance.rough_variance * covariance.long_weights
        + covariance.smooth_variance * covariance.smooth_weights
        + covariance.short_variance * covariance.short_weights
    )
    if (wander := covariance.wander) is not None:
        if sample.is_series:
            # A forecast needs its own series's latest rows together, whatever their features.
            metric[:] = 0
        metric[wander.time] += wander.walking.sum() / wander.span
        metric[wander.series_keys] = SERIES_BEFORE_TIME * metric[wander.time]
    return metric


class CellSolver:
    """Applies the pilot: S v = v - penalty W^-1 a, with the duals a = (A + F F')^-1 v.

    Woodbury's identity gives the duals in two passes over the cells:

        u = (I + F' A^-1 F)^-1 F' A^-1 v        a = A^-1 (v - F u)

    Every cell's factor is held. K(rows, Z) is held for as many cells as fit in `spare_bytes`, and
    made again in each pass for the others.
    """

    def __init__(
        self, cells: Cells, weights: Floats, spare_bytes: float, progress: Progress
    ) -> None:
        self.cells = cells
        # (m, n): takes the weighted mean over each set of equal rows.
        shares = weights / cells.masses[cells.position]
        self._averaging = csr_array((shares, (cells.position, np.arange(len(weights)))))
        self._factors: dict[int, lapack.PackedCholesky | lapack.WholeCholesky] = {}
        self._kernels: dict[int, Floats] = {}
        kernel_bytes = FLOAT_BYTES * len(cells.members.rows) * len(cells.landmark_rows)
        held_cells = spare_bytes / max(kernel_bytes, 1) * cells.partition.cells

        def keep(cell: int, lower: Floats, kernel: Floats) -> None:
            if cells.partition.cells == 1:
                self._factors[cell] = lapack.WholeCholesky(lower)
            else:
                self._factors[cell] = lapack.PackedCholesky.of(lower)
            if cell < held_cells:
                self._kernels[cell] = kernel

        self._posterior = cells.factorise(cells.pilot.penalty, keep, progress)

    @cached_property
    def basis(self) -> CellBasis:
        cells = self.cells
        covariance = cells.pilot.covariance
        return CellBasis(
            covariance=covariance,
            partition=cells.partition,
            terms=cells.pilot.embedding.dimensions - covariance.coordinates,
            landmarks=cells.features.points[:, : covariance.coordinates].copy(),
            centres=cells.coordinates,
            members=cells.members.rows,
            ends=cells.members.ends,
        )

    def smooth(self, vectors: Floats) -> Floats:
        """S v, for each column v of the (n, q) `vectors`."""
        return self._solve(vectors, coefficients=None)

    def smooth_with_coefficients(self, vectors: Floats) -> tuple[Floats, Floats]:
        """S v, and the basis's coefficients for S(x)' v, which extends it to any point x."""
        coefficients = np.zeros((self.basis.size, vectors.shape[1]))
        return self._solve(vectors, coefficients), coefficients

    def _solve(self, vectors: Floats, coefficients: Floats | None) -> Floats:
        """S v. Fills in `coefficients`, if they are given."""
        cells = self.cells
        values = np.asarray(self._averaging @ vectors)
        shared = self._landmark_coefficients(values)

        def duals_in(membership: Membership) -> Floats:
            kernel = self._kernel(membership)
            duals = self._in_cell(membership.cell, values[membership.rows] - kernel @ shared)
            if coefficients is not None:
                self._fill(coefficients, membership, kernel=kernel, duals=duals, shared=shared)
            return duals

        total_duals = np.zeros(values.shape)
        solved = ordered_map(lambda batch: list(map(duals_in, batch)), cells.batches)
        for batch, batch_duals in zip(cells.batches, solved, strict=True):
            for membership, duals in zip(batch, batch_duals, strict=True):
                total_duals[membership.rows] += duals
        smoothed: Floats = values - total_duals * (cells.pilot.penalty / cells.masses)[:, None]
        return smoothed[cells.position]

    def _landmark_coefficients(self, values: Floats) -> Floats:
        """The first pass. It gives L^-T u, as (r, q), so that F u is K(rows, Z) times this."""
        inverse_root = self.cells.features.inverse_root
        zeros = np.zeros((len(inverse_root), values.shape[1]))
        if not len(inverse_root):
            return zeros

        def batch_sum(batch: list[Membership]) -> Floats:
            """These cells' part of K(Z, rows) A^-1 v."""
            parts = [
                self._kernel(each).T @ self._in_cell(each.cell, values[each.rows]) for each in batch
            ]
            total: Floats = np.sum(parts, axis=0)
            return total

        whitened = inverse_root @ sum(ordered_map(batch_sum, self.cells.batches), zeros)
        return inverse_root.T @ (self._posterior.T @ (self._posterior @ whitened))

    def _fill(
        self,
        coefficients: Floats,
        membership: Membership,
        *,
        kernel: Floats,
        duals: Floats,
        shared: Floats,
    ) -> None:
        """Writes one cell's coefficients. Its fit at x is F(x) u + (K - F F')(x, rows) duals."""
        features = self.cells.features
        inverse_root = features.inverse_root
        for_terms, for_landmarks, for_members = self.basis.split(membership.cell, coefficients)
        for_members[:] = duals
        for_landmarks[:] = shared - inverse_root.T @ (inverse_root @ (kernel.T @ duals))
        # The additive part of K is linear in its terms, so all centres add up to one coefficient.
        member_terms = self.cells.points_of(membership)[:, -len(for_terms) :]
        landmark_terms = features.points[:, -len(for_terms) :]
        for_terms[:] = member_terms.T @ duals + landmark_terms.T @ for_landmarks

    def _kernel(self, membership: Membership) -> Floats:
        """K(rows, Z) for one cell."""
        if membership.cell in self._kernels:
            return self._kernels[membership.cell]
        if not len(self.cells.landmark_rows):
            return np.empty((len(membership.rows), 0))
        return self.cells.features.kernel(self.cells.points_of(membership))

    def _in_cell(self, cell: int, right: Floats) -> Floats:
        """A^-1 right, within one cell."""
        with blas_threads(len(right)):
            return self._factors[cell].solve(right)
