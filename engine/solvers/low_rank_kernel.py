"""A Gaussian kernel pilot on r landmarks."""

from typing import Any

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, row_dots
from engine.numerics.parallel import eigh, ordered_map, product, row_blocks
from engine.numerics.progress import Progress
from engine.pilots.kernel import KernelPilot
from engine.pilots.kernel_basis import Gaussians, KernelBasis
from engine.pilots.profiles import kernel_matrix
from engine.solvers.kernel_variance import kernel_variance
from engine.solvers.landmarks import (
    SMALLEST_EIGENVALUE,
    choose_landmarks,
    gram_blocks,
    times_upper_triangular,
)
from engine.solvers.spectrum import LowRankSpectrum, RankRequest

# A new point whose row sum is under this share of the smallest training row's is remote.
REMOTE_SHARE = 0.02


def low_rank_kernel(
    pilot: KernelPilot, sample: Sample, request: RankRequest, progress: Progress
) -> LowRankSpectrum:
    """K = F F' with F = K(X, Z) L^-T, streamed: one pass for D and one for F'DWF."""
    weights = sample.weights
    landmarks = choose_landmarks(
        sample, pilot.embedding, _GaussianCovariance(), request, progress.part(0, 0.1)
    )
    gaussians = Gaussians(pilot.embedding(sample.x[landmarks.rows]))
    whitening, rank = landmarks.whitening, len(landmarks.rows)

    def kernel_rows(rows: slice) -> Floats:
        return gaussians(pilot.embedding(sample.x[rows]))

    column_sums = np.zeros(rank)
    for sums in ordered_map(
        lambda rows: weights[rows] @ kernel_rows(rows),
        row_blocks(sample.rows, rank),
        progress.part(0.1, 0.2),
    ):
        column_sums += sums
    feature_sums = column_sums @ whitening
    row_sums, missed = np.empty(sample.rows), np.empty(sample.rows)
    misfit_precision: Any = np.float32 if _large_and_noisy(request.previous) else np.float64

    def moments(rows: slice) -> tuple[Floats, Floats, Floats]:
        features = times_upper_triangular(kernel_rows(rows), whitening)
        missed[rows] = np.maximum(1 - row_dots(features, features), 0)
        # A row's own weight is a floor for its sum, which poor landmarks can undercut.
        row_sums[rows] = sums = np.maximum(features @ feature_sums, weights[rows])
        weighted = weights[rows] * sample.centred[rows]
        cross = np.stack([weighted, weighted / sums]) @ features
        features *= np.sqrt(weights[rows] / sums)[:, None]
        symmetric = features.T @ features
        features *= np.sqrt(sample.rows / sums)[:, None]
        rounded: Floats = features.astype(misfit_precision, copy=False)
        return symmetric, (rounded.T @ rounded).astype(float, copy=False), cross

    symmetric, squared, cross = gram_blocks(moments, sample.rows, rank, progress.part(0.2, 0.9))
    eigenvalues, rotation = eigh(symmetric)
    kept = eigenvalues > SMALLEST_EIGENVALUE
    eigenvalues, rotation = eigenvalues[kept], rotation[:, kept]
    to_vectors = rotation / np.sqrt(eigenvalues)  # the eigenvectors are D F times this
    coordinates, projections = cross @ to_vectors
    return LowRankSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=np.minimum(eigenvalues, 1),
        coordinates=coordinates,
        basis=KernelBasis(
            pilot.kernel,
            gaussians.centres,
            whitening @ feature_sums,
            REMOTE_SHARE * float(row_sums.min()),
        ),
        transform=product(whitening, to_vectors * eigenvalues),
        metric=weights * row_sums,
        variance_rule=kernel_variance,
        landmarks=landmarks.rows,
        row_mass=weights / row_sums,
        row_loss=weights / row_sums * missed,
        overlap=product(to_vectors.T, product(squared / sample.rows, to_vectors)),
        projections=projections,
    )


def _large_and_noisy(previous: LowRankSpectrum | None) -> bool:
    """Whether single precision will do for the Gram matrix that serves only the residual sum.

    Its rounding moves that sum by some 1e-8 of the target's, and it takes half the time.
    """
    if previous is None or previous.sample.rows < 50_000:
        return False
    least_rss = previous.residual_ss(np.ones((1, len(previous.eigenvalues))))[0]
    return bool(least_rss > 0.01 * previous.sample.total_ss)


class _GaussianCovariance:
    def diagonal(self, points: Floats) -> Floats:
        return np.ones(len(points))

    def between(self, points: Floats, centres: Floats) -> Floats:
        return kernel_matrix("gaussian", points, centres)
