"""A small spectrum that serves every k, from products with S alone.

Lanczos's process builds an orthonormal basis of v, S v, S^2 v, ..., in which S is tridiagonal.
The eigenpairs of that small matrix are called Ritz values and Ritz vectors. With the target for
v, they reproduce any polynomial in S of low degree times the target, and beta_k is one.

The same process from probes, which are vectors of random signs, gives the distribution of S's
eigenvalues, and so the df (Golub and Meurant, 2010).
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, row_dots, sample_rows
from engine.numerics.progress import Progress
from engine.pilots.basis import Variance
from engine.pilots.cell_basis import CellBasis
from engine.solvers.spectrum import Leverages, Spectrum, shares

# A new direction this small is rounding error, so its run has found all that there is.
EXHAUSTED = 1e-9
# J steps serve k up to J^2 over this, with an error of about exp(-8). More costs more steps.
ERROR_EXPONENT = 8
# The rows whose leverages are estimated. Each costs one evaluation of the variance.
LEVERAGE_ROWS = 1000
# Leverages are kept this far inside (0, 1), where a power can still move them.
LEVERAGE_MARGIN = 1e-12
# Their mean is kept further inside, so that some power reaches it.
MEAN_LEVERAGE_MARGIN = 1e-9
# The log of that power is sought within plus or minus this. It only needs to be wide.
LOG_POWER_BOUND = 40
# The rows on which cells are compared. Only those in an overlap count, so many are needed.
COMPARED_ROWS = 4000
# With a smaller share of them in overlaps, the comparison says too little. Found by trial.
LEAST_OVERLAP = 0.05

# The target's column among the runs. The probes follow it.
_TARGET = 0


def steps_for(k: int) -> int:
    """The steps that serve iteration k.

    J steps follow (1 - l)^k to about exp(-J^2 / k), and exactly for k below J.
    """
    return min(k + 1, int(np.ceil(np.sqrt(ERROR_EXPONENT * k))))


class Lanczos:
    """Runs the process from the target and from the probes at once, one column for each.

    `smooth` applies S to the columns of a matrix. S is symmetric only under the rows' weights W,
    so the process works on W^(1/2) S W^(-1/2).
    """

    def __init__(
        self, smooth: Callable[[Floats], Floats], sample: Sample, probes: int, seed: int
    ) -> None:
        self._smooth = smooth
        self._root = np.sqrt(sample.weights)[:, None]
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (sample.rows, probes))
        start = np.column_stack([self._root[:, 0] * sample.centred, signs])
        self._norms = np.linalg.norm(start, axis=0)
        self._current = start / np.where(self._norms > 0, self._norms, 1)
        self._previous = np.zeros(start.shape)
        # For each step, one entry of every run's tridiagonal matrix.
        self._diagonals: list[Floats] = []
        self._off_diagonals = [np.zeros(1 + probes)]
        # Only the target's basis is kept. The probes need no more than their matrices.
        self._target_basis: list[Floats] = []

    @property
    def steps(self) -> int:
        return len(self._diagonals)

    def run_to(self, steps: int, progress: Progress) -> None:
        """Goes on until so many steps have been taken in all."""
        while self.steps < steps:
            self._step()
            progress(self.steps / steps)

    def _step(self) -> None:
        current = self._current
        self._target_basis.append(current[:, _TARGET].copy())
        new = (
            self._root * self._smooth(current / self._root)
            - self._off_diagonals[-1] * self._previous
        )
        self._diagonals.append(np.einsum("nk,nk->k", current, new))
        new -= self._diagonals[-1] * current
        # Rounding lets earlier directions creep back in, so the target's run removes them again.
        earlier = np.array(self._target_basis)
        new[:, _TARGET] -= (earlier @ new[:, _TARGET]) @ earlier
        # An exhausted run goes on as zeros.
        norms = np.linalg.norm(new, axis=0)
        live = norms > EXHAUSTED
        self._off_diagonals.append(np.where(live, norms, 0.0))
        self._previous = current
        self._current = new * np.where(live, 1 / np.maximum(norms, EXHAUSTED), 0.0)

    def _ritz(self, column: int) -> tuple[Floats, Floats]:
        """The eigenvalues of one run's tridiagonal matrix, largest first, and its eigenvectors."""
        diagonal = np.array(self._diagonals)[:, column]
        off_diagonal = np.array(self._off_diagonals)[1:-1, column]
        size = 1 + int(np.count_nonzero(off_diagonal))  # the steps before it was exhausted
        values, rotation = eigh_tridiagonal(diagonal[:size], off_diagonal[: size - 1])
        return np.clip(values[::-1], 0, 1), np.asarray(rotation[:, ::-1], float)

    def of_target(self) -> tuple[Floats, Floats, Floats]:
        """The Ritz values, the target's coordinates, and the Ritz vectors as (n, J)."""
        values, rotation = self._ritz(_TARGET)
        vectors = np.array(self._target_basis[: len(values)]).T @ rotation / self._root
        # A run starts at its first basis vector, so the first row holds that start's coordinates.
        coordinates = self._norms[_TARGET] * rotation[0]
        return values, coordinates, vectors

    def distribution(self) -> tuple[Floats, Floats]:
        """Nodes and counts, such that trace f(S) is about sum counts f(nodes).

        For a probe z, z' f(S) z estimates that trace. The probes' estimates are averaged.
        """
        runs = [self._ritz(column) for column in range(_TARGET + 1, len(self._norms))]
        nodes = np.concatenate([values for values, _ in runs])
        squared_coordinates = np.concatenate([rotation[0] ** 2 for _, rotation in runs])
        rows = len(self._root)
        return nodes, squared_coordinates * rows / len(runs)


