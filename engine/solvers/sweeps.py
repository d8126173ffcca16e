"""A kernel pilot's moments on very many rows, for n r operations a sweep in place of n r^2.

`Moments` defines the terms. Its two r x r matrices are first taken from a subsample. Each sweep
over all rows then finds their exact products with a few directions, and corrects them to agree
there. With G = F'DWF, the directions are the ridge fits (G + s)^-1 F'Wy for a range of shifts s,
which between them span the fit at every k. So the fit and its residuals converge to those of all
rows, while the df remain the subsample's.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from engine.numerics import lapack
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, product, row_blocks
from engine.numerics.progress import Progress
from engine.solvers.kernel_features import KernelFeatures, Moments
from engine.solvers.spectrum import RankRequest

# On fewer rows, the plain sums cost no more than sweeps.
LEAST_SWEPT_ROWS = 50_000
# Nor do they at a lower rank.
LEAST_RANK = 256
# Nor unless the table is this many times the subsample.
LEAST_THINNING = 3

# The subsample's rows for each landmark. More give better df and fewer sweeps, and cost r^2 each.
# Its sizes and shares were found by trial.
ROWS_PER_LANDMARK = 16
# At low ranks, it still has so many rows.
LEAST_SUBSAMPLE = 16_000
# This share of it is drawn evenly, so that no row stands for too many.
EVEN_SHARE = 0.2
# This share favours the rows that the last round's landmarks served worst.
NEED_SHARE = 0.5
# This share favours lonely rows: those with few neighbours, and so with small row sums.
MASS_SHARE = 0.3
# Rounds of handing on the chance that rows lose by being capped at 1.
RESCALINGS = 5
# What the landmarks miss is measured exactly on so many of the loneliest rows, at r^2 each.
LONELY_ROWS = 4000

# A shift s stands for a k of about 1 / s. More shifts follow each k closer, and widen each sweep.
SHIFTS = np.geomspace(3e-7, 0.1, 7)
# Added to the matrices' diagonals, to keep the corrections well conditioned.
RIDGE = 1e-9
# A unit direction that adds less than this to the known ones adds only rounding error.
LEAST_NOVELTY = 1e-10
# A fit has settled when further sweeps would change it by this share of its sampling variance.
TOLERANCE = 0.1
# However fast the changes fall, this share of the last is taken to remain. Found by trial.
LEAST_REMAINING_SHARE = 0.1
# Bounds the time where the fits do not settle. Found by trial.
MOST_SWEEPS = 8

# The noise sets only the tolerance, so a rough estimate from so many rows will do.
NOISE_ROWS = 1000
# The median of a squared standard normal, which turns a median square into a variance.
MEDIAN_SQUARE = 0.455
# A floor for the noise, as a share of the target's variance, so that a noiseless fit can settle.
LEAST_NOISE_SHARE = 1e-8
# Keeps a divisor above 0.
TINY = 1e-300
# Keeps a row's need above 0, even when it is squared.
LEAST_NEED = 1e-150

# A thread's task is as many rows as would fill the cache at this width. Tasks are long, so that
# few results pass between threads.
TASK_WIDTH = 16
# The least rows in a block within a task. Smaller blocks multiply slowly. Found by trial.
SWEEP_BLOCK_ROWS = 256

# The progress at which the subsample's moments are done. A rough guess at their share of the time.
SUBSAMPLE_DONE = 0.2
# The number of sweeps is not known ahead, so each leaves this share of the remaining progress.
PROGRESS_LEFT_BY_SWEEP = 0.6


class _Subsample(NamedTuple):
    rows: Ints
    stands_for: Floats  # how many rows of the sample each of those represents
    expected_loss: Floats  # (n,) every row's part of the trace that the last round lost


class _Products(NamedTuple):
    """What a sweep finds: the exact moments, with the matrices only times q directions."""

    symmetric: Floats  # (r, q) F'DWF times the directions
    squared: Floats  # (r, q) F'DWDF times them
    cross: Floats  # (r,) F'DWy

    def joined(self, later: "_Products") -> "_Products":
        """The products with these directions, and then with those of a later sweep."""
        return _Products(
            symmetric=np.hstack([self.symmetric, later.symmetric]),
            squared=np.hstack([self.squared, later.squared]),
            cross=later.cross,
        )


def sweeps_pay(rows: int, rank: int) -> bool:
    """Whether sweeps are cheaper than the plain sums over all rows."""
    least_rows = max(LEAST_SWEPT_ROWS, LEAST_THINNING * ROWS_PER_LANDMARK * rank)
    return rank >= LEAST_RANK and rows >= least_rows


def swept_moments(
    features: KernelFeatures, landmarks: Ints, request: RankRequest, progress: Progress
) -> Moments:
    """The moments of all rows: exact in the directions that the fit takes, else estimated."""
    subsample = _subsample(features.sample.rows, landmarks, request)
    sampled = features.moments(
        subsample.rows, subsample.stands_for, progress.part(0, SUBSAMPLE_DONE)
    )
    rank = len(landmarks)
    row_sums = np.empty(features.sample.rows)
    # Directions are kept orthonormal under the sampled G = root root'.
    root = np.linalg.cholesky(sampled.symmetric + RIDGE * np.eye(rank))
    eigenvalues = np.maximum(np.linalg.eigvalsh(sampled.symmetric), 0)[:, None]
    dfs = (eigenvalues / (eigenvalues + SHIFTS)).sum(axis=0)

    orthonormal = np.empty((rank, 0))  # root' times the directions so far
    exact = _Products(np.empty((rank, 0)), np.empty((rank, 0)), np.empty(rank))
    fits = _ridge_fits(sampled.symmetric, features.target_sums)
    moved = np.full(len(SHIFTS), np.inf)
    unsettled = np.ones(len(SHIFTS), dtype=bool)
    for sweep in range(MOST_SWEEPS):
        new = _new_directions(root.T @ fits[:, unsettled], orthonormal)
        stretch = progress.part(_progress_after(sweep), _progress_after(sweep + 1))
        exact = exact.joined(_sweep(features, solve_triangular(root.T, new), row_sums, stretch))
        orthonormal = np.hstack([orthonormal, new])
        directions = solve_triangular(root.T, orthonormal)
        symmetric = _corrected(sampled.symmetric, directions, exact=exact.symmetric, ridge=RIDGE)

        last_fits = fits
        fits = _ridge_fits(symmetric, features.target_sums)
        change = fits - last_fits
        # Each fit's change as a sum of squares over the rows. These fall about geometrically.
        last_moved = moved
        moved = np.einsum("rk,rk->k", change, sampled.squared @ change)
        remaining = moved * np.clip(moved / (last_moved + TINY), LEAST_REMAINING_SHARE, 1)
        closest_fit = fits[:, 0]  # that of the smallest shift
        noise = _noise(features, subsample.rows, row_sums=sampled.row_sums, fit=closest_fit)
        unsettled = remaining > TOLERANCE * noise * dfs
        # It takes two sweeps to see how fast the changes fall.
        if sweep > 0 and not unsettled.any():
            break

    # This matrix has one more factor D, so its ridge is scaled to match.
    squared_ridge = RIDGE / row_sums.mean()
    return Moments(
        symmetric=symmetric,
        squared=_corrected(sampled.squared, directions, exact=exact.squared, ridge=squared_ridge),
        cross=np.stack([features.target_sums, exact.cross]),
        row_sums=row_sums,
        missed=_missed(features, subsample, sampled_missed=sampled.missed, row_sums=row_sums),
    )


def _progress_after(sweeps: int) -> float:
    return 1 - (1 - SUBSAMPLE_DONE) * PROGRESS_LEFT_BY_SWEEP**sweeps


def _ridge_fits(symmetric: Floats, target_sums: Floats) -> Floats:
    """(G + s)^-1 F'Wy, with one column for each shift s."""
    identity = np.eye(len(symmetric))

    def fit(shift: float) -> Floats:
        factor = lapack.PackedCholesky.of(lapack.cholesky(symmetric + shift * identity))
        return factor.solve(target_sums[:, None])

    return np.hstack(list(ordered_map(fit, SHIFTS.tolist())))


