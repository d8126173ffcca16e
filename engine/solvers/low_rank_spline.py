"""A spline on r landmarks, decomposed in one pass over the rows.

A spline's kernel is positive definite only beside its polynomials. Subtracting their
interpolant at a few anchor rows makes it positive definite outright and leaves the pilot
unchanged, so landmarks are chosen, and the loss is bounded, as for the Gaussian kernel.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.parallel import eigh, ordered_map, product, row_blocks
from engine.numerics.progress import Progress
from engine.pilots.embedding import Embedding
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import Radial, SplineBasis, monomials
from engine.solvers.landmarks import (
    SMALLEST_EIGENVALUE,
    Landmarks,
    choose_landmarks,
    gram_blocks,
    times_upper_triangular,
)
from engine.solvers.spectrum import LowRankSpectrum, RankRequest
from engine.solvers.spline_components import Components, orthonormal_polynomials, spectrum_fields


@dataclass(frozen=True)
class _AnchoredKernel:
    """The radial kernel less its polynomial interpolant at the anchors, in both arguments."""

    basis: SplineBasis  # about the anchors
    cardinal: Floats  # (M, p): monomials -> the polynomials that are 1 at one anchor only
    among: Floats  # (p, p)

    def sides(self, points: Floats) -> tuple[Floats, Floats]:
        """(a, b) such that the kernel at (x, y) is phi(x, y) - a(x).b(y) - b(x).a(y)."""
        cardinal = monomials(points, self.basis.order) @ self.cardinal
        radial = self.basis.radial.between(points, self.basis.centres)
        return cardinal, radial - cardinal @ self.among / 2

    def diagonal(self, points: Floats) -> Floats:
        return np.maximum(self.basis.radial.at_zero - 2 * row_dots(*self.sides(points)), 0)

    def between(self, points: Floats, centres: Floats) -> Floats:
        matrix = self.basis.radial.between(points, centres)
        matrix -= np.hstack(self.sides(points)) @ np.hstack(self.sides(centres)[::-1]).T
        return matrix


def low_rank_spline(
    pilot: SplinePilot, sample: Sample, request: RankRequest, progress: Progress
) -> LowRankSpectrum:
    components, landmarks, missed = _components(
        sample, pilot.embedding, pilot.radial, pilot.order, request, progress
    )
    shrunk = spectrum_fields(pilot, components, sample)
    row_mass = sample.weights / shrunk["pilot"].penalty
    return LowRankSpectrum(
        **shrunk,
        landmarks=landmarks.rows,
        row_mass=row_mass,
        row_loss=row_mass * missed,
        lost_trace=float(row_mass @ missed),
    )


def _components(
    sample: Sample,
    embedding: Embedding,
    radial: Radial,
    order: int,
    request: RankRequest,
    progress: Progress,
) -> tuple[Components, Landmarks, Floats]:
    """The components, all landmarks, and what they miss of each row's kernel diagonal."""
    polynomial, anchors = _polynomials_and_anchors(sample, embedding, order)
    anchor_points = embedding(sample.x[anchors])
    kernel = _AnchoredKernel(
        SplineBasis(radial, order, anchor_points),
        polynomial @ np.linalg.inv(monomials(anchor_points, order) @ polynomial),
        radial.between(anchor_points, anchor_points),
    )
    terms = len(anchors)
    beside_anchors = replace(request, most=max(request.most - terms, 1))
    landmarks = choose_landmarks(sample, embedding, kernel, beside_anchors, progress.part(0, 0.15))
    centres, whitening = embedding(sample.x[landmarks.rows]), landmarks.whitening
    missed = np.empty(sample.rows)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        points, root = embedding(sample.x[rows]), np.sqrt(sample.weights[rows])[:, None]
        features = times_upper_triangular(kernel.between(points, centres), whitening)
        missed[rows] = np.maximum(kernel.diagonal(points) - row_dots(features, features), 0)
        features *= root
        others = root * np.column_stack(
            [monomials(points, order) @ polynomial, sample.centred[rows]]
        )
        return features.T @ features, np.hstack([others.T @ features, others.T @ others])

    gram, cross = gram_blocks(moments, sample.rows, len(centres), progress.part(0.15, 0.9))
    trend, with_target = cross[:terms, : len(centres)], cross[terms, : len(centres)]
    polynomial_coordinates = cross[:terms, -1]
    noise = SMALLEST_EIGENVALUE * np.trace(gram)
    radial_eigenvalues, rotation = eigh(gram - trend.T @ trend)
    radial_eigenvalues, rotation = (
        radial_eigenvalues[radial_eigenvalues > noise],
        rotation[:, radial_eigenvalues > noise],
    )

    # The whitened features, less their polynomial trend, as combinations of the basis.
    cardinal, halved = kernel.sides(centres)
    correction = halved - cardinal @ kernel.among / 2
    removed = polynomial @ trend
    features = np.vstack(
        [whitening, -cardinal.T @ whitening, -kernel.cardinal @ correction.T @ whitening - removed]
    )
    prior = -2 * features @ removed.T
    prior[len(centres) : len(centres) + terms] -= 2 * kernel.cardinal.T
    prior[-len(polynomial) :] += (
        kernel.cardinal @ kernel.among @ kernel.cardinal.T - removed @ removed.T
    )
    radial_coordinates = (with_target - polynomial_coordinates @ trend) @ rotation
    components = Components(
        basis=SplineBasis(radial, order, np.vstack([centres, anchor_points])),
        polynomial=polynomial,
        radial_eigenvalues=radial_eigenvalues,
        radial=product(features, rotation * np.sqrt(radial_eigenvalues)),
        coordinates=np.concatenate(
            [polynomial_coordinates, radial_coordinates / radial_eigenvalues**0.5]
        ),
        prior=prior,
    )
    return components, replace(landmarks, rows=np.concatenate([landmarks.rows, anchors])), missed


def _polynomials_and_anchors(
    sample: Sample, embedding: Embedding, order: int
) -> tuple[Floats, Ints]:
    """Orthonormal polynomials on all rows, and one row for each that pins them down well."""

    def terms(rows: slice | Ints) -> Floats:
        return monomials(embedding(sample.x[rows]), order)

    def triangle(rows: slice) -> Floats:
        weighted = np.sqrt(sample.weights[rows])[:, None] * terms(rows)
        return np.asarray(np.linalg.qr(weighted, mode="r"))

    width = terms(slice(1)).shape[1]
    blocks = row_blocks(sample.rows, width, 20 * width)
    polynomial = orthonormal_polynomials(np.vstack(list(ordered_map(triangle, blocks))))

    def pivots(rows: Ints) -> Ints:
        chosen = qr((terms(rows) @ polynomial).T, mode="r", pivoting=True)[1]
        return rows[chosen[: polynomial.shape[1]]]

    finalists = ordered_map(lambda rows: pivots(np.arange(rows.start, rows.stop)), blocks)
    return polynomial, pivots(np.concatenate(list(finalists)))
