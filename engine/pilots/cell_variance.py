"""A composite fit's variance at new points, from landmarks and the rows of small cells.

The landmarks hold the broad part of the covariance K. What they miss, the *residual* covariance,
is kept exactly within each cell and dropped between cells. A model does not store the cells'
Cholesky factors: each takes a millisecond to make again.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.centres import Centres
from engine.numerics.parallel import blas_threads, ordered_map, row_blocks
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.partition import Membership, Partition

# Each task factors its cell again, so larger tasks repeat less work but share out less evenly.
ROWS_PER_TASK = 2048
# A task takes its points in blocks of this many, which bounds the matrices that it holds.
ROWS_PER_BLOCK = 256
# The diagonal grows by this share, so that rounding in K - F F' does not make it indefinite.
JITTER = 1e-13


@dataclass(frozen=True)
class LandmarkFeatures:
    """The r features F whose products F F' are the part of K that the landmarks Z hold.

    With L L' = K(Z, Z), they are F = K(., Z) L^-T.
    """

    covariance: CompositeCovariance
    points: Floats  # (r, dimensions)
    inverse_root: Floats  # (r, r) L^-1

    @cached_property
    def _centres(self) -> Centres:
        return self.covariance.packed(self.points)

    @cached_property
    def _additive_terms(self) -> Floats:
        return self.points[:, self.covariance.coordinates :].copy()

    def kernel(self, points: Floats) -> Floats:
        """(n, r): K(points, Z)"""
        values = self.covariance.radial(points, self._centres)
        lapack.add_product(values, points[:, self.covariance.coordinates :], self._additive_terms)
        return values

    def whiten(self, kernel: Floats) -> Floats:
        """Overwrites K(points, Z) with F."""
        return lapack.times_transposed(kernel, self.inverse_root)

    def at(self, points: Floats) -> Floats:
        """(n, r): F at these points."""
        return self.whiten(self.kernel(points))


def residual_cholesky(
    covariance: CompositeCovariance, points: Floats, features: Floats, noise: Floats
) -> Floats:
    """The Cholesky factor of K - F F' + diag(noise) among one cell's points."""
    matrix = covariance.among(points, covariance.packed(points))
    diagonal = np.einsum("ii->i", matrix)  # a view that can be written to
    diagonal += noise + JITTER * diagonal
    with blas_threads(len(points)):
        lapack.add_outer(matrix, features, sign=-1.0)
        return lapack.cholesky(matrix)


class _Cell(NamedTuple):
    """One cell's c members, with L the `residual_cholesky` among them."""

    points: Floats  # (c, dimensions)
    features: Floats  # (c, r) F
    inverse_root: Floats  # (c, c) L^-1
    whitened: Floats  # (c, r) L^-1 F


class _CellSums(NamedTuple):
    """One cell's part in the variances of those weighted sums that have points in it."""

    sums: Ints  # (s,) which sums they are
    residual_variances: Floats  # (s,) what the cell's members leave of the residual variance
    explained_features: Floats  # (s, r) the part of each sum's features that they account for


