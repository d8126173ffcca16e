"""A small spectrum that serves every k, from products with S alone.

Lanczos's process, started at the target, gives Ritz values and coordinates that reproduce any
polynomial in S of low degree, as beta_k is. The same from random sign vectors gives the
eigenvalues' distribution, and so the df (Golub and Meurant, 2010).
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

EXHAUSTED = 1e-9  # a new direction this small is rounding error
LEVERAGE_ROWS = 1000
LEAST_OVERLAP = 0.05  # of the rows


def steps_for(k: int) -> int:
    """J steps follow (1 - l)^k to about exp(-J^2 / k), and exactly for k below J."""
    return min(k + 1, int(np.ceil(np.sqrt(8 * k))))


class Lanczos:
    """Runs from the target and from the probes at once, under the rows' weights."""

    def __init__(
        self, smooth: Callable[[Floats], Floats], sample: Sample, probes: int, seed: int
    ) -> None:
        self._smooth, self._root = smooth, np.sqrt(sample.weights)[:, None]
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (sample.rows, probes))
        start = np.column_stack([self._root[:, 0] * sample.centred, signs])
        self._norms = np.linalg.norm(start, axis=0)
        self._current = start / np.where(self._norms > 0, self._norms, 1)
        self._previous = np.zeros(start.shape)
        self._diagonals: list[Floats] = []
        self._off_diagonals = [np.zeros(1 + probes)]
        self._vectors: list[Floats] = []

    @property
    def steps(self) -> int:
        return len(self._diagonals)

    def run_to(self, steps: int, progress: Progress) -> None:
        while self.steps < steps:
            current = self._current
            self._vectors.append(current[:, 0].copy())
            new = (
                self._root * self._smooth(current / self._root)
                - self._off_diagonals[-1] * self._previous
            )
            self._diagonals.append(np.einsum("nk,nk->k", current, new))
            new -= self._diagonals[-1] * current
            earlier = np.array(self._vectors)
            new[:, 0] -= (earlier @ new[:, 0]) @ earlier
            norms = np.linalg.norm(new, axis=0)
            live = norms > EXHAUSTED
            self._off_diagonals.append(norms * live)
            self._previous, self._current = current, new * (live / np.maximum(norms, EXHAUSTED))
            progress(self.steps / steps)

    def _ritz(self, column: int) -> tuple[Floats, Floats]:
        diagonal, off = (
            np.array(self._diagonals)[:, column],
            np.array(self._off_diagonals)[1:-1, column],
        )
        size = 1 + int(np.count_nonzero(off))
        values, rotation = eigh_tridiagonal(diagonal[:size], off[: size - 1])
        return np.clip(values[::-1], 0, 1), np.asarray(rotation[:, ::-1], float)

    def of_target(self) -> tuple[Floats, Floats, Floats]:
        """The Ritz values, the target's coordinates, and the Ritz vectors as (n, J)."""
        values, rotation = self._ritz(0)
        vectors = np.array(self._vectors[: len(values)]).T @ rotation / self._root
        return values, self._norms[0] * rotation[0], vectors

    def distribution(self) -> tuple[Floats, Floats]:
        """Nodes and counts, such that trace f(S) is about sum counts f(nodes)."""
        found = [self._ritz(column) for column in range(1, len(self._norms))]
        counts = np.concatenate([rotation[0] ** 2 for _, rotation in found])
        return np.concatenate([values for values, _ in found]), counts * len(self._root) / len(
            found
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class KrylovSpectrum(Spectrum):
    """Ritz pairs in place of eigenpairs. They hold the whole target, but not the whole trace."""

    vectors: Floats  # (n, J)
    smoothed: Floats  # (n, J) S times each
    nodes: Floats
    counts: Floats
    steps: int
    landmarks: int  # 0 when there is one cell, which is exact
    _variances: dict[int, Variance] = field(default_factory=dict)

    @property
    def rank(self) -> int | None:
        return self.landmarks or None

    @property
    def most_iterations(self) -> int:
        return max(self.steps - 1, self.steps**2 // 8)

    def distribution(self) -> tuple[Floats, Floats]:
        return self.nodes, self.counts

    def dfs(self, ks: Ints, known_shares: Floats | None = None) -> Floats:
        return shares(self.nodes, ks) @ self.counts

    def residual_ss(self, shares: Floats) -> Floats:
        left = (1 - shares) * self.coordinates
        return row_dots(left, left)

    def beta_and_fitted(self, k: int, progress: Progress) -> tuple[Floats, Floats]:
        carried = self.gain(k) * self.coordinates
        return self.vectors @ carried + self.sample.mean, self.smoothed @ carried + self.sample.mean

    def variance(self, k: int) -> Variance:
        if k not in self._variances:
            self._variances[k] = super().variance(k)
        return self._variances[k]

    def leverages(self, k: int) -> Leverages:
        """The posterior variance gives the ridge smoother's. The iteration's own are taken as
        1 - (1 - ridge)^p, with the power p that makes their mean df / n."""
        rows = sample_rows(self.sample.rows, LEVERAGE_ROWS)
        points = self.pilot.embedding(self.sample.x[rows])
        variances = self.variance(k).at(points, self.basis.at(points))
        ridge = np.clip(self.sample.weights[rows] * variances, 1e-12, 1 - 1e-12)
        mean = np.clip(self.df(k) / self.sample.rows, 1e-9, 1 - 1e-9)
        power = np.exp(brentq(lambda p: np.mean(1 - (1 - ridge) ** np.exp(p)) - mean, -40, 40))
        return Leverages(rows, 1 - (1 - ridge) ** power, ridge)

    def solver_error(self, k: int, noise: float) -> float:
        """How far the cells disagree where they overlap, which is where they are served worst."""
        if not self.landmarks:
            return 0.0
        assert isinstance(self.basis, CellBasis)
        rows = sample_rows(self.sample.rows, 4 * LEVERAGE_ROWS)
        design = self.basis.at(self.pilot.embedding(self.sample.x[rows]))
        answers, moments = list(design.by_cell(self.coefficients(k))), np.zeros((3, len(rows)))
        for found, values in answers:
            moments[:, found.rows] += values ** np.arange(3)[:, None]
        count, total, squares = moments[:, moments[0] > 1]
        if len(count) < LEAST_OVERLAP * len(rows):  # cells that part at levels do not overlap
            return super().solver_error(k, noise)
        return float(np.sqrt(np.mean(np.abs(squares - total**2 / count) / (count - 1))))
