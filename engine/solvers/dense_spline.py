"""A spline pilot's whole spectrum, by one n x n eigendecomposition."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.numerics.parallel import eigh, row_blocks, stack_blocks
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import SplineBasis, monomials
from engine.solvers.spectrum import ExactSpectrum
from engine.solvers.spline_components import Components, orthonormal_polynomials, spectrum_fields

# An eigenvalue below this share of the matrix's norm is rounding error, and is taken as 0.
ROUNDING_SHARE = 1e-15


def dense_spline(pilot: SplinePilot, sample: Sample) -> ExactSpectrum:
    """The spectrum, with the penalty settled if the pilot left it open."""
    components, vectors = _components(pilot, sample)
    return ExactSpectrum(
        **spectrum_fields(pilot, components, sample), vectors=vectors, orthogonal=True
    )


def _components(pilot: SplinePilot, sample: Sample) -> tuple[Components, Floats]:
    """The components, and their (n, n) eigenvectors [T, FV].

    E is the radial kernel among the rows. The columns of T are orthonormal polynomials, and those
    of F span their complement. The decomposition is F'EF = V diag(e) V'.
    """
    points = pilot.embedding(sample.x)
    root = np.sqrt(sample.weights)[:, None]
    weighted_terms = root * monomials(points, pilot.order)
    polynomial = orthonormal_polynomials(weighted_terms)
    span = weighted_terms @ polynomial  # T
    terms = span.shape[1]
    matrix = stack_blocks(
        lambda rows: pilot.radial.between(points[rows], points) * root[rows] * root.T,
        row_blocks(sample.rows, sample.rows),
    )
    norm = float(np.linalg.norm(matrix)) or 1.0
    crossed = matrix @ span  # ET
    inner = span.T @ crossed  # T'ET

    # F is never formed. One symmetric update projects the polynomials out of E, and gives them
    # the eigenvalue -norm, so that they sort last and can be cut off.
    half = crossed - span @ (inner - norm * np.eye(terms)) / 2
    matrix -= np.hstack([half, span]) @ np.hstack([span, half]).T
    radial_eigenvalues, vectors = eigh(matrix)
    del matrix
    radial_eigenvalues = radial_eigenvalues[:-terms]
    vectors = vectors[:, :-terms]
    radial_eigenvalues[radial_eigenvalues < ROUNDING_SHARE * norm] = 0.0

    # For an eigenvector v, e v = E v - T T'E v: radial functions, less a polynomial.
    radial = np.vstack([root * vectors, -polynomial @ (crossed.T @ vectors)])
    radial[:, radial_eigenvalues == 0] = 0.0  # repeated rows: these functions vanish everywhere
    vectors = np.hstack([span, vectors])
    vectors /= root
    components = Components(
        basis=SplineBasis(pilot.radial, pilot.order, points),
        polynomial=polynomial,
        radial_eigenvalues=radial_eigenvalues,
        radial=radial,
        coordinates=(sample.weights * sample.centred) @ vectors,
        prior=np.vstack([-2 * root * span, polynomial @ inner]) @ polynomial.T,
    )
    return components, vectors
