"""A spline's decomposition as both of its solvers give it, and the penalty applied to it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.pilots.bandwidths import decreasing_root
from engine.pilots.basis import FactoredVariance
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import Radial, SplineBasis
from engine.solvers.spectrum import Spectrum, leading

# A monomial that the others explain to this relative size is taken as collinear with them.
COLLINEAR = 1e-7
# The trace reaches the number of components only at penalty 0, so it is asked to stay this far
# below. That matters where there are few distinct rows.
TRACE_MARGIN = 0.1
# A floor for 1 - l, which rounds to 0 under a very small penalty and is divided by.
LEAST_SHRINKAGE = 1e-16
# The components that together explain this share of the df are replaced by their mean variance.
# More makes the model smaller and its intervals quicker and rougher. Found by trial.
NEGLIGIBLE_DF_SHARE = 0.002


@dataclass(frozen=True)
class Components:
    """A spline's p polynomial and m radial components, which do not depend on the penalty.

    The basis lists its radial functions first, and then its M monomials.
    """

    basis: SplineBasis
    polynomial: Floats  # (M, p): monomials -> orthonormal polynomials, p <= M
    radial_eigenvalues: Floats  # (m,) eigenvalues e of the radial kernel beyond the polynomials
    radial: Floats  # (basis.size, m): basis -> e times each eigenvector
    coordinates: Floats  # (p + m,) of the centred target
    prior: Floats  # (basis.size, M): the kernel's variance is phi(0) + (basis prior) . monomials

    def smoothed(self, penalty: float) -> Floats:
        """(basis.size, p + m): basis -> the pilot applied to each eigenvector."""
        terms = self.polynomial.shape[1]
        transform = np.zeros((self.basis.size, terms + len(self.radial_eigenvalues)))
        transform[-len(self.polynomial) :, :terms] = self.polynomial
        np.divide(self.radial, self.radial_eigenvalues + penalty, out=transform[:, terms:])
        return transform


def orthonormal_polynomials(terms: Floats) -> Floats:
    """A matrix that makes the columns of `terms` orthonormal, leaving out collinear ones."""
    norms = np.linalg.norm(terms, axis=0)
    norms[norms == 0] = 1.0
    _, sizes, directions = np.linalg.svd(terms / norms, full_matrices=False)
    kept = sizes > COLLINEAR * sizes[0]
    polynomial: Floats = directions[kept].T / sizes[kept] / norms[:, None]
    return polynomial


def spectrum_fields(pilot: SplinePilot, components: Components, sample: Sample) -> dict[str, Any]:
    """Settles the penalty, and gives the fields that either kind of spectrum has."""
    radial_eigenvalues = components.radial_eigenvalues
    terms = components.polynomial.shape[1]
    # The trace is to be df times the polynomials, and they take 1 each.
    radial_df = (pilot.df - 1) * terms
    penalty = pilot.penalty or _penalty_for(radial_eigenvalues[radial_eigenvalues > 0], radial_df)
    return {
        "pilot": replace(pilot, penalty=penalty),
        "sample": sample,
        "eigenvalues": np.concatenate(
            [np.ones(terms), radial_eigenvalues / (radial_eigenvalues + penalty)]
        ),
        "coordinates": components.coordinates,
        "basis": components.basis,
        "transform": components.smoothed(penalty),
        "metric": sample.weights,
        "variance_rule": partial(_variance, pilot.radial, components.prior, components.polynomial),
    }


def _penalty_for(radial_eigenvalues: Floats, radial_df: float) -> float:
    """The root of sum e / (e + penalty) = radial_df."""
    if not len(radial_eigenvalues):
        return 1.0
    target = min(radial_df, len(radial_eigenvalues) - TRACE_MARGIN)

    def excess(log_penalty: float) -> float:
        trace = np.sum(radial_eigenvalues / (radial_eigenvalues + np.exp(log_penalty)))
        return float(trace) - target

    largest = radial_eigenvalues[0]
    return float(np.exp(decreasing_root(excess, np.log(largest))))


def _variance(
    radial: Radial, prior: Floats, polynomial: Floats, spectrum: Spectrum, k: int
) -> FactoredVariance:
    """Wahba's (1983) posterior variance, for the prior under which iteration k is the mean.

    That is the prior variance, k / penalty times the kernel's, less what each component
    explains. At a training row it equals the leverage, and it grows away from the data.
    """
    amplitude = k / (spectrum.penalty or 1.0)
    terms = polynomial.shape[1]
    eigenvalues = spectrum.eigenvalues[terms:]
    # A radial component explains this times the square of its smoothed eigenvector.
    explains = k / np.maximum(1 - eigenvalues, LEAST_SHRINKAGE) + spectrum.shortfall(k)[terms:]
    at_training_rows = explains * eigenvalues**2
    kept = leading(at_training_rows, NEGLIGIBLE_DF_SHARE * spectrum.df(k))
    dropped = float(np.delete(at_training_rows, kept).sum()) / spectrum.sample.rows
    trend = amplitude * prior
    # Each orthonormal polynomial is fitted unshrunk, so it adds its own square.
    trend[-len(polynomial) :] += polynomial @ polynomial.T
    return FactoredVariance(
        constant=amplitude * radial.at_zero - dropped,
        sign=-1.0,
        factor=spectrum.transform[:, terms + kept] * np.sqrt(explains[kept]),
        trend=trend,
    )
