"""Landmarks for a low-rank solver, by blocked, randomly pivoted Cholesky.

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

SMALLEST_EIGENVALUE = 1e-14  # relative to the largest; below it lies rounding error
SMALLEST_PIVOT = 1e-11  # relative to the row's own diagonal
LEAST_POOL, POOL_PER_LANDMARK = 4000, 4
ROWS_PER_GRAM_BLOCK = 1000


class Covariance(Protocol):
    """A positive semi-definite kernel."""

    def diagonal(self, points: Floats) -> Floats: ...

    def between(self, points: Floats, centres: Floats) -> Floats: ...


@dataclass(frozen=True)
class Landmarks:
    rows: Ints
    whitening: Floats  # L^-T, upper triangular, with L L' the kernel among the landmarks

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
    random = np.random.default_rng([request.seed, request.most])
    pool, trace_weights = _pool(sample, embedding, request, random)
    points = embedding(sample.x[pool])
    missed = covariance.diagonal(points)
    floor = SMALLEST_PIVOT * np.maximum(missed, np.median(missed))
    most = min(request.most, len(pool))
    factor = np.empty((len(pool), most), order="F")  # columns never reached take no memory
    chosen: list[int] = []
    traces: list[float] = []
    last_added = 1
    while len(chosen) < most:
        missed_trace = np.where(missed > floor, trace_weights * missed, 0.0)
        traces.append(float(missed_trace.sum()))
        if traces[-1] <= request.enough_trace:
            break
        rank = len(chosen)
        wanted = min(most - rank, max(8, min(rank // 4, 128)))
        if request.enough_trace and len(traces) > 1 and traces[-1] < traces[-2]:
            # The trace falls about geometrically, which tells how few more will do.
            rate = np.log(traces[-2] / traces[-1]) / last_added
            wanted = min(wanted, 8 + int(1.2 * np.log(traces[-1] / request.enough_trace) / rate))
        proposed = np.unique(
            random.choice(len(pool), 2 * wanted, p=missed_trace / missed_trace.sum())
        )
        known = factor[proposed, :rank]
        among = covariance.between(points[proposed], points[proposed]) - known @ known.T
        pivots, whitening = _strong_pivots(among, trace_weights[proposed], wanted)
        accepted = proposed[pivots]
        if not len(accepted):
            missed[proposed] = 0.0
            continue
        columns = _new_columns(covariance, points, factor[:, :rank], accepted, whitening)
        factor[:, rank : rank + len(accepted)] = columns
        missed -= row_dots(columns, columns)
        missed[accepted] = 0.0
        chosen.extend(accepted)
        last_added = len(accepted)
        progress(len(chosen) / most)
    lower = np.tril(factor[chosen, : len(chosen)])
    inverse = lapack.dtrtri(lower, lower=1)[0] if chosen else lower
    return Landmarks(
        rows=pool[chosen],
        whitening=np.ascontiguousarray(inverse.T),
    )


def _pool(
    sample: Sample, embedding: Coordinates, request: RankRequest, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Candidate rows, and how much of the trace rides on each."""
    size = max(LEAST_POOL, POOL_PER_LANDMARK * request.most)
    previous = request.previous
    mass = sample.weights if request.row_mass is None else request.row_mass
    if sample.rows <= size:
        return np.arange(sample.rows), mass

    def outlyingness(rows: slice) -> Floats:
        points = embedding(sample.x[rows])
        return row_dots(points, points)

    if previous is None:
        need = stack_blocks(outlyingness, row_blocks(sample.rows, embedding.dimensions))
    else:
        need = previous.row_loss.copy()
        # Outlying landmarks lose nothing now, and would be missed again if left out.
        need[previous.landmarks] = np.inf
    certain = size // 8 + (0 if previous is None else min(len(previous.landmarks), size // 4))
    order = np.argpartition(-need, certain)
    fair = random.choice(order[certain:], size - certain, replace=False)
    stands_for = (sample.rows - certain) / len(fair)
    return (
        np.concatenate([order[:certain], fair]),
        np.concatenate([mass[order[:certain]], mass[fair] * stands_for]),
    )


def _strong_pivots(among: Floats, trace_weights: Floats, most: int) -> tuple[Ints, Floats]:
    """Greedy pivots among the proposals, and L^-T for them.

    A proposal that its block-mates mostly explain is passed over: it would waste a
    landmark and spoil the conditioning.
    """
    live = np.flatnonzero(np.diag(among) > 0)
    if not len(live):
        return live, np.empty((0, 0))
    norms = np.sqrt(np.diag(among)[live])
    priority = (norms * np.sqrt(trace_weights[live] / trace_weights[live].max())) ** 0.5
    scale = priority / priority.max() / norms
    scaled = among[np.ix_(live, live)] * scale * scale[:, None]
    lower, order, rank, _ = lapack.dpstrf(scaled, lower=1, tol=0.02)
    count = min(int(rank), most)
    pivots = order[:count] - 1
    unscaled = np.tril(lower[:count, :count]) / scale[pivots, None]
    return live[pivots], lapack.dtrtri(unscaled, lower=1)[0].T


def _new_columns(
    covariance: Covariance, points: Floats, factor: Floats, accepted: Ints, whitening: Floats
) -> Floats:
    centres, known = points[accepted], factor[accepted].T

    def block(rows: slice) -> Floats:
        return (covariance.between(points[rows], centres) - factor[rows] @ known) @ whitening

    return stack_blocks(block, row_blocks(len(points), len(accepted), 1000))


def times_upper_triangular(values: Floats, triangle: Floats) -> Floats:
    """`values @ triangle` in place, skipping most of the zeros."""
    size = len(triangle)
    for start in reversed(range(0, size, 128)):
        end = min(start + 128, size)
        values[:, start:end] = values[:, :end] @ triangle[:end, start:end]
    return values


def gram_blocks(
    moments: Callable[[slice], tuple[Floats, ...]],
    rows: int,
    width: int,
    progress: Progress = SILENT,
) -> tuple[Floats, ...]:
    """The sums of `moments` over blocks of rows."""
    blocks = ordered_map(moments, row_blocks(rows, width, ROWS_PER_GRAM_BLOCK), progress)
    totals = next(blocks)
    for block in blocks:
        for total, part in zip(totals, block, strict=True):
            total += part
    return totals
