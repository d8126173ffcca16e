"""Landmarks for a low-rank solver, by blocked, randomly pivoted Cholesky.

Landmarks are rows whose kernel functions stand in for those of all rows: with Z the landmarks
and L L' = K(Z, Z), the kernel K is taken as F F', where F = K(X, Z) L^-T. Each new landmark is
drawn with a chance in proportion to what the earlier ones miss of its row's diagonal.

The method is that of Chen, Epperly, Tropp and Webber (2022), "Randomly pivoted Cholesky",
run on a pool of rows: a fair sample, plus the rows that were served worst so far.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, row_dots
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.numerics.progress import SILENT, Progress
from engine.pilots.basis import Coordinates
from engine.solvers.spectrum import RankRequest

# Relative to the largest eigenvalue. Below it lies rounding error.
SMALLEST_EIGENVALUE = 1e-14
# A row is fully served once less than this share of its diagonal is missed. A smaller pivot
# would mostly magnify rounding error.
SMALLEST_PIVOT = 1e-11

# The pool has at least so many rows. A larger one finds better landmarks, and each of its rows
# costs r^2. Its sizes were found by trial.
LEAST_POOL = 4000
# At high ranks, it has so many rows for each landmark.
POOL_PER_LANDMARK = 4
# This share of it goes to the rows served worst, which a fair sample would miss.
NEEDY_POOL_SHARE = 1 / 8
# Up to this share more goes to an earlier try's landmarks.
EARLIER_POOL_SHARE = 1 / 4

# Landmarks are added in batches. Large ones multiply faster, and small ones are drawn with
# fresher knowledge of what is missed. The sizes were found by trial.
LEAST_BATCH = 8
# No batch is larger than this.
MOST_BATCH = 128
# Between those, a batch is this share of the landmarks so far.
BATCH_SHARE = 1 / 4
# Near the end, a batch is this multiple of the forecast need, so that it is likely the last.
FORECAST_MARGIN = 1.2
# Rows proposed for each landmark wanted, since some repeat or are passed over. Found by trial.
PROPOSALS_PER_LANDMARK = 2
# A proposal is passed over when its scaled pivot falls below this, where the first is 1. Less
# accepts more of each batch, and worsens the conditioning. Found by trial.
WEAKEST_PIVOT = 0.02
# Proposals are scaled by this power of their need. At 0 only their novelty would count, and at 1
# only the trace that they recover. Found by trial.
PRIORITY_POWER = 0.5

# The least rows in a block that is multiplied by a matrix. Smaller blocks multiply slowly.
LEAST_BLOCK_ROWS = 1000
# The columns of a triangle taken at once. Fewer skip more zeros, and multiply more slowly.
TRIANGLE_PANEL = 128


class Covariance(Protocol):
    """A positive semi-definite kernel."""

    def diagonal(self, points: Floats) -> Floats:
        """(n,): each point's value with itself."""

    def between(self, points: Floats, centres: Floats) -> Floats:
        """(n, m): each point's value with each centre."""


@dataclass(frozen=True)
class Landmarks:
    """r rows of a sample, in the order of their choice, with L L' the kernel among them."""

    rows: Ints
    whitening: Floats  # (r, r) L^-T, upper triangular

    def inverse_root(self) -> Floats:
        """L^-1, as a new C-ordered array."""
        return self.whitening.T.copy()

    def leading(self, count: int) -> "Landmarks":
        """The first pivots are the landmarks that a lower rank would have had."""
        return Landmarks(self.rows[:count], self.whitening[:count, :count])


def choose_landmarks(
    sample: Sample,
    embedding: Coordinates,
    covariance: Covariance,
    request: RankRequest,
    progress: Progress,
) -> Landmarks:
    """At most `request.most` landmarks, and fewer once they miss only `request.enough_trace`."""
    random = np.random.default_rng([request.seed, request.most])
    pool, trace_weights = _pool(sample, embedding, request, random)
    points = embedding(sample.x[pool])
    missed = covariance.diagonal(points)
    floor = SMALLEST_PIVOT * np.maximum(missed, np.median(missed))
    most = min(request.most, len(pool))
    factor = np.empty((len(pool), most), order="F")  # F; columns never reached take no memory
    chosen: list[int] = []
    traces: list[float] = []  # what was missed before each batch
    last_added = 1
    while len(chosen) < most:
        missed_trace = np.where(missed > floor, trace_weights * missed, 0.0)
        traces.append(float(missed_trace.sum()))
        if traces[-1] <= request.enough_trace:
            break

        rank = len(chosen)
        wanted = _batch_size(rank, traces, last_added=last_added, enough_trace=request.enough_trace)
        wanted = min(wanted, most - rank)
        chances = missed_trace / missed_trace.sum()
        proposed = np.unique(random.choice(len(pool), PROPOSALS_PER_LANDMARK * wanted, p=chances))
        known = factor[proposed, :rank]
        among = covariance.between(points[proposed], points[proposed]) - known @ known.T
        pivots, whitening = _strong_pivots(among, trace_weights[proposed], wanted)
        accepted = proposed[pivots]
        if not len(accepted):
            missed[proposed] = 0.0  # what they seemed to miss was rounding error
            continue

        columns = _new_columns(
            covariance, points, factor=factor[:, :rank], accepted=accepted, whitening=whitening
        )
        factor[:, rank : rank + len(accepted)] = columns
        missed -= row_dots(columns, columns)
        missed[accepted] = 0.0
        chosen.extend(accepted)
        last_added = len(accepted)
        progress(len(chosen) / most)

    lower = np.tril(factor[chosen, : len(chosen)])
    inverse = _inverse_of_lower(lower) if chosen else lower
    return Landmarks(rows=pool[chosen], whitening=np.ascontiguousarray(inverse.T))


