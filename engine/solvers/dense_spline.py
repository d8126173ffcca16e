"""A spline pilot's whole spectrum, by one n x n eigendecomposition."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.numerics.parallel import eigh, row_blocks, stack_blocks
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import SplineBasis, monomials
from engine.solvers.spectrum import ExactSpectrum
from engine.solvers.spline_components import Components, orthonormal_polynomials, spectrum_fields


def dense_spline(pilot: SplinePilot, sample: Sample) -> ExactSpectrum:
    components, vectors = _components(pilot, sample)
    return ExactSpectrum(
        **spectrum_fields(pilot, components, sample), vectors=vectors, orthogonal=True
    )


def _components(pilot: SplinePilot, sample: Sample) -> tuple[Components, Floats]:
    """F'EF = V diag(e) V', with F spanning the complement of the polynomials; and [T, FV]."""
    points, root = pilot.embedding(sample.x), np.sqrt(sample.weights)[:, None]
    weighted_terms = root * monomials(points, pilot.order)
    polynomial = orthonormal_polynomials(weighted_terms)
    span = weighted_terms @ polynomial
    terms = span.shape[1]
    matrix = stack_blocks(
        lambda rows: pilot.radial.between(points[rows], points) * root[rows] * root.T,
        row_blocks(sample.rows, sample.rows),
    )
    size = float(np.linalg.norm(matrix)) or 1.0
    crossed = matrix @ span
    inner = span.T @ crossed
    # Project the polynomials out, and give them the eigenvalue -size so that they sort last.
    half = crossed - span @ (inner - size * np.eye(terms)) / 2
    matrix -= np.hstack([half, span]) @ np.hstack([span, half]).T
    radial_eigenvalues, vectors = eigh(matrix)
    del matrix
    radial_eigenvalues, vectors = radial_eigenvalues[:-terms], vectors[:, :-terms]
    radial_eigenvalues[radial_eigenvalues < 1e-15 * size] = 0.0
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
