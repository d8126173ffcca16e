"""The engine's one idea: a pilot smoother, diagonalised.

With eigenvalues l, iteration k keeps the share f = 1 - (1 - l)^k of each component of the
target, and beta_k carries g = f / l of it. Criteria, search, cross-validation, intervals
and selection know a pilot through this class alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import MOST_ITERATIONS
from engine.numerics.arrays import Floats, Ints, row_dots, sample_rows
from engine.numerics.parallel import row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.base import Pilot
from engine.pilots.basis import Basis, Design, Variance
from engine.summary import Algorithm

DIAGNOSTIC_ROWS = 10_000
MOST_VARIANCE_COMPONENTS = 2500


def shares(eigenvalues: Floats, ks: Ints) -> Floats:
    """f = 1 - (1 - l)^k, as (K, m). Clipped, so that a diverging iteration stays finite."""
    exponents: Floats = np.multiply.outer(ks, np.log1p(-np.minimum(eigenvalues, 1 - 2**-53)))
    np.clip(exponents, -60, 100, out=exponents)
    return np.negative(np.expm1(exponents, out=exponents), out=exponents)


def gains(eigenvalues: Floats, ks: Ints) -> Floats:
    """g = f / l, as (K, m). Its limit at l = 0 is k."""
    flat = np.abs(eigenvalues) < 1e-100
    return np.where(flat, ks[:, None], shares(eigenvalues, ks) / np.where(flat, 1, eigenvalues))


class Leverages(NamedTuple):
    rows: Ints
    own: Floats  # the hat matrix's diagonal there
    ridge: Floats  # that of the ridge smoother of the same strength


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum(ABC):
    """m components of the pilot on n rows, largest first."""

    pilot: Pilot  # with all that the decomposition settled, such as the penalty
    sample: Sample
    eigenvalues: Floats  # (m,)
    coordinates: Floats  # (m,) of the centred target
    basis: Basis
    transform: Floats  # (basis.size, m): basis -> the pilot applied to each eigenvector
    metric: Floats  # (n,): the eigenvectors are orthonormal under these row weights
    variance_rule: Callable[["Spectrum", int], Variance]
    algorithm: Algorithm = "eigen"
    lost_trace: float = 0.0  # of S, to the landmarks

    def shares(self, ks: Ints) -> Floats:
        return shares(self.eigenvalues, ks)

    def share(self, k: int) -> Floats:
        share: Floats = self.shares(np.array([k]))[0]
        return share

    def gain(self, k: int) -> Floats:
        gain: Floats = gains(self.eigenvalues, np.array([k]))[0]
        return gain

    def shortfall(self, k: int) -> Floats:
        """(k - g) / l, by its series where the difference would cancel."""
        small = k * np.abs(self.eigenvalues) < 1e-5
        series = k * (k - 1.0) / 2 * (1 - (k - 2) * self.eigenvalues / 3)
        return np.where(small, series, (k - self.gain(k)) / np.where(small, 1, self.eigenvalues))

    def distribution(self) -> tuple[Floats, Floats]:
        """The pilot's eigenvalues, and how often each counts."""
        return self.eigenvalues, np.ones(len(self.eigenvalues))

    def dfs(self, ks: Ints, known_shares: Floats | None = None) -> Floats:
        """trace(I - (I - S)^k) = sum f, for each k"""
        return np.asarray((self.shares(ks) if known_shares is None else known_shares).sum(axis=1))

    def df(self, k: int) -> float:
        return float(self.dfs(np.array([k]))[0])

    def coefficients(self, k: int) -> Floats:
        """The centred fit at any point is the basis there times these."""
        return self.transform @ (self.gain(k) * self.coordinates)

    def design(self, x: Floats) -> Design:
        return self.basis.at(self.pilot.embedding(x))

    def variance(self, k: int) -> Variance:
        return self.variance_rule(self, k)

    def lost_df(self, k: int) -> float:
        """A bound on the df that an exact solve would add: k times the trace that S has lost."""
        return min(k * self.lost_trace, max(self.sample.rows - self.df(k), 0.0))

    def solver_error(self, k: int, noise: float) -> float:
        """The root mean square distance from the exact fit, were each lost df worth its noise."""
        return noise * float(np.sqrt(self.lost_df(k) / self.sample.rows))

    @property
    def rank(self) -> int | None:
        return None

    @property
    def most_iterations(self) -> int:
        """The largest k that the components can serve."""
        return MOST_ITERATIONS

    @abstractmethod
    def residual_ss(self, shares: Floats) -> Floats:
        """(K, m) -> (K,): the weighted residual sum of squares."""

    @abstractmethod
    def leverages(self, k: int) -> Leverages: ...

    @abstractmethod
    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class EigenSpectrum(Spectrum):
    """Components that are true eigenvectors."""

    def leverages(self, k: int) -> Leverages:
        """h_i = metric_i sum_j f_j v_ij^2"""
        strengths = k * np.maximum(self.eigenvalues, 0)
        shares = np.stack([self.share(k), strengths / (strengths + 1 - self.eigenvalues)])
        rows, sizes = self.diagnostic_rows, np.abs(shares).max(axis=0)
        # With little freedom left, 1 - leverage needs every component.
        negligible = 1e-3 * sizes.sum() if sizes.sum() < self.sample.rows / 4 else 0.0
        matter = leading(sizes, negligible, len(sizes))
        vectors, kept = self.vectors_of(matter), shares[:, matter].T
        blocks = row_blocks(len(rows), len(sizes), 256)
        sums = stack_blocks(lambda at: vectors(rows[at]) ** 2 @ kept, blocks)
        return Leverages(rows, *(self.metric[rows] * sums.T))

    @property
    @abstractmethod
    def diagnostic_rows(self) -> Ints:
        """The rows on which costly diagnostics are computed: all, or a fair sample."""

    @abstractmethod
    def vectors_of(self, components: Ints) -> Callable[[Ints], Floats]:
        """A function from training rows to these eigenvectors' entries there."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ExactSpectrum(EigenSpectrum):
    vectors: Floats  # (n, n)
    orthogonal: bool  # under the sample's weights, as a spline's eigenvectors are

    @property
    def diagnostic_rows(self) -> Ints:
        return np.arange(self.sample.rows)

    def residual_ss(self, shares: Floats) -> Floats:
        left = (1 - shares) * self.coordinates
        if self.orthogonal:
            return row_dots(left, left)
        residuals = left @ self.vectors.T
        squares: Floats = np.square(residuals, out=residuals)
        return squares @ self.sample.weights

    def vectors_of(self, components: Ints) -> Callable[[Ints], Floats]:
        return lambda rows: self.vectors[np.ix_(rows, components)]

    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        beta = self.vectors @ (self.gain(k) * self.coordinates)
        fitted = self.vectors @ (self.share(k) * self.coordinates)
        return beta + self.sample.mean, fitted + self.sample.mean


@dataclass(frozen=True, kw_only=True, eq=False)
class LowRankSpectrum(EigenSpectrum):
    """The leading components only. No eigenvector is held: rows are streamed when needed."""

    algorithm: Algorithm = "landmarks"
    landmarks: Ints  # rows of the sample
    row_mass: Floats  # (n,): what an error in each row's kernel diagonal costs the trace
    row_loss: Floats  # (n,): each row's part of the trace that the landmarks miss
    overlap: Floats | None = None  # (m, m) V'WV of the eigenvectors; None when it is I
    projections: Floats | None = None  # (m,) V'Wy; None when it is `coordinates`

    @property
    def rank(self) -> int:
        return len(self.landmarks)

    @cached_property
    def diagnostic_rows(self) -> Ints:
        return sample_rows(self.sample.rows, DIAGNOSTIC_ROWS)

    def residual_ss(self, shares: Floats) -> Floats:
        kept = shares * self.coordinates
        fitted_ss = row_dots(kept if self.overlap is None else kept @ self.overlap, kept)
        cross = kept @ (self.coordinates if self.projections is None else self.projections)
        return np.maximum(self.sample.total_ss - 2 * cross + fitted_ss, 0.0)

    def vectors_of(self, components: Ints) -> Callable[[Ints], Floats]:
        to_vectors = self.transform[:, components] / self.eigenvalues[components]
        return lambda rows: self.design(self.sample.x[rows]).times(to_vectors)

    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        # What lies outside the components has eigenvalue 0, so beta_k carries it k times.
        factors = np.column_stack([self.shortfall(k), self.gain(k)])
        coefficients = self.transform @ (factors * self.coordinates[:, None])
        taken_back, fitted = stack_blocks(
            lambda rows: self.basis.times(self.pilot.embedding(self.sample.x[rows]), coefficients)[
                0
            ],
            row_blocks(self.sample.rows, self.basis.size, 1000),
            progress,
        ).T
        return k * self.sample.centred - taken_back + self.sample.mean, fitted + self.sample.mean


@dataclass(frozen=True)
class RankRequest:
    most: int
    seed: int
    enough_trace: float = 0.0  # stop early once no more than this is lost
    previous: LowRankSpectrum | None = None  # an earlier try, which shows the rows served worst
    row_mass: Floats | None = None  # an estimate of `LowRankSpectrum.row_mass`

    @classmethod
    def after(
        cls, previous: LowRankSpectrum, most: int, seed: int, enough_trace: float = 0.0
    ) -> "RankRequest":
        return cls(most, seed, enough_trace, previous, previous.row_mass)


def leading(sizes: Floats, negligible: float, most: int = MOST_VARIANCE_COMPONENTS) -> Ints:
    """The components to keep, so that the sizes of the rest sum to at most `negligible`."""
    order = np.argsort(sizes)
    dropped = int(np.searchsorted(np.cumsum(sizes[order]), negligible))
    return np.sort(order[min(max(dropped, len(sizes) - most), len(sizes) - 1) :])