@dataclass(frozen=True)
class CellVariance:
    """A Gaussian process's posterior variance, in units of the noise variance.

    Let f be the landmarks' features at x. In a cell, let F be those of its members, L their
    `residual_cholesky`, and q = L^-1 (K(members, x) - F f). The cell's variance is

        K(x, x) - |f|^2 - |q|^2 + |posterior (f - F' L^-T q)|^2

    The first two terms are the residual variance, and the third is what the members explain of
    it. The last is the uncertainty in the landmarks' part. Cells are blended by their shares.
    """

    embedding: CompositeEmbedding
    covariance: CompositeCovariance
    partition: Partition
    noise: float  # variance, on the covariance's scale
    landmarks: Floats  # (r, e) before the embedding
    inverse_root: Floats  # (r, r) lower
    posterior: Floats  # (r, r) lower: the inverse Cholesky factor of the features' precision
    rows: Floats  # (m, e) the distinct training rows, before the embedding
    members: Ints  # the rows of each cell in turn
    ends: Ints  # (cells,) where each cell's members end
    weights: Floats  # of each member

    @property
    def work(self) -> int:
        """Roughly the operations for one point, when it comes alone."""
        size = len(self.landmarks) + len(self.members) // self.partition.cells
        if self.partition.cells == 1:  # its factor is kept, and only has to be applied
            return size**2
        return size**3

    @property
    def derived_numbers(self) -> int:
        points = len(self.landmarks)
        if self.partition.cells == 1:  # only a lone cell keeps its factor
            points += len(self.members)
        return points * (points + 2 * self.embedding.dimensions)

    def at(self, points: Floats, design: object = None) -> Floats:
        """(n,): the variance at each point. It needs no design."""
        tasks = [
            membership.part(block)
            for membership in self._route(points)
            for block in row_blocks(len(membership.rows), ROWS_PER_TASK, least=ROWS_PER_TASK)
        ]
        only_cell = self._only_cell  # made here, once, and not by each thread

        def in_cell(task: Membership) -> Floats:
            cell = only_cell or self._cell(task.cell)
            blocks = row_blocks(len(task.rows), ROWS_PER_TASK, least=ROWS_PER_BLOCK)
            return np.concatenate(
                [self._variances(cell, points[task.rows[block]]) for block in blocks]
            )

        total = np.zeros(len(points))
        for task, variances in zip(tasks, ordered_map(in_cell, tasks), strict=True):
            total[task.rows] += task.shares * variances
        return np.abs(total) / self.noise

    def of_sums(self, basis: object, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """As `Variance.of_sums`.

        All points share the landmarks' part, so their features are summed before it is squared.
        The residual parts of different cells are independent, so their variances add.
        """
        sum_of_point = np.searchsorted(ends, np.arange(len(points)), side="right")
        features = self._features.at(points)
        only_cell = self._only_cell

        def in_cell(task: Membership) -> _CellSums:
            return self._sums_in_cell(
                only_cell or self._cell(task.cell),
                points=points[task.rows],
                features=features[task.rows],
                weights=weights[task.rows],
                shares=task.shares,
                sum_of_point=sum_of_point[task.rows],
            )

        starts = np.r_[0, ends[:-1]]
        summed_features = np.add.reduceat(features * weights[:, None], starts)
        residual_variances = np.zeros(len(ends))
        for part in ordered_map(in_cell, self._route(points)):
            residual_variances[part.sums] += part.residual_variances
            summed_features[part.sums] -= part.explained_features
        spread = lapack.times_transposed(summed_features, self.posterior)
        return np.abs(residual_variances + row_dots(spread, spread)) / self.noise

    def _route(self, points: Floats) -> list[Membership]:
        return self.partition.route(points[:, : self.covariance.coordinates])

    @cached_property
    def _features(self) -> LandmarkFeatures:
        return LandmarkFeatures(self.covariance, self.embedding(self.landmarks), self.inverse_root)

    @property
    def _only_cell(self) -> _Cell | None:
        """A single cell is factored once and kept. Several would take too much memory."""
        return self._kept_cell if self.partition.cells == 1 else None

    @cached_property
    def _kept_cell(self) -> _Cell:
        return self._cell(0)

    def _cell(self, cell: int) -> _Cell:
        start = self.ends[cell - 1] if cell else 0
        own = slice(start, self.ends[cell])
        points = self.embedding(self.rows[self.members[own]])
        features = self._features.at(points)
        noise = self.noise / self.weights[own]
        lower = residual_cholesky(self.covariance, points, features=features, noise=noise)
        inverse_root = lapack.inverse_of_lower(lower)
        return _Cell(
            points=points,
            features=features,
            inverse_root=inverse_root,
            whitened=lapack.lower_times(inverse_root, features.copy()),
        )

    def _variances(self, cell: _Cell, points: Floats) -> Floats:
        """The class's formula for one cell, on the covariance's scale."""
        features = self._features.at(points)
        variances = self.covariance.diagonal(points) - row_dots(features, features)
        if len(cell.points):
            residual = self.covariance.between(points, cell.points)
            lapack.add_product(residual, -features, cell.features)
            explained = lapack.times_transposed(residual, cell.inverse_root)  # q
            variances -= row_dots(explained, explained)
            features -= explained @ cell.whitened
        spread = lapack.times_transposed(features, self.posterior)
        return variances + row_dots(spread, spread)

    def _sums_in_cell(
        self,
        cell: _Cell,
        *,
        points: Floats,
        features: Floats,
        weights: Floats,
        shares: Floats,
        sum_of_point: Ints,
    ) -> _CellSums:
        """Each argument has a row for each point that the cell serves, sorted by their sums."""
        sums, starts = np.unique(sum_of_point, return_index=True)

        def summed(matrix: Floats, row_weights: Floats) -> Floats:
            return np.add.reduceat(matrix * row_weights[:, None], starts)

        # A variance is quadratic in the weights, so the shares' roots blend it by the shares.
        root_weights = weights * np.sqrt(shares)
        by_sum = zip(np.split(points, starts[1:]), np.split(root_weights, starts[1:]), strict=True)
        variances = np.array([own @ self.covariance.between(run, run) @ own for run, own in by_sum])
        in_landmarks = summed(features, root_weights)
        variances -= row_dots(in_landmarks, in_landmarks)
        if not len(cell.points):
            return _CellSums(sums, variances, explained_features=np.zeros_like(in_landmarks))

        residual = self.covariance.between(points, cell.points) - features @ cell.features.T
        explained = lapack.times_transposed(summed(residual, root_weights), cell.inverse_root)
        variances -= row_dots(explained, explained)
        # The features enter linearly, so they are blended by the shares themselves.
        blended = lapack.times_transposed(summed(residual, weights * shares), cell.inverse_root)
        return _CellSums(sums, variances, explained_features=blended @ cell.whitened)