@dataclass(frozen=True, kw_only=True, eq=False)
class KrylovSpectrum(Spectrum):
    """A spectrum of J Ritz pairs in place of eigenpairs.

    They hold the whole target, but not the whole trace, so the df come from the probes.
    """

    vectors: Floats  # (n, J) the Ritz vectors
    smoothed: Floats  # (n, J) S times each
    nodes: Floats  # the probes' Ritz values
    counts: Floats  # how many of S's eigenvalues each node stands for
    landmark_count: int  # 0 when there is one cell, which is exact
    _variances: dict[int, Variance] = field(default_factory=dict)

    @property
    def rank(self) -> int | None:
        return self.landmark_count or None

    @property
    def most_iterations(self) -> int:
        """The inverse of `steps_for`."""
        return max(self.steps - 1, self.steps**2 // ERROR_EXPONENT)

    def distribution(self) -> tuple[Floats, Floats]:
        return self.nodes, self.counts

    def dfs(self, ks: Ints, known_shares: Floats | None = None) -> Floats:
        return shares(self.nodes, ks) @ self.counts

    def residual_ss(self, shares: Floats) -> Floats:
        left = (1 - shares) * self.coordinates
        return row_dots(left, left)

    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        carried = self.gain(k) * self.coordinates
        beta = self.vectors @ carried + self.sample.mean
        fitted = self.smoothed @ carried + self.sample.mean
        return beta, fitted

    def variance(self, k: int) -> Variance:
        # It takes a pass over the rows, and both the leverages and the intervals ask for it.
        if k not in self._variances:
            self._variances[k] = super().variance(k)
        return self._variances[k]

    def leverages(self, k: int) -> Leverages:
        """Estimates, since Ritz vectors do not give the hat matrix's diagonal.

        The posterior variance gives the ridge smoother's leverages. The iteration's own are taken
        as 1 - (1 - ridge)^p, with the power p that makes their mean df / n.
        """
        rows = sample_rows(self.sample.rows, LEVERAGE_ROWS)
        points = self.embedding(self.sample.x[rows])
        variances = self.variance(k).at(points, self.basis.at(points))
        ridge = np.clip(self.sample.weights[rows] * variances, LEVERAGE_MARGIN, 1 - LEVERAGE_MARGIN)
        mean = self.df(k) / self.sample.rows
        mean = np.clip(mean, MEAN_LEVERAGE_MARGIN, 1 - MEAN_LEVERAGE_MARGIN)

        def excess(log_power: float) -> float:
            return float(np.mean(1 - (1 - ridge) ** np.exp(log_power)) - mean)

        power = np.exp(brentq(excess, -LOG_POWER_BOUND, LOG_POWER_BOUND))
        return Leverages(rows=rows, own=1 - (1 - ridge) ** power, ridge=ridge)

    def solver_error(self, k: int, noise: float) -> float:
        """How far the cells disagree where they overlap, which is where they are served worst."""
        if not self.landmark_count:
            return 0.0
        assert isinstance(self.basis, CellBasis)
        rows = sample_rows(self.sample.rows, COMPARED_ROWS)
        design = self.basis.at(self.embedding(self.sample.x[rows]))
        # For each row, the sums over its cells of the fit to the powers 0, 1 and 2.
        powers = np.arange(3)[:, None]
        moments = np.zeros((len(powers), len(rows)))
        for membership, values in design.by_cell(self.coefficients(k)):
            moments[:, membership.rows] += values**powers
        cells_at_row, _, _ = moments
        count, total, squares = moments[:, cells_at_row > 1]
        # Cells that are split between a category's levels do not overlap.
        if len(count) < LEAST_OVERLAP * len(rows):
            return super().solver_error(k, noise)
        variances = np.abs(squares - total**2 / count) / (count - 1)
        return float(np.sqrt(np.mean(variances)))