def _batch_size(rank: int, traces: list[float], *, last_added: int, enough_trace: float) -> int:
    """How many landmarks to add next, to the `rank` that there are."""
    size = max(LEAST_BATCH, min(int(BATCH_SHARE * rank), MOST_BATCH))
    if enough_trace and len(traces) > 1 and traces[-1] < traces[-2]:
        # The trace falls about geometrically, which tells how few more will do.
        rate = np.log(traces[-2] / traces[-1]) / last_added
        forecast = int(FORECAST_MARGIN * np.log(traces[-1] / enough_trace) / rate)
        size = min(size, LEAST_BATCH + forecast)
    return size


def _pool(
    sample: Sample, embedding: Coordinates, request: RankRequest, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Candidate rows, and the weight of each one's diagonal in the trace over all rows."""
    size = max(LEAST_POOL, POOL_PER_LANDMARK * request.most)
    previous = request.previous
    mass = sample.weights if previous is None else previous.row_mass
    if sample.rows <= size:
        return np.arange(sample.rows), mass

    def outlyingness(rows: slice) -> Floats:
        points = embedding(sample.x[rows])
        return row_dots(points, points)

    needy_count = int(NEEDY_POOL_SHARE * size)
    if previous is None:
        need = stack_blocks(outlyingness, row_blocks(sample.rows, embedding.dimensions))
    else:
        need = previous.row_loss.copy()
        # Outlying landmarks lose nothing now, and would be missed again if left out.
        need[previous.landmarks] = np.inf
        needy_count += min(len(previous.landmarks), int(EARLIER_POOL_SHARE * size))
    needy, others = np.split(np.argpartition(-need, needy_count), [needy_count])
    fair = random.choice(others, size - needy_count, replace=False)
    stands_for = len(others) / len(fair)
    return np.concatenate([needy, fair]), np.concatenate([mass[needy], mass[fair] * stands_for])


def _strong_pivots(among: Floats, trace_weights: Floats, most: int) -> tuple[Ints, Floats]:
    """Greedy pivots among the proposals, and L^-T for them.

    `among` is what the landmarks so far miss of the kernel among the proposals. A proposal that
    the others mostly explain is passed over: it would waste a landmark and spoil the conditioning.
    """
    live = np.flatnonzero(np.diag(among) > 0)
    if not len(live):
        return live, np.empty((0, 0))
    norms = np.sqrt(np.diag(among)[live])
    need = norms * np.sqrt(trace_weights[live] / trace_weights[live].max())
    priority = need**PRIORITY_POWER
    # LAPACK pivots on the largest diagonal, so scale the diagonal to the squared priorities.
    scale = priority / priority.max() / norms
    scaled = among[np.ix_(live, live)] * scale * scale[:, None]
    lower, order, rank, _ = lapack.dpstrf(scaled, lower=1, tol=WEAKEST_PIVOT)
    count = min(int(rank), most)
    pivots = order[:count] - 1  # LAPACK counts from 1
    unscaled = np.tril(lower[:count, :count]) / scale[pivots, None]
    return live[pivots], _inverse_of_lower(unscaled).T


def _inverse_of_lower(lower: Floats) -> Floats:
    inverse, _ = lapack.dtrtri(lower, lower=1)
    return np.asarray(inverse)


def _new_columns(
    covariance: Covariance, points: Floats, *, factor: Floats, accepted: Ints, whitening: Floats
) -> Floats:
    """The columns that the accepted points add to F: what it misses of their kernels, whitened."""
    centres = points[accepted]
    known = factor[accepted].T

    def block(rows: slice) -> Floats:
        return (covariance.between(points[rows], centres) - factor[rows] @ known) @ whitening

    return stack_blocks(block, row_blocks(len(points), len(accepted), LEAST_BLOCK_ROWS))


def times_upper_triangular(values: Floats, triangle: Floats) -> Floats:
    """`values @ triangle` in place, skipping most of the zeros."""
    size = len(triangle)
    # From the right, since a panel reads only the columns up to its own.
    for start in reversed(range(0, size, TRIANGLE_PANEL)):
        end = min(start + TRIANGLE_PANEL, size)
        values[:, start:end] = values[:, :end] @ triangle[:end, start:end]
    return values


def gram_blocks(
    moments: Callable[[slice], tuple[Floats, ...]],
    rows: int,
    width: int,
    progress: Progress = SILENT,
) -> tuple[Floats, ...]:
    """The sum of each array that `moments` gives, over blocks of rows that are `width` wide."""
    blocks = ordered_map(moments, row_blocks(rows, width, LEAST_BLOCK_ROWS), progress)
    totals = next(blocks)
    for block in blocks:
        for total, part in zip(totals, block, strict=True):
            total += part
    return totals
