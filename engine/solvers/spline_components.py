"""A spline's decomposition before any penalty is applied, as both of its solvers give it."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats
from engine.pilots.spline_basis import SplineBasis

# A monomial that the others explain to this relative size is taken as collinear with them.
COLLINEAR = 1e-7


@dataclass(frozen=True)
class Components:
    basis: SplineBasis
    polynomial: Floats  # (M, p): monomials -> orthonormal polynomials, p <= M
    strengths: Floats  # (m,) eigenvalues e of the radial kernel beyond the polynomials
    radial: Floats  # (basis.size, m): basis -> e times each eigenvector
    coordinates: Floats  # (p + m,) of the centred target
    prior: Floats  # (basis.size, M): the kernel's variance is phi(0) + (basis prior) . monomials

    def smoothed(self, penalty: float) -> Floats:
        """(basis.size, p + m): basis -> the pilot applied to each eigenvector."""
        terms = self.polynomial.shape[1]
        transform = np.zeros((self.basis.size, terms + len(self.strengths)))
        transform[-len(self.polynomial) :, :terms] = self.polynomial
        np.divide(self.radial, self.strengths + penalty, out=transform[:, terms:])
        return transform


def orthonormal_polynomials(terms: Floats) -> Floats:
    """A matrix that makes the columns of `terms` orthonormal, leaving out collinear ones."""
    norms = np.linalg.norm(terms, axis=0)
    norms[norms == 0] = 1.0
    _, sizes, directions = np.linalg.svd(terms / norms, full_matrices=False)
    kept = sizes > COLLINEAR * sizes[0]
    polynomial: Floats = directions[kept].T / sizes[kept] / norms[:, None]
    return polynomial
