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
from engine.pilots.basis import Basis, Coordinates, Design, Variance
from engine.summary import Algorithm

# A low-rank fit's leverages and variance read at most so many rows, since each costs r^2.
DIAGNOSTIC_ROWS = 10_000
# A variance keeps at most so many components, which bounds a model's size and an interval's time.
MOST_VARIANCE_COMPONENTS = 2500

# The largest float below 1. Eigenvalues are held to it, so that log(1 - l) is finite.
BELOW_ONE = 1 - 2**-53
# (1 - l)^k is held above exp of this, where the share has long been 1 to the last bit.
LEAST_EXPONENT = -60
# It is held below exp of this, so that a diverging iteration can be squared without overflow.
MOST_EXPONENT = 100
# An eigenvalue smaller than this is taken as 0, and is not divided by.
ZERO_EIGENVALUE = 1e-100
# Below this k |l|, two terms of a series beat a difference that cancels.
SERIES_BOUND = 1e-5

# Leverages skip the components that together hold this share of the df, to save their time.
NEGLIGIBLE_LEVERAGE_SHARE = 1e-3
# With more df than this for each row, 1 - leverage is small and needs every component.
CROWDED_DF_PER_ROW = 0.25
# The least rows in a block of leverages. Smaller blocks multiply slowly. Found by trial.
LEVERAGE_BLOCK_ROWS = 256
# The same for a block of fitted values. Found by trial.
FITTED_BLOCK_ROWS = 1000


def shares(eigenvalues: Floats, ks: Ints) -> Floats:
    """f = 1 - (1 - l)^k, as (K, m) for K values of k and m eigenvalues.

    It is computed by logarithms, because k reaches millions while l reaches 1e-16.
    """
    exponents: Floats = np.multiply.outer(ks, np.log1p(-np.minimum(eigenvalues, BELOW_ONE)))
    np.clip(exponents, LEAST_EXPONENT, MOST_EXPONENT, out=exponents)
    return np.negative(np.expm1(exponents, out=exponents), out=exponents)


def gains(eigenvalues: Floats, ks: Ints) -> Floats:
    """g = f / l, as (K, m). Its limit at l = 0 is k."""
    zero = np.abs(eigenvalues) < ZERO_EIGENVALUE
    return np.where(zero, ks[:, None], shares(eigenvalues, ks) / np.where(zero, 1, eigenvalues))


class Leverages(NamedTuple):
    """How much each row's target weighs in its own fitted value, on some or all rows."""

    rows: Ints
    own: Floats  # the diagonal of iteration k's hat matrix, I - (I - S)^k
    ridge: Floats  # that of the ridge smoother which shrinks weak components as much


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum(ABC):
    """m components of the pilot on n rows, largest first.

    A component is an eigenvalue with its eigenvector. The basis is a set of functions that can be
    evaluated at any point, and `transform` expresses the smoothed eigenvectors in it.
    """

    pilot: Pilot  # with what the decomposition settled, such as the penalty. For solvers alone
    sample: Sample
    eigenvalues: Floats  # (m,)
    coordinates: Floats  # (m,) of the centred target
    basis: Basis
    transform: Floats  # (basis.size, m): basis -> the pilot applied to each eigenvector
    metric: Floats  # (n,): the eigenvectors are orthonormal under these row weights
    variance_rule: Callable[["Spectrum", int], Variance]  # (spectrum, k) -> the fit's variance
    # (spectrum, k) -> the noise's standard deviation. Without one, the residuals tell it.
    noise_rule: Callable[["Spectrum", int], float] | None = None
    algorithm: Algorithm = "eigen"
    steps: int = 0  # that Lanczos's process took, if the components came from it
    lost_trace: float = 0.0  # the part of S's trace that the landmarks miss

    @property
    def embedding(self) -> Coordinates:
        """The map from a row to the point at which the basis is evaluated."""
        return self.pilot.embedding

    @property
    def bandwidths(self) -> dict[str, float] | None:
        return self.pilot.bandwidths

    @property
    def penalty(self) -> float | None:
        return self.pilot.penalty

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
        small = k * np.abs(self.eigenvalues) < SERIES_BOUND
        series = k * (k - 1.0) / 2 * (1 - (k - 2) * self.eigenvalues / 3)
        return np.where(small, series, (k - self.gain(k)) / np.where(small, 1, self.eigenvalues))

    def distribution(self) -> tuple[Floats, Floats]:
        """The pilot's eigenvalues, and how often each counts."""
        return self.eigenvalues, np.ones(len(self.eigenvalues))

    def dfs(self, ks: Ints, known_shares: Floats | None = None) -> Floats:
        """trace(I - (I - S)^k) = sum f, for each k. `known_shares` saves computing f again."""
        kept = self.shares(ks) if known_shares is None else known_shares
        return np.asarray(kept.sum(axis=1))

    def df(self, k: int) -> float:
        return float(self.dfs(np.array([k]))[0])

    def coefficients(self, k: int) -> Floats:
        """The centred fit at any point is the basis there times these."""
        return self.transform @ (self.gain(k) * self.coordinates)

    def design(self, x: Floats) -> Design:
        """The basis at these rows."""
        return self.basis.at(self.embedding(x))

    def fits(self, x: Floats, coefficients: Floats) -> Floats:
        """(n, K): the fits at these rows, for (size, K) coefficients."""

        def evaluate(rows: slice) -> Floats:
            values, _ = self.basis.times(self.embedding(x[rows]), coefficients)
            return values

        blocks = row_blocks(len(x), self.basis.width, FITTED_BLOCK_ROWS)
        return stack_blocks(evaluate, blocks) + self.sample.mean

    def variance(self, k: int) -> Variance:
        return self.variance_rule(self, k)

    def noise(self, k: int) -> float | None:
        """The standard deviation that `variance` is in units of. None if the residuals tell."""
        return None if self.noise_rule is None else self.noise_rule(self, k)

    def lost_df(self, k: int) -> float:
        """A bound on the df that an exact solve would add: k times the trace that S has lost."""
        return min(k * self.lost_trace, max(self.sample.rows - self.df(k), 0.0))

    def solver_error(self, k: int, noise: float) -> float:
        """The root mean square distance from the exact fit, were each lost df worth its noise."""
        return noise * float(np.sqrt(self.lost_df(k) / self.sample.rows))

    @property
    def rank(self) -> int | None:
        """The number of landmarks, or None for an exact solve."""
        return None

    @property
    def most_iterations(self) -> int:
        """The largest k that the components can serve."""
        return MOST_ITERATIONS

    @abstractmethod
    def residual_ss(self, shares: Floats) -> Floats:
        """(K, m) -> (K,): the weighted residual sum of squares."""

    @abstractmethod
    def leverages(self, k: int) -> Leverages:
        """Those of iteration k, on all rows or on a fair sample of them."""

    @abstractmethod
    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        """beta_k and S beta_k at the training rows, each with the target's mean put back."""


