"""The kernel pilot S = D K W, with W the weights and D = diag(1 / (K w))."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import KernelName
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.parallel import eigh, ordered_map, product, row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.base import RankRequest
from engine.pilots.basis import Variance
from engine.pilots.embedding import Embedding
from engine.pilots.kernel_basis import Gaussians, KernelBasis
from engine.pilots.profiles import kernel_matrix
from engine.solvers.landmarks import (
    SMALLEST_EIGENVALUE,
    choose_landmarks,
    gram_blocks,
    times_upper_triangular,
)
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, Spectrum, leading

# A new point whose row sum is under this share of the smallest training row's is remote.
REMOTE_SHARE = 0.02


@dataclass(frozen=True)
class KernelPilot:
    embedding: Embedding
    kernel: KernelName
    bandwidths: dict[str, float]
    penalty: None = None
    landmarks_per_df: float = np.inf

    def exact(self, sample: Sample) -> ExactSpectrum:
        """S is similar to the symmetric (DW)^(1/2) K (DW)^(1/2)."""
        points, weights = self.embedding(sample.x), sample.weights
        matrix = stack_blocks(
            lambda rows: kernel_matrix(self.kernel, points[rows], points),
            row_blocks(sample.rows, sample.rows),
        )
        row_sums = matrix @ weights
        balance = np.sqrt(weights / row_sums)
        matrix *= balance
        matrix *= balance[:, None]
        eigenvalues, vectors = eigh(matrix)
        del matrix
        metric = weights * row_sums
        vectors /= np.sqrt(metric)[:, None]
        return ExactSpectrum(
            pilot=self,
            sample=sample,
            eigenvalues=np.where(eigenvalues > -1e-13, np.clip(eigenvalues, 0, 1), eigenvalues),
            coordinates=(metric * sample.centred) @ vectors,
            basis=KernelBasis(self.kernel, points, weights),
            transform=vectors if (weights == 1).all() else weights[:, None] * vectors,
            metric=metric,
            variance_rule=kernel_variance,
            vectors=vectors,
            orthogonal=False,
        )

    def low_rank(self, sample: Sample, request: RankRequest, progress: Progress) -> LowRankSpectrum:
        """K = F F' with F = K(X, Z) L^-T, streamed: one pass for D and one for F'DWF."""
        weights = sample.weights
        landmarks = choose_landmarks(
            sample, self.embedding, _GaussianCovariance(), request, progress.part(0, 0.1)
        )
        gaussians = Gaussians(self.embedding(sample.x[landmarks.rows]))
        whitening, rank = landmarks.whitening, len(landmarks.rows)

        def kernel_rows(rows: slice) -> Floats:
            return gaussians(self.embedding(sample.x[rows]))

        column_sums = np.zeros(rank)
        for sums in ordered_map(
            lambda rows: weights[rows] @ kernel_rows(rows),
            row_blocks(sample.rows, rank),
            progress.part(0.1, 0.2),
        ):
            column_sums += sums
        feature_sums = column_sums @ whitening
        row_sums, missed = np.empty(sample.rows), np.empty(sample.rows)
        misfit_precision: Any = np.float32 if _large_and_noisy(request.guide) else np.float64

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
            pilot=self,
            sample=sample,
            eigenvalues=np.minimum(eigenvalues, 1),
            coordinates=coordinates,
            basis=KernelBasis(
                self.kernel,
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


def _large_and_noisy(guide: LowRankSpectrum | None) -> bool:
    """Whether single precision will do for the Gram matrix that serves only the residual sum.

    Its rounding moves that sum by some 1e-8 of the target's, and it takes half the time.
    """
    if guide is None or guide.sample.rows < 50_000:
        return False
    least_rss = guide.residual_ss(np.ones((1, len(guide.eigenvalues))))[0]
    return bool(least_rss > 0.01 * guide.sample.total_ss)


class _GaussianCovariance:
    def diagonal(self, points: Floats) -> Floats:
        return np.ones(len(points))

    def between(self, points: Floats, centres: Floats) -> Floats:
        return kernel_matrix("gaussian", points, centres)


def kernel_variance(spectrum: Spectrum, k: int) -> Variance:
    """The fit's sampling variance, plus the squared bias to expect if its shrinkage is right.

    A component that is kept with share f is taken to hold a signal of f / (1 - f) times its
    noise, so it is off by f (1 - f) times that noise (Nychka, 1988).
    """
    share = spectrum.share(k)
    kept = leading(np.abs(share), 0.005 * np.abs(share).sum())
    gain, eigenvalues = spectrum.gain(k)[kept], spectrum.eigenvalues[kept]
    noise = _coordinate_covariance(spectrum, kept)
    bias = np.maximum(gain * (1 - share[kept]) / eigenvalues, 0) * np.diag(noise)
    covariance = gain[:, None] * noise * gain + np.diag(bias)
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-10
    return Variance(
        constant=float(np.delete(np.abs(share), kept).sum()) / spectrum.sample.rows,
        sign=1.0,
        factor=product(spectrum.transform[:, kept], np.linalg.cholesky(covariance)),
        trend=np.empty((spectrum.basis.size, 0)),
    )


def _coordinate_covariance(spectrum: Spectrum, components: Ints) -> Floats:
    rows = spectrum.audited_rows
    stands_for = np.full(spectrum.sample.rows, spectrum.sample.rows / len(rows))
    if isinstance(spectrum, LowRankSpectrum):
        # A sample misses rare outlying rows, and those are landmarks.
        rows = np.union1d(rows, spectrum.landmarks)
        stands_for[spectrum.landmarks] = 1.0
    factors = spectrum.metric * np.sqrt(stands_for / spectrum.sample.weights)
    vectors = spectrum.vectors_of(components)

    def moments(part: slice) -> tuple[Floats]:
        scaled = vectors(rows[part]) * factors[rows[part], None]
        return (scaled.T @ scaled,)

    return gram_blocks(moments, len(rows), spectrum.basis.size)[0]
