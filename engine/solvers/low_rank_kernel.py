"""A Gaussian kernel pilot on r landmarks."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.numerics.parallel import eigh, product
from engine.numerics.progress import Progress
from engine.pilots.kernel import KernelPilot
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.profiles import kernel_matrix
from engine.solvers.kernel_features import KernelFeatures
from engine.solvers.kernel_variance import kernel_variance
from engine.solvers.landmarks import SMALLEST_EIGENVALUE, choose_landmarks
from engine.solvers.spectrum import LowRankSpectrum, RankRequest
from engine.solvers.sweeps import sweeps_pay, swept_moments

# A new point whose row sum is under this share of the smallest training row's is remote. The
# landmarks' sums are unreliable there, so the nearest landmark answers. Found by trial.
REMOTE_SHARE = 0.02

# The progress at which the landmarks are chosen. These three are rough guesses at the time.
LANDMARKS_DONE = 0.1
# The progress after the first pass over the rows, which sums the features.
SUMS_DONE = 0.2
# The progress after the moments. Their eigendecomposition takes the rest.
MOMENTS_DONE = 0.95


def low_rank_kernel(
    pilot: KernelPilot, sample: Sample, request: RankRequest, progress: Progress
) -> LowRankSpectrum:
    """The spectrum of S = D F F' W, from the r x r matrix F'DWF. `Moments` defines the terms."""
    weights = sample.weights
    landmarks = choose_landmarks(
        sample, pilot.embedding, _GaussianCovariance(), request, progress.part(0, LANDMARKS_DONE)
    )
    features = KernelFeatures.of(pilot, sample, landmarks, progress.part(LANDMARKS_DONE, SUMS_DONE))
    progress = progress.part(SUMS_DONE, MOMENTS_DONE)
    swept = sweeps_pay(sample.rows, len(landmarks.rows))
    if swept:
        moments = swept_moments(features, landmarks.rows, request, progress)
    else:
        moments = features.moments(np.arange(sample.rows), np.ones(sample.rows), progress)

    eigenvalues, rotation = eigh(moments.symmetric)
    kept = eigenvalues > SMALLEST_EIGENVALUE  # the largest is about 1
    eigenvalues = eigenvalues[kept]
    rotation = rotation[:, kept]
    to_vectors = rotation / np.sqrt(eigenvalues)  # the eigenvectors are D F times this
    coordinates, projections = moments.cross @ to_vectors
    row_mass = weights / moments.row_sums
    return LowRankSpectrum(
        pilot=pilot,
        sample=sample,
        algorithm="sweeps" if swept else "landmarks",
        eigenvalues=np.minimum(eigenvalues, 1),
        coordinates=coordinates,
        basis=KernelBasis(
            kernel=pilot.kernel,
            centres=features.points[landmarks.rows],
            masses=landmarks.whitening @ features.feature_sums,
            least_total=REMOTE_SHARE * float(moments.row_sums.min()),
        ),
        transform=product(landmarks.whitening, to_vectors * eigenvalues),
        metric=weights * moments.row_sums,
        variance_rule=kernel_variance,
        landmarks=landmarks.rows,
        lost_trace=float(row_mass @ moments.missed),
        row_mass=row_mass,
        row_loss=row_mass * moments.missed,
        overlap=product(to_vectors.T, product(moments.squared, to_vectors)),
        projections=projections,
    )


class _GaussianCovariance:
    """The Gaussian kernel, in the form that `choose_landmarks` takes."""

    def diagonal(self, points: Floats) -> Floats:
        return np.ones(len(points))

    def between(self, points: Floats, centres: Floats) -> Floats:
        return kernel_matrix("gaussian", points, centres)
