"""A kernel pilot's moments on very many rows, for n r operations a sweep in place of n r^2.

The r x r matrices are taken from a subsample. Each sweep over all rows then finds their exact
products with a few directions, and corrects them to agree there. The directions are
(G + s)^-1 F'Wy for a range of shifts s, which between them span the fit at every k. So the fit
and its residuals converge to those of all rows, while the df remain the subsample's.
"""

from functools import reduce

import numpy as np
from scipy.linalg import solve_triangular

from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, product, row_blocks
from engine.numerics.progress import Progress
from engine.solvers.kernel_features import KernelFeatures, Moments
from engine.solvers.spectrum import RankRequest

LEAST_ROWS, LEAST_RANK = 50_000, 256  # below either, the plain sums cost no more
ROWS_PER_LANDMARK, LEAST_SUBSAMPLE = 16, 16_000
LONELY_ROWS = 4000
SHIFTS = np.geomspace(3e-7, 0.1, 7)
RIDGE = 1e-9  # keeps the corrections well conditioned
TOLERANCE = 0.1  # of a fit's own sampling variance, for what further sweeps would change
MOST_SWEEPS = 8


def sweeps_pay(rows: int, rank: int) -> bool:
    return rank >= LEAST_RANK and rows >= max(LEAST_ROWS, 3 * ROWS_PER_LANDMARK * rank)


def swept_moments(
    features: KernelFeatures, landmarks: Ints, request: RankRequest, progress: Progress
) -> Moments:
    rows, stands_for, need = _subsample(features.sample.rows, landmarks, request)
    sampled = features.moments(rows, stands_for, progress.part(0, 0.2))
    identity, row_sums = np.eye(len(landmarks)), np.empty(len(need))
    root = np.linalg.cholesky(sampled.symmetric + RIDGE * identity)
    eigenvalues = np.maximum(np.linalg.eigvalsh(sampled.symmetric), 0)[:, None]
    dfs = (eigenvalues / (eigenvalues + SHIFTS)).sum(axis=0)

    def solutions(symmetric: Floats) -> Floats:
        def solution(shift: float) -> Floats:
            factor = lapack.PackedCholesky.of(lapack.cholesky(symmetric + shift * identity))
            return factor.solve(features.target_sums[:, None])

        return np.hstack(list(ordered_map(solution, SHIFTS.tolist())))

    orthonormal, products = np.empty((len(root), 0)), np.empty((2, len(root), 0))
    fits, moved = solutions(sampled.symmetric), np.full(len(SHIFTS), np.inf)
    unsettled = np.ones(len(SHIFTS), dtype=bool)
    for sweep in range(MOST_SWEEPS):
        new = _new_directions(root.T @ fits[:, unsettled], orthonormal)
        stretch = progress.part(1 - 0.8 * 0.6**sweep, 1 - 0.8 * 0.6 ** (sweep + 1))
        found, cross = _sweep(features, solve_triangular(root.T, new), row_sums, stretch)
        orthonormal, products = (
            np.hstack([orthonormal, new]),
            np.concatenate([products, found], axis=2),
        )
        directions = solve_triangular(root.T, orthonormal)
        symmetric = _corrected(sampled.symmetric, directions, products[0], RIDGE)
        last, fits, last_moved = fits, solutions(symmetric), moved
        moved = np.einsum("rk,rk->k", fits - last, sampled.squared @ (fits - last))
        remaining = moved * np.clip(moved / (last_moved + 1e-300), 0.1, 1)
        unsettled = (
            remaining > TOLERANCE * _noise(features, rows, sampled.row_sums, fits[:, 0]) * dfs
        )
        if sweep and not unsettled.any():
            break
    squared = _corrected(sampled.squared, directions, products[1], RIDGE / row_sums.mean())
    # The lost trace rides mostly on the loneliest rows, so what they miss is not left to chance.
    masses = features.sample.weights / row_sums
    lonely = np.argpartition(-masses, LONELY_ROWS)[:LONELY_ROWS]
    unseen = ((stands_for - 1) * masses[rows] * sampled.missed)[~np.isin(rows, lonely)].sum()
    need[rows] = need[lonely] = 0
    missed = need * (unseen / max(need @ masses, 1e-300))
    missed[rows], missed[lonely] = sampled.missed, features.missed(lonely)
    return Moments(symmetric, squared, np.stack([features.target_sums, cross]), row_sums, missed)