@dataclass(frozen=True, kw_only=True, eq=False)
class EigenSpectrum(Spectrum):
    """Components that are true eigenvectors."""

    def leverages(self, k: int) -> Leverages:
        """h_i = metric_i sum_j f_j v_ij^2, for eigenvectors v_j that are kept with shares f_j."""
        strengths = k * np.maximum(self.eigenvalues, 0)
        ridge_share = strengths / (strengths + 1 - self.eigenvalues)
        both_shares = np.stack([self.share(k), ridge_share])

        sizes = np.abs(both_shares).max(axis=0)
        if sizes.sum() < CROWDED_DF_PER_ROW * self.sample.rows:
            negligible = NEGLIGIBLE_LEVERAGE_SHARE * sizes.sum()
        else:
            negligible = 0.0
        components = leading(sizes, negligible, most=len(sizes))
        vectors_at = self.vectors_of(components)
        kept_shares = both_shares[:, components].T

        rows = self.diagnostic_rows
        blocks = row_blocks(len(rows), len(sizes), LEVERAGE_BLOCK_ROWS)
        sums = stack_blocks(lambda block: vectors_at(rows[block]) ** 2 @ kept_shares, blocks)
        own, ridge = self.metric[rows] * sums.T
        return Leverages(rows=rows, own=own, ridge=ridge)

    @property
    @abstractmethod
    def diagnostic_rows(self) -> Ints:
        """The rows on which costly diagnostics are computed: all, or a fair sample."""

    @property
    def outlying_rows(self) -> Ints:
        """Rare rows that `diagnostic_rows` may miss, and that stand for no others."""
        return np.empty(0, np.int64)

    @abstractmethod
    def vectors_of(self, components: Ints) -> Callable[[Ints], Floats]:
        """A function from training rows to these eigenvectors' entries there."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ExactSpectrum(EigenSpectrum):
    """All n components, with their eigenvectors held in memory."""

    vectors: Floats  # (n, n)
    orthogonal: bool  # under the sample's weights: a spline's eigenvectors are, a kernel's are not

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

    @property
    def outlying_rows(self) -> Ints:
        return self.landmarks

    def residual_ss(self, shares: Floats) -> Floats:
        # |y - fit|^2 = |y|^2 - 2 y . fit + |fit|^2, which needs no pass over the rows.
        kept = shares * self.coordinates
        overlapped = kept if self.overlap is None else kept @ self.overlap
        fitted_ss = row_dots(overlapped, kept)
        projections = self.coordinates if self.projections is None else self.projections
        cross = kept @ projections
        return np.maximum(self.sample.total_ss - 2 * cross + fitted_ss, 0.0)

    def vectors_of(self, components: Ints) -> Callable[[Ints], Floats]:
        to_vectors = self.transform[:, components] / self.eigenvalues[components]
        return lambda rows: self.design(self.sample.x[rows]).times(to_vectors)

    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        # What lies outside the components has eigenvalue 0, so beta_k carries it k times. Thus
        # beta_k is k times the target, less k - g times each component.
        factors = np.column_stack([self.shortfall(k), self.gain(k)])
        coefficients = self.transform @ (factors * self.coordinates[:, None])

        def evaluate(rows: slice) -> Floats:
            values, _ = self.basis.times(self.embedding(self.sample.x[rows]), coefficients)
            return values

        blocks = row_blocks(self.sample.rows, self.basis.size, FITTED_BLOCK_ROWS)
        taken_back, fitted = stack_blocks(evaluate, blocks, progress).T
        beta = k * self.sample.centred - taken_back + self.sample.mean
        return beta, fitted + self.sample.mean


@dataclass(frozen=True)
class RankRequest:
    """How many landmarks a low-rank solver may choose, and what is known to guide its choice."""

    most: int
    seed: int
    enough_trace: float = 0.0  # stop early once no more than this is lost
    previous: LowRankSpectrum | None = None  # an earlier try, which shows the rows served worst


def leading(sizes: Floats, negligible: float, most: int = MOST_VARIANCE_COMPONENTS) -> Ints:
    """The components to keep, so that the sizes of the rest sum to at most `negligible`.

    Whatever that allows, at least one is kept, and no more than `most`.
    """
    smallest_first = np.argsort(sizes)
    dropped = int(np.searchsorted(np.cumsum(sizes[smallest_first]), negligible))
    dropped = max(dropped, len(sizes) - most)
    dropped = min(dropped, len(sizes) - 1)
    return np.sort(smallest_first[dropped:])
