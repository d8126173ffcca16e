"""A composite fit's variance at new points, from landmarks and the rows of small cells.

Nothing of the size of a cell's factor is stored. It takes a millisecond to make again.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.kernel_loops import Centres
from engine.numerics.parallel import blas_threads, ordered_map, row_blocks
from engine.pilots.composite import CompositeCovariance, CompositeEmbedding
from engine.pilots.partition import Membership, Partition

ROWS_PER_TASK = 2048


@dataclass(frozen=True)
class LandmarkFeatures:
    """F = K(., Z) L^-T, with L L' = K(Z, Z), so that F F' is what the landmarks Z hold of K."""

    covariance: CompositeCovariance
    points: Floats  # (r, dimensions)
    inverse_root: Floats  # (r, r) L^-1

    @cached_property
    def _parts(self) -> tuple[Centres, Floats]:
        return self.covariance.packed(self.points), self.points[
            :, self.covariance.coordinates :
        ].copy()

    def kernel(self, points: Floats) -> Floats:
        """K(points, Z)"""
        values = self.covariance.radial(points, self._parts[0])
        lapack.add_product(values, points[:, self.covariance.coordinates :], self._parts[1])
        return values

    def whiten(self, kernel: Floats) -> Floats:
        """Overwrites K(points, Z) with F."""
        return lapack.times_transposed(kernel, self.inverse_root)


def residual_cholesky(
    covariance: CompositeCovariance, points: Floats, features: Floats, noise: Floats
) -> Floats:
    """The Cholesky factor of K - F F' + diag(noise) among one cell's points."""
    matrix = np.empty((len(points), len(points)))

    def fill(rows: slice) -> None:
        matrix[rows, : rows.stop] = covariance.between(points[rows], points[: rows.stop])

    for _ in ordered_map(
        fill, row_blocks(len(points), len(points), 128), parallel=len(points) > 500
    ):
        pass
    diagonal = np.einsum("ii->i", matrix)
    diagonal += noise + 1e-13 * diagonal
    with blas_threads(len(points)):
        lapack.subtract_outer(matrix, features)
        return lapack.cholesky(matrix)


class _Cell(NamedTuple):
    points: Floats
    features: Floats  # F
    inverse_root: Floats  # L^-1 of its residual covariance
    whitened: Floats  # L^-1 F


@dataclass(frozen=True)
class CellVariance:
    """A Gaussian process's posterior variance, in units of the noise variance.

    With f = F(x), and in each cell q = L^-1 (K(rows, x) - F f), it blends

        K(x, x) - |f|^2 - |q|^2 + |posterior (f - F' L^-T q)|^2
    """

    embedding: CompositeEmbedding
    covariance: CompositeCovariance
    partition: Partition
    noise: float  # variance, on the covariance's scale
    landmarks: Floats  # (r, e) before the embedding
    inverse_root: Floats  # (r, r) lower
    posterior: Floats  # (r, r) lower: the inverse Cholesky factor of the features' precision
    rows: Floats  # (m, e)
    members: Ints  # the rows of each cell in turn
    ends: Ints  # (cells,)
    weights: Floats  # of each member

    @property
    def work(self) -> int:
        """Roughly the operations for one point, when it comes alone."""
        size = len(self.landmarks) + len(self.members) // self.partition.cells
        return size ** (2 if self.partition.cells == 1 else 3)

    def at(self, points: Floats, design: object = None) -> Floats:
        tasks = [
            Membership(cell, rows[part], shares[part], None)
            for cell, rows, shares, _ in self.partition.route(
                points[:, : self.covariance.coordinates]
            )
            for part in row_blocks(len(rows), ROWS_PER_TASK, ROWS_PER_TASK)
        ]
        whole = self._whole if self.partition.cells == 1 else None

        def in_cell(task: Membership) -> Floats:
            cell = whole or self._cell(task.cell)
            blocks = row_blocks(len(task.rows), ROWS_PER_TASK, 256)
            return np.concatenate(
                [self._variances(cell, points[task.rows[part]]) for part in blocks]
            )

        total = np.zeros(len(points))
        for task, variances in zip(tasks, ordered_map(in_cell, tasks), strict=True):
            total[task.rows] += task.shares * variances
        return np.abs(total) / self.noise

    def of_sums(self, basis: object, points: Floats, weights: Floats, ends: Ints) -> Floats:
        """The landmarks' part is shared by all points. What they miss is independent by cell."""
        owners = np.searchsorted(ends, np.arange(len(points)), side="right")
        features = self._features.whiten(self._features.kernel(points))
        whole = self._whole if self.partition.cells == 1 else None

        def in_cell(task: Membership) -> tuple[Ints, Floats, Floats]:
            cell, rows = whole or self._cell(task.cell), task.rows
            sums, starts = np.unique(owners[rows], return_index=True)
            own, roots = features[rows], weights[rows] * np.sqrt(task.shares)
            missed = np.array(
                [
                    root @ self.covariance.between(points[at], points[at]) @ root
                    for at, root in zip(
                        np.split(rows, starts[1:]), np.split(roots, starts[1:]), strict=True
                    )
                ]
            )
            held = np.add.reduceat(own * roots[:, None], starts)
            missed -= row_dots(held, held)
            if not len(cell.points):
                return sums, missed, np.zeros_like(held)
            residual = self.covariance.between(points[rows], cell.points) - own @ cell.features.T
            explained, blended = (
                lapack.times_transposed(
                    np.add.reduceat(residual * by[:, None], starts), cell.inverse_root
                )
                for by in (roots, weights[rows] * task.shares)
            )
            return sums, missed - row_dots(explained, explained), blended @ cell.whitened

        summed = np.add.reduceat(features * weights[:, None], np.r_[0, ends[:-1]])
        total = np.zeros(len(ends))
        cells = self.partition.route(points[:, : self.covariance.coordinates])
        for sums, missed, known in ordered_map(in_cell, cells):
            total[sums] += missed
            summed[sums] -= known
        spread = lapack.times_transposed(summed, self.posterior)
        return np.abs(total + row_dots(spread, spread)) / self.noise

    @cached_property
    def _features(self) -> LandmarkFeatures:
        return LandmarkFeatures(self.covariance, self.embedding(self.landmarks), self.inverse_root)

    @cached_property
    def _whole(self) -> _Cell:
        return self._cell(0)

    def _cell(self, cell: int) -> _Cell:
        own = slice(self.ends[cell - 1] if cell else 0, self.ends[cell])
        points = self.embedding(self.rows[self.members[own]])
        features = self._features.whiten(self._features.kernel(points))
        lower = residual_cholesky(self.covariance, points, features, self.noise / self.weights[own])
        inverse = lapack.inverse_of_lower(lower)
        return _Cell(points, features, inverse, lapack.lower_times(inverse, features.copy()))

    def _variances(self, cell: _Cell, points: Floats) -> Floats:
        features = self._features.whiten(self._features.kernel(points))
        variances = self.covariance.diagonal(points) - row_dots(features, features)
        if len(cell.points):
            residual = self.covariance.between(points, cell.points)
            lapack.add_product(residual, -features, cell.features)
            explained = lapack.times_transposed(residual, cell.inverse_root)
            variances -= row_dots(explained, explained)
            features -= explained @ cell.whitened
        spread = lapack.times_transposed(features, self.posterior)
        return variances + row_dots(spread, spread)
