"""A spline on r landmarks, decomposed in one pass over the rows.

A spline's kernel is positive definite only beside its polynomials. Subtracting their
interpolant at a few anchor rows makes it positive definite outright and leaves the pilot
unchanged, so landmarks are chosen, and the loss is bounded, as for the Gaussian kernel.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.parallel import eigh, ordered_map, product, row_blocks
from engine.numerics.progress import Progress
from engine.pilots.embedding import Embedding
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import SplineBasis, monomials
from engine.solvers.landmarks import (
    SMALLEST_EIGENVALUE,
    choose_landmarks,
    gram_blocks,
    times_upper_triangular,
)
from engine.solvers.spectrum import LowRankSpectrum, RankRequest
from engine.solvers.spline_components import Components, orthonormal_polynomials, spectrum_fields

# A block of rows is reduced to one row for each monomial. It has at least so many rows for each,
# so that the reduced blocks are small beside the table.
BLOCK_ROWS_PER_MONOMIAL = 20

# The progress at which the landmarks are chosen. A rough guess at their share of the time.
LANDMARKS_DONE = 0.15
# The progress after the pass over the rows. The eigendecomposition takes the rest.
MOMENTS_DONE = 0.9


@dataclass(frozen=True)
class _AnchoredKernel:
    """The radial kernel phi less its polynomial interpolant at p anchors, in both arguments."""

    basis: SplineBasis  # about the anchors
    cardinal: Floats  # (M, p): monomials -> the polynomials that are 1 at one anchor only
    among: Floats  # (p, p): phi among the anchors

    def sides(self, points: Floats) -> tuple[Floats, Floats]:
        """(a, b) such that the kernel at (x, y) is phi(x, y) - a(x).b(y) - b(x).a(y)."""
        cardinal = monomials(points, self.basis.order) @ self.cardinal
        radial = self.basis.radial.between(points, self.basis.centres)
        return cardinal, radial - cardinal @ self.among / 2

    def diagonal(self, points: Floats) -> Floats:
        return np.maximum(self.basis.radial.at_zero - 2 * row_dots(*self.sides(points)), 0)

    def between(self, points: Floats, centres: Floats) -> Floats:
        matrix = self.basis.radial.between(points, centres)
        # [a(x), b(x)] . [b(y), a(y)] gives both corrections in one product.
        matrix -= np.hstack(self.sides(points)) @ np.hstack(self.sides(centres)[::-1]).T
        return matrix


class _Moments(NamedTuple):
    """Sums over all rows, of the r landmarks' features F and the p orthonormal polynomials T.

    W holds the weights, and y is the centred target.
    """

    gram: Floats  # (r, r) F'WF
    trend: Floats  # (p, r) T'WF
    feature_target: Floats  # (r,) F'Wy
    polynomial_target: Floats  # (p,) T'Wy
    missed: Floats  # (n,) what the landmarks miss of each row's kernel diagonal


def low_rank_spline(
    pilot: SplinePilot, sample: Sample, request: RankRequest, progress: Progress
) -> LowRankSpectrum:
    """The spectrum, with the penalty settled if the pilot left it open."""
    components, landmark_rows, missed = _components(pilot, sample, request, progress)
    fields = spectrum_fields(pilot, components, sample)
    row_mass = sample.weights / fields["pilot"].penalty
    return LowRankSpectrum(
        **fields,
        landmarks=landmark_rows,
        row_mass=row_mass,
        row_loss=row_mass * missed,
        lost_trace=float(row_mass @ missed),
    )


def _components(
    pilot: SplinePilot, sample: Sample, request: RankRequest, progress: Progress
) -> tuple[Components, Ints, Floats]:
    """The components, the rows of landmarks and anchors, and what they miss of each diagonal."""
    embedding = pilot.embedding
    polynomial, anchors = _polynomials_and_anchors(sample, embedding, pilot.order)
    anchor_points = embedding(sample.x[anchors])
    kernel = _AnchoredKernel(
        basis=SplineBasis(pilot.radial, pilot.order, anchor_points),
        cardinal=polynomial @ np.linalg.inv(monomials(anchor_points, pilot.order) @ polynomial),
        among=pilot.radial.between(anchor_points, anchor_points),
    )
    # The anchors count towards the rank.
    beside_anchors = replace(request, most=max(request.most - len(anchors), 1))
    landmarks = choose_landmarks(
        sample, embedding, kernel, beside_anchors, progress.part(0, LANDMARKS_DONE)
    )
    centres = embedding(sample.x[landmarks.rows])
    moments = _moments(
        pilot,
        sample,
        kernel=kernel,
        polynomial=polynomial,
        centres=centres,
        whitening=landmarks.whitening,
        progress=progress.part(LANDMARKS_DONE, MOMENTS_DONE),
    )

    # The radial components are those of F - T trend: the features, less their polynomial trend.
    trend = moments.trend
    radial_eigenvalues, rotation = eigh(moments.gram - trend.T @ trend)
    kept = radial_eigenvalues > SMALLEST_EIGENVALUE * np.trace(moments.gram)
    radial_eigenvalues = radial_eigenvalues[kept]
    rotation = rotation[:, kept]
    detrended_target = moments.feature_target - moments.polynomial_target @ trend
    radial_coordinates = detrended_target @ rotation / radial_eigenvalues**0.5

    removed = polynomial @ trend
    features = _features_in_basis(kernel, centres, whitening=landmarks.whitening, removed=removed)
    prior = _prior(kernel, features=features, removed=removed)
    components = Components(
        basis=SplineBasis(pilot.radial, pilot.order, np.vstack([centres, anchor_points])),
        polynomial=polynomial,
        radial_eigenvalues=radial_eigenvalues,
        radial=product(features, rotation * np.sqrt(radial_eigenvalues)),
        coordinates=np.concatenate([moments.polynomial_target, radial_coordinates]),
        prior=prior,
    )
    return components, np.concatenate([landmarks.rows, anchors]), moments.missed


def _moments(
    pilot: SplinePilot,
    sample: Sample,
    *,
    kernel: _AnchoredKernel,
    polynomial: Floats,
    centres: Floats,
    whitening: Floats,
    progress: Progress,
) -> _Moments:
    """The one pass over all rows, for the features F = kernel(rows, centres) whitening."""
    missed = np.empty(sample.rows)

    def block(rows: slice) -> tuple[Floats, Floats]:
        """This block's part of F'WF and of [T, y]' W [F, T, y]. Fills in `missed`."""
        points = pilot.embedding(sample.x[rows])
        root = np.sqrt(sample.weights[rows])[:, None]
        features = times_upper_triangular(kernel.between(points, centres), whitening)
        missed[rows] = np.maximum(kernel.diagonal(points) - row_dots(features, features), 0)
        features *= root
        polynomials = monomials(points, pilot.order) @ polynomial
        others = root * np.column_stack([polynomials, sample.centred[rows]])
        return features.T @ features, np.hstack([others.T @ features, others.T @ others])

    rank = len(centres)
    terms = polynomial.shape[1]
    gram, cross = gram_blocks(block, sample.rows, rank, progress)
    return _Moments(
        gram=gram,
        trend=cross[:terms, :rank],
        feature_target=cross[terms, :rank],
        polynomial_target=cross[:terms, -1],
        missed=missed,
    )


