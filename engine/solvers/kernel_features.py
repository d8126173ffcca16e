"""A Gaussian kernel on r landmarks: K = F F', with F = K(X, Z) L^-T and L L' = K(Z, Z)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.kernel_loops import Centres, gaussian
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.kernel import KernelPilot
from engine.solvers.landmarks import Landmarks, gram_blocks


class Moments(NamedTuple):
    """With W the weights and D = diag(1 / row sums). The pilot is S = D F F' W."""

    symmetric: Floats  # (r, r) F'DWF, which has the eigenvalues of S
    squared: Floats  # (r, r) F'DWDF, for the residual sum of squares
    cross: Floats  # (2, r) F'Wy and F'DWy
    row_sums: Floats  # (n,)
    missed: Floats  # (n,) of each row's diagonal of K


@dataclass(frozen=True)
class KernelFeatures:
    sample: Sample
    points: Floats  # (n, dimensions)
    centres: Centres
    inverse_root: Floats  # L^-1
    feature_sums: Floats  # F'w
    target_sums: Floats  # F'Wy

    @classmethod
    def of(
        cls, pilot: KernelPilot, sample: Sample, landmarks: Landmarks, progress: Progress
    ) -> "KernelFeatures":
        points = pilot.embedding(sample.x)
        centres, weights = Centres.of(points[landmarks.rows]), sample.weights

        def sums(rows: slice) -> Floats:
            return np.stack([weights[rows], weights[rows] * sample.centred[rows]]) @ gaussian(
                points[rows], centres
            )

        totals = (
            sum(ordered_map(sums, row_blocks(sample.rows, centres.count, 512), progress))
            @ landmarks.whitening
        )
        return cls(sample, points, centres, landmarks.whitening.T.copy(), *totals)

    def kernel(self, rows: slice | Ints) -> Floats:
        return gaussian(self.points[rows], self.centres)

    def floored(self, row_sums: Floats, rows: slice | Ints) -> Floats:
        """A row's own weight is a floor for its sum, which poor landmarks can undercut."""
        return np.maximum(row_sums, self.sample.weights[rows])

    def missed(self, rows: Ints) -> Floats:
        """What the landmarks miss of each row's diagonal of K."""

        def block(part: slice) -> Floats:
            features = lapack.times_transposed(self.kernel(rows[part]), self.inverse_root)
            return np.maximum(1 - row_dots(features, features), 0)

        return stack_blocks(block, row_blocks(len(rows), self.centres.count, 512))

    def moments(self, rows: Ints, stands_for: Floats, progress: Progress) -> Moments:
        """Over these rows, each counted so many times. They cost 3 r^2 operations each."""
        sample = self.sample
        row_sums, missed = np.empty((2, len(rows)))

        def block(part: slice) -> tuple[Floats, Floats, Floats]:
            own = rows[part]
            features = lapack.times_transposed(self.kernel(own), self.inverse_root)
            missed[part] = np.maximum(1 - row_dots(features, features), 0)
            row_sums[part] = sums = self.floored(features @ self.feature_sums, own)
            weights = sample.weights[own] * stands_for[part] / sums
            cross = (weights * sample.centred[own]) @ features
            features *= np.sqrt(weights)[:, None]
            symmetric = features.T @ features
            features /= np.sqrt(sums)[:, None]
            return symmetric, features.T @ features, cross

        symmetric, squared, cross = gram_blocks(block, len(rows), self.centres.count, progress)
        return Moments(
            symmetric,
            squared,
            np.stack([self.target_sums, cross]),
            row_sums,
            missed,
        )