def _missed(
    features: KernelFeatures, subsample: _Subsample, *, sampled_missed: Floats, row_sums: Floats
) -> Floats:
    """What the landmarks miss of every row's diagonal. Overwrites `subsample.expected_loss`.

    It is exact on the subsample and on the loneliest rows, which carry most of the lost trace.
    The subsample estimates the total of the other rows, which share it as they did last round.
    """
    rows, stands_for, expected_loss = subsample
    masses = features.sample.weights / row_sums
    lonely = np.argpartition(-masses, LONELY_ROWS)[:LONELY_ROWS]
    represented_loss = (stands_for - 1) * masses[rows] * sampled_missed
    unseen_trace = represented_loss[~np.isin(rows, lonely)].sum()
    expected_loss[rows] = 0
    expected_loss[lonely] = 0
    missed: Floats = expected_loss * (unseen_trace / max(expected_loss @ masses, TINY))
    missed[rows] = sampled_missed
    missed[lonely] = features.missed(lonely)
    return missed


def _noise(features: KernelFeatures, rows: Ints, *, row_sums: Floats, fit: Floats) -> float:
    """A robust estimate of one fit's residual variance, from some of these rows."""
    sample = features.sample
    some = slice(None, None, len(rows) // NOISE_ROWS + 1)
    fitted = features.kernel(rows[some]) @ (fit @ features.inverse_root) / row_sums[some]
    variance = float(np.median((sample.centred[rows[some]] - fitted) ** 2)) / MEDIAN_SQUARE
    return max(variance, LEAST_NOISE_SHARE * sample.total_ss / sample.rows)


def _subsample(count: int, landmarks: Ints, request: RankRequest) -> _Subsample:
    """Draws from `count` rows, each by a chance of its own. Every landmark is taken."""
    assert request.previous is not None, "the first round has too low a rank for sweeps"
    need = np.sqrt(request.previous.row_loss) + LEAST_NEED
    mass = request.previous.row_mass
    size = max(LEAST_SUBSAMPLE, ROWS_PER_LANDMARK * len(landmarks))
    chances = EVEN_SHARE / count + NEED_SHARE * need / need.sum() + MASS_SHARE * mass / mass.sum()
    chances = np.minimum(size * chances, 1)
    # Where a few rows hold most of the need, the others must still get their share.
    for _ in range(RESCALINGS):
        chances = np.minimum(chances * (size / chances.sum()), 1)
    chances[landmarks] = 1
    rows = np.flatnonzero(np.random.default_rng(request.seed).random(count) < chances)
    return _Subsample(rows=rows, stands_for=1 / chances[rows], expected_loss=need**2)


def _new_directions(wanted: Floats, known: Floats) -> Floats:
    """An orthonormal basis of what `wanted` adds to the orthonormal `known`."""
    wanted = wanted / np.maximum(np.linalg.norm(wanted, axis=0), TINY)
    for _ in range(2):  # the second pass removes what rounding left in the first
        wanted -= known @ (known.T @ wanted)
    left, sizes, _ = np.linalg.svd(wanted, full_matrices=False)
    return left[:, sizes > LEAST_NOVELTY]


def _sweep(
    features: KernelFeatures, directions: Floats, row_sums: Floats, progress: Progress
) -> _Products:
    """One pass over all rows, for the (r, q) `directions`. Fills in `row_sums`.

    F = K L^-T is never formed: L^-T goes onto the directions first, and L^-1 onto the sums last.
    """
    sample = features.sample
    # The first column gives the row sums, F F'w.
    coefficients = features.inverse_root.T @ np.column_stack([features.feature_sums, directions])

    def block(rows: slice) -> Floats:
        """With V the directions, these rows' part of [DWy, DWFV, DWDFV]' K."""
        kernel = features.kernel(rows)
        values = kernel @ coefficients
        sums = features.floored(values[:, 0], rows)
        row_sums[rows] = sums
        values[:, 0] = sample.centred[rows]  # the first column is now free to carry the target
        values *= (sample.weights[rows] / sums)[:, None]
        return np.hstack([values, values[:, 1:] / sums[:, None]]).T @ kernel

    def task(rows: slice) -> Floats:
        parts = row_blocks(rows.stop - rows.start, len(coefficients), SWEEP_BLOCK_ROWS)
        blocks = (slice(rows.start + part.start, rows.start + part.stop) for part in parts)
        return reduce(np.add, map(block, blocks))

    tasks = row_blocks(sample.rows, TASK_WIDTH)
    totals = features.inverse_root @ reduce(np.add, ordered_map(task, tasks, progress)).T
    symmetric, squared = np.hsplit(totals[:, 1:], 2)
    return _Products(symmetric=symmetric, squared=squared, cross=totals[:, 0])


def _corrected(estimate: Floats, directions: Floats, *, exact: Floats, ridge: float) -> Floats:
    """The estimate A, changed so that it maps the directions V to their `exact` products Y.

    This is the block BFGS update, A - AV (V'AV)^-1 V'A + Y (V'Y)^-1 Y', applied to A + ridge I.
    """
    estimated = estimate @ directions + ridge * directions
    exact = exact + ridge * directions
    added = np.linalg.solve(directions.T @ exact, exact.T)
    removed = np.linalg.solve(directions.T @ estimated, estimated.T)
    change = product(np.hstack([exact, -estimated]), np.vstack([added, removed]))
    return estimate + (change + change.T) / 2