def _features_in_basis(
    kernel: _AnchoredKernel, centres: Floats, *, whitening: Floats, removed: Floats
) -> Floats:
    """(r + p + M, r): the features less their trend, as combinations of the spline's basis.

    That basis is phi about the landmarks, phi about the anchors, and the monomials. `removed`
    is (M, r), and holds each feature's trend as a combination of the monomials.
    """
    cardinal, halved = kernel.sides(centres)
    # What the interpolant at the anchors leaves of phi(centre, anchor).
    correction = halved - cardinal @ kernel.among / 2
    for_anchors = -cardinal.T @ whitening
    for_monomials = -kernel.cardinal @ correction.T @ whitening - removed
    return np.vstack([whitening, for_anchors, for_monomials])


def _prior(kernel: _AnchoredKernel, *, features: Floats, removed: Floats) -> Floats:
    """`Components.prior`: how anchoring and detrending change the kernel's variance from phi(0)."""
    monomial_count, rank = removed.shape
    anchors = slice(rank, rank + len(kernel.among))
    prior = -2 * features @ removed.T
    prior[anchors] -= 2 * kernel.cardinal.T
    prior[-monomial_count:] += (
        kernel.cardinal @ kernel.among @ kernel.cardinal.T - removed @ removed.T
    )
    return prior


def _polynomials_and_anchors(
    sample: Sample, embedding: Embedding, order: int
) -> tuple[Floats, Ints]:
    """Polynomials that are orthonormal on all rows, as (M, p), and p anchors that pin them down.

    Both are found block by block, and then from the blocks' results, so no n x M matrix is held.
    """

    def terms(rows: slice | Ints) -> Floats:
        return monomials(embedding(sample.x[rows]), order)

    def triangle(rows: slice) -> Floats:
        weighted = np.sqrt(sample.weights[rows])[:, None] * terms(rows)
        return np.asarray(np.linalg.qr(weighted, mode="r"))

    width = terms(slice(1)).shape[1]
    blocks = row_blocks(sample.rows, width, BLOCK_ROWS_PER_MONOMIAL * width)
    polynomial = orthonormal_polynomials(np.vstack(list(ordered_map(triangle, blocks))))

    def pivots(rows: Ints) -> Ints:
        """The p of these rows at which the polynomials are furthest from collinear."""
        _, best_first = qr((terms(rows) @ polynomial).T, mode="r", pivoting=True)
        return rows[best_first[: polynomial.shape[1]]]

    finalists = ordered_map(lambda rows: pivots(np.arange(rows.start, rows.stop)), blocks)
    return polynomial, pivots(np.concatenate(list(finalists)))
