"""A Gaussian kernel on r landmarks: K = F F', with F = K(X, Z) L^-T and L L' = K(Z, Z)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.centres import Centres
from engine.numerics.kernel_loops import gaussian
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.kernel import KernelPilot
from engine.solvers.landmarks import Landmarks, gram_blocks

# The least rows in a block of kernel values. Smaller blocks multiply slowly. Found by trial.
KERNEL_BLOCK_ROWS = 512


class Moments(NamedTuple):
    """The sums over rows from which a low-rank kernel spectrum follows.

    With W the weights and D = diag(1 / row sums of K W), the pilot is S = D F F' W. The target y
    is centred.
    """

    symmetric: Floats  # (r, r) F'DWF, which has the eigenvalues of S
    squared: Floats  # (r, r) F'DWDF, for the residual sum of squares
    cross: Floats  # (2, r) F'Wy and F'DWy
    row_sums: Floats  # (n,)
    missed: Floats  # (n,) what the landmarks miss of each row's diagonal of K


@dataclass(frozen=True)
class KernelFeatures:
    """The features F of a sample. They are n x r, so they are made in blocks and never held."""

    sample: Sample
    points: Floats  # (n, dimensions)
    centres: Centres  # the landmarks Z
    inverse_root: Floats  # L^-1
    feature_sums: Floats  # F'w
    target_sums: Floats  # F'Wy

    @classmethod
    def of(
        cls, pilot: KernelPilot, sample: Sample, landmarks: Landmarks, progress: Progress
    ) -> "KernelFeatures":
        points = pilot.embedding(sample.x)
        centres = Centres.of(points[landmarks.rows])

        def sums(rows: slice) -> Floats:
            weights = sample.weights[rows]
            multipliers = np.stack([weights, weights * sample.centred[rows]])
            return multipliers @ gaussian(points[rows], centres)

        blocks = row_blocks(sample.rows, centres.count, KERNEL_BLOCK_ROWS)
        feature_sums, target_sums = sum(ordered_map(sums, blocks, progress)) @ landmarks.whitening
        return cls(
            sample=sample,
            points=points,
            centres=centres,
            inverse_root=landmarks.inverse_root(),
            feature_sums=feature_sums,
            target_sums=target_sums,
        )

    def kernel(self, rows: slice | Ints) -> Floats:
        """K(rows, Z)"""
        return gaussian(self.points[rows], self.centres)

    def floored(self, row_sums: Floats, rows: slice | Ints) -> Floats:
        """A row's own weight is a floor for its sum, which poor landmarks can undercut."""
        return np.maximum(row_sums, self.sample.weights[rows])

    def missed(self, rows: Ints) -> Floats:
        """What the landmarks miss of each row's diagonal of K."""

        def block(part: slice) -> Floats:
            features = lapack.times_transposed(self.kernel(rows[part]), self.inverse_root)
            return np.maximum(1 - row_dots(features, features), 0)

        return stack_blocks(block, row_blocks(len(rows), self.centres.count, KERNEL_BLOCK_ROWS))

    def moments(self, rows: Ints, stands_for: Floats, progress: Progress) -> Moments:
        """The moments over these rows, each counted as often as it `stands_for`.

        `row_sums` and `missed` are for these rows only. A row costs 3 r^2 operations.
        """
        sample = self.sample
        row_sums = np.empty(len(rows))
        missed = np.empty(len(rows))

        def block(part: slice) -> tuple[Floats, Floats, Floats]:
            block_rows = rows[part]
            features = lapack.times_transposed(self.kernel(block_rows), self.inverse_root)
            missed[part] = np.maximum(1 - row_dots(features, features), 0)
            sums = self.floored(features @ self.feature_sums, block_rows)
            row_sums[part] = sums
            weights = sample.weights[block_rows] * stands_for[part] / sums  # the diagonal of DW
            cross = (weights * sample.centred[block_rows]) @ features
            features *= np.sqrt(weights)[:, None]
            symmetric = features.T @ features
            features /= np.sqrt(sums)[:, None]
            return symmetric, features.T @ features, cross

        symmetric, squared, cross = gram_blocks(block, len(rows), self.centres.count, progress)
        return Moments(
            symmetric=symmetric,
            squared=squared,
            cross=np.stack([self.target_sums, cross]),
            row_sums=row_sums,
            missed=missed,
        )
