"""Thin-plate, Duchon and Matérn pilots: a free polynomial plus a penalised radial part.

With e the eigenvalues of the radial kernel on the complement of the polynomials, the pilot
has eigenvalue 1 for each polynomial and e / (e + penalty) for the rest.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.numerics.parallel import eigh, row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.bandwidths import decreasing_root
from engine.pilots.base import RankRequest
from engine.pilots.basis import Variance
from engine.pilots.embedding import Embedding
from engine.pilots.spline_basis import Radial, SplineBasis, monomials
from engine.solvers.low_rank_spline import low_rank_components
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, Spectrum, leading
from engine.solvers.spline_components import Components, orthonormal_polynomials


@dataclass(frozen=True)
class SplinePilot:
    embedding: Embedding
    radial: Radial
    order: int
    df: float = 1.5  # as a multiple of the polynomial's; used while the penalty is None
    penalty: float | None = None
    bandwidths: dict[str, float] | None = None
    # A spline's spectrum has a long tail of components that are each barely kept. They add
    # up to many df but hardly move the fit, so it is enough to stay well clear of the rank.
    landmarks_per_df: float = 5.0

    def exact(self, sample: Sample) -> ExactSpectrum:
        components, vectors = self._exact_components(sample)
        return ExactSpectrum(**self._shrunk(components, sample), vectors=vectors, orthogonal=True)

    def low_rank(self, sample: Sample, request: RankRequest, progress: Progress) -> LowRankSpectrum:
        components, landmarks, missed = low_rank_components(
            sample, self.embedding, self.radial, self.order, request, progress
        )
        shrunk = self._shrunk(components, sample)
        row_mass = sample.weights / shrunk["pilot"].penalty
        return LowRankSpectrum(
            **shrunk, landmarks=landmarks.rows, row_mass=row_mass, row_loss=row_mass * missed
        )

    def _exact_components(self, sample: Sample) -> tuple[Components, Floats]:
        points, root = self.embedding(sample.x), np.sqrt(sample.weights)[:, None]
        weighted_terms = root * monomials(points, self.order)
        polynomial = orthonormal_polynomials(weighted_terms)
        span = weighted_terms @ polynomial
        terms = span.shape[1]
        matrix = stack_blocks(
            lambda rows: self.radial.between(points[rows], points) * root[rows] * root.T,
            row_blocks(sample.rows, sample.rows),
        )
        size = float(np.linalg.norm(matrix)) or 1.0
        crossed = matrix @ span
        inner = span.T @ crossed
        # Project the polynomials out, and give them the eigenvalue -size so that they sort last.
        half = crossed - span @ (inner - size * np.eye(terms)) / 2
        matrix -= np.hstack([half, span]) @ np.hstack([span, half]).T
        strengths, vectors = eigh(matrix)
        del matrix
        strengths, vectors = strengths[:-terms], vectors[:, :-terms]
        strengths[strengths < 1e-15 * size] = 0.0
        radial = np.vstack([root * vectors, -polynomial @ (crossed.T @ vectors)])
        radial[:, strengths == 0] = 0.0  # repeated rows: these functions vanish everywhere
        vectors = np.hstack([span, vectors])
        vectors /= root
        components = Components(
            basis=SplineBasis(self.radial, self.order, points),
            polynomial=polynomial,
            strengths=strengths,
            radial=radial,
            coordinates=(sample.weights * sample.centred) @ vectors,
            prior=np.vstack([-2 * root * span, polynomial @ inner]) @ polynomial.T,
        )
        return components, vectors

    def _shrunk(self, components: Components, sample: Sample) -> dict[str, Any]:
        """Settles the penalty, and gives the fields that either kind of spectrum has."""
        strengths, terms = components.strengths, components.polynomial.shape[1]
        penalty = self.penalty or _penalty_for(strengths[strengths > 0], (self.df - 1) * terms)
        return {
            "pilot": replace(self, penalty=penalty),
            "sample": sample,
            "eigenvalues": np.concatenate([np.ones(terms), strengths / (strengths + penalty)]),
            "coordinates": components.coordinates,
            "basis": components.basis,
            "transform": components.smoothed(penalty),
            "metric": sample.weights,
            "variance_rule": partial(_variance, components.prior, components.polynomial),
        }


def _penalty_for(strengths: Floats, radial_df: float) -> float:
    if not len(strengths):
        return 1.0
    target = min(radial_df, len(strengths) - 0.1)  # few distinct rows cap the trace

    def excess(log_penalty: float) -> float:
        return float(np.sum(strengths / (strengths + np.exp(log_penalty)))) - target

    return float(np.exp(decreasing_root(excess, np.log(strengths[0]))))


def _variance(prior: Floats, polynomial: Floats, spectrum: Spectrum, k: int) -> Variance:
    """Wahba's (1983) posterior variance, for the prior under which iteration k is the mean.

    That is the prior variance, k / penalty times the kernel's, less what each component
    explains. At a training row it equals the leverage, and it grows away from the data.
    """
    pilot = spectrum.pilot
    assert isinstance(pilot, SplinePilot)
    amplitude, terms = k / (pilot.penalty or 1.0), polynomial.shape[1]
    eigenvalues = spectrum.eigenvalues[terms:]
    explains = k / np.maximum(1 - eigenvalues, 1e-16) + spectrum.shortfall(k)[terms:]
    at_training_rows = explains * eigenvalues**2
    kept = leading(at_training_rows, 0.002 * spectrum.df(k))
    dropped = float(np.delete(at_training_rows, kept).sum()) / spectrum.sample.rows
    trend = amplitude * prior
    trend[-len(polynomial) :] += polynomial @ polynomial.T
    return Variance(
        constant=amplitude * pilot.radial.at_zero - dropped,
        sign=-1.0,
        factor=spectrum.transform[:, terms + kept] * np.sqrt(explains[kept]),
        trend=trend,
    )