def _noise(features: KernelFeatures, rows: Ints, row_sums: Floats, fit: Floats) -> float:
    """The residual variance of one fit, on a few rows; at least a sliver of the target's."""
    some, sample = slice(None, None, len(rows) // 1000 + 1), features.sample
    fitted = features.kernel(rows[some]) @ (fit @ features.inverse_root) / row_sums[some]
    residual = float(np.median((sample.centred[rows[some]] - fitted) ** 2)) / 0.455
    return max(residual, 1e-8 * sample.total_ss / sample.rows)


def _subsample(count: int, landmarks: Ints, request: RankRequest) -> tuple[Ints, Floats, Floats]:
    """Rows, how many each stands for, and every row's need. Ill served rows are likelier."""
    assert request.previous is not None, "the first round has too low a rank for sweeps"
    need, mass = np.sqrt(request.previous.row_loss) + 1e-150, request.previous.row_mass
    size = max(LEAST_SUBSAMPLE, ROWS_PER_LANDMARK * len(landmarks))
    chances = np.minimum(
        size * (0.2 / count + 0.5 * need / need.sum() + 0.3 * mass / mass.sum()), 1
    )
    # Where a few rows hold most of the need, the others must still get their share.
    for _ in range(5):
        chances = np.minimum(chances * (size / chances.sum()), 1)
    chances[landmarks] = 1
    rows = np.flatnonzero(np.random.default_rng(request.seed).random(count) < chances)
    return rows, 1 / chances[rows], need**2


def _new_directions(wanted: Floats, known: Floats) -> Floats:
    """An orthonormal basis of what `wanted` adds to the orthonormal `known`."""
    wanted = wanted / np.maximum(np.linalg.norm(wanted, axis=0), 1e-300)
    for _ in range(2):
        wanted -= known @ (known.T @ wanted)
    left, sizes, _ = np.linalg.svd(wanted, full_matrices=False)
    return left[:, sizes > 1e-10]


def _sweep(
    features: KernelFeatures, directions: Floats, row_sums: Floats, progress: Progress
) -> tuple[Floats, Floats]:
    """Both matrices times the directions, as (2, r, q), and F'DWy. Fills in `row_sums`."""
    sample, count = features.sample, directions.shape[1]
    forward = features.inverse_root.T @ np.column_stack([features.feature_sums, directions])

    def block(rows: slice) -> Floats:
        kernel = features.kernel(rows)
        values = kernel @ forward
        row_sums[rows] = sums = features.floored(values[:, 0], rows)
        values[:, 0] = sample.centred[rows]
        values *= (sample.weights[rows] / sums)[:, None]
        return np.hstack([values, values[:, 1:] / sums[:, None]]).T @ kernel

    def blocks(rows: slice) -> Floats:
        parts = row_blocks(rows.stop - rows.start, len(forward), 256)
        return reduce(
            np.add, (block(slice(rows.start + at.start, rows.start + at.stop)) for at in parts)
        )

    totals = (
        features.inverse_root
        @ reduce(np.add, ordered_map(blocks, row_blocks(sample.rows, 16), progress)).T
    )
    return np.stack([totals[:, 1 : 1 + count], totals[:, 1 + count :]]), totals[:, 0]


def _corrected(estimate: Floats, directions: Floats, exact: Floats, ridge: float) -> Floats:
    """The block BFGS update: A - AV (V'AV)^-1 V'A + Y (V'Y)^-1 Y', which maps V to the exact Y."""
    estimated, exact = estimate @ directions + ridge * directions, exact + ridge * directions
    added, removed = (np.linalg.solve(directions.T @ each, each.T) for each in (exact, estimated))
    change = product(np.hstack([exact, -estimated]), np.vstack([added, removed]))
    return estimate + (change + change.T) / 2
