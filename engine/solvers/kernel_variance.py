"""The variance of a kernel fit, from its spectrum."""

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import product
from engine.pilots.basis import FactoredVariance
from engine.solvers.landmarks import gram_blocks
from engine.solvers.spectrum import EigenSpectrum, Spectrum, leading

# The components that together hold this share of the df are replaced by their mean variance.
# More makes the model smaller and its intervals quicker and rougher. Found by trial.
NEGLIGIBLE_DF_SHARE = 0.005
# The relative lift of a diagonal, so that rounding cannot break a Cholesky factorisation.
JITTER = 1e-10


def kernel_variance(spectrum: Spectrum, k: int) -> FactoredVariance:
    """The fit's sampling variance, plus the squared bias to expect if its shrinkage is right.

    A component that is kept with share f is taken to hold a signal of f / (1 - f) times its
    noise, so it is off by f (1 - f) times that noise (Nychka, 1988).
    """
    assert isinstance(spectrum, EigenSpectrum)
    share = spectrum.share(k)
    kept = leading(np.abs(share), NEGLIGIBLE_DF_SHARE * np.abs(share).sum())
    gain = spectrum.gain(k)[kept]
    eigenvalues = spectrum.eigenvalues[kept]
    noise = _coordinate_covariance(spectrum, kept)
    # The transform carries a factor l, so f (1 - f) appears here divided by l^2.
    bias = np.maximum(gain * (1 - share[kept]) / eigenvalues, 0) * np.diag(noise)
    covariance = gain[:, None] * noise * gain + np.diag(bias)
    covariance[np.diag_indices_from(covariance)] *= 1 + JITTER
    return FactoredVariance(
        constant=float(np.delete(np.abs(share), kept).sum()) / spectrum.sample.rows,
        sign=1.0,
        factor=product(spectrum.transform[:, kept], np.linalg.cholesky(covariance)),
        trend=np.empty((spectrum.basis.size, 0)),
    )


def _coordinate_covariance(spectrum: EigenSpectrum, components: Ints) -> Floats:
    """The covariance of the target's coordinates under unit noise.

    It is V' M W^-1 M V, with V the eigenvectors, M the metric and W the weights.
    """
    rows = spectrum.diagnostic_rows
    stands_for = np.full(spectrum.sample.rows, spectrum.sample.rows / len(rows))
    rows = np.union1d(rows, spectrum.outlying_rows)
    stands_for[spectrum.outlying_rows] = 1.0
    factors = spectrum.metric * np.sqrt(stands_for / spectrum.sample.weights)
    vectors_at = spectrum.vectors_of(components)

    def moments(part: slice) -> tuple[Floats]:
        scaled = vectors_at(rows[part]) * factors[rows[part], None]
        return (scaled.T @ scaled,)

    (covariance,) = gram_blocks(moments, len(rows), spectrum.basis.size)
    return covariance
