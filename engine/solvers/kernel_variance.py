"""The variance of a kernel fit, from its spectrum."""

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import product
from engine.pilots.basis import FactoredVariance
from engine.solvers.landmarks import (
    gram_blocks,
)
from engine.solvers.spectrum import EigenSpectrum, LowRankSpectrum, Spectrum, leading


def kernel_variance(spectrum: Spectrum, k: int) -> FactoredVariance:
    """The fit's sampling variance, plus the squared bias to expect if its shrinkage is right.

    A component that is kept with share f is taken to hold a signal of f / (1 - f) times its
    noise, so it is off by f (1 - f) times that noise (Nychka, 1988).
    """
    assert isinstance(spectrum, EigenSpectrum)
    share = spectrum.share(k)
    kept = leading(np.abs(share), 0.005 * np.abs(share).sum())
    gain, eigenvalues = spectrum.gain(k)[kept], spectrum.eigenvalues[kept]
    noise = _coordinate_covariance(spectrum, kept)
    bias = np.maximum(gain * (1 - share[kept]) / eigenvalues, 0) * np.diag(noise)
    covariance = gain[:, None] * noise * gain + np.diag(bias)
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-10
    return FactoredVariance(
        constant=float(np.delete(np.abs(share), kept).sum()) / spectrum.sample.rows,
        sign=1.0,
        factor=product(spectrum.transform[:, kept], np.linalg.cholesky(covariance)),
        trend=np.empty((spectrum.basis.size, 0)),
    )


def _coordinate_covariance(spectrum: EigenSpectrum, components: Ints) -> Floats:
    """V' M W^-1 M V, with M the metric: the coordinates' covariance under unit noise."""
    rows = spectrum.diagnostic_rows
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
