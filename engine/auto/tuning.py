"""Learns each feature's warp and scale by maximising a Matérn marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from engine.auto.likelihood import likelihood
from engine.auto.warps import WarpFamily
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.numerics.progress import Progress
from engine.pilots.embedding import Embedding
from engine.pilots.spline_basis import distances

BLOCK_ROWS = 1000
MOST_BLOCKS = 4
NEIGHBOURHOODS, NEIGHBOURS = 8, 500
WARM_UP_ROWS = 350
WARM_UP_STEPS, STEPS = 50, 22
LOG_NOISE_BOUNDS = (-16.0, 5.0)


@dataclass(frozen=True)
class Tuning:
    embedding: Embedding
    noise: float  # the noise variance, over the process's
    rows: int


def tune(sample: Sample, seed: int, progress: Progress) -> Tuning:
    """Large tables are tuned on a few blocks of rows, whose likelihoods are added."""
    family = WarpFamily.of(sample)
    parameters = np.concatenate([[np.log(0.1)], family.start()])
    shuffled = np.random.default_rng(seed).permutation(sample.rows)
    count = int(np.clip(round(sample.rows / BLOCK_ROWS), 1, MOST_BLOCKS))
    blocks = np.array_split(shuffled[: count * BLOCK_ROWS], count)
    if sample.rows <= 1.5 * WARM_UP_ROWS:
        parameters = _optimise(family, sample, blocks, parameters, WARM_UP_STEPS, progress)
    else:
        # Small blocks cost far less, and bring the parameters most of the way.
        rows = np.concatenate(blocks)[: 2 * BLOCK_ROWS]
        small = np.array_split(rows, round(len(rows) / WARM_UP_ROWS))
        warm = _optimise(family, sample, small, parameters, WARM_UP_STEPS, progress.part(0, 0.2))
        if sample.rows > MOST_BLOCKS * BLOCK_ROWS:
            centres = shuffled[:NEIGHBOURHOODS]
            blocks[2:] = _neighbourhoods(family.embedding(warm[1:]), sample, centres)
        parameters = _optimise(family, sample, blocks, warm, STEPS, progress.part(0.2, 1))
    noise = float(np.exp(parameters[0]))
    return Tuning(family.embedding(parameters[1:]), noise, len(np.unique(np.concatenate(blocks))))


def _neighbourhoods(embedding: Embedding, sample: Sample, centres: Ints) -> list[Ints]:
    """The rows nearest to each centre. They show the fine detail that a thin sample cannot."""
    around = embedding(sample.x[centres])
    apart = stack_blocks(
        lambda rows: distances(embedding(sample.x[rows]), around),
        row_blocks(sample.rows, embedding.dimensions),
    )
    return [np.argpartition(column, NEIGHBOURS)[:NEIGHBOURS] for column in apart.T]


def _optimise(
    family: WarpFamily,
    sample: Sample,
    blocks: list[Ints],
    start: Floats,
    steps: int,
    progress: Progress,
) -> Floats:
    blocks = [rows for rows in blocks if np.ptp(sample.y[rows]) > 0]
    if not blocks:
        return start
    target = sample.centred / np.sqrt(sample.total_ss / sample.rows)
    pieces = [family.pieces(sample.x[rows]) for rows in blocks]
    calls = 0

    def objective(parameters: Floats) -> tuple[float, Floats]:
        nonlocal calls
        calls += 1
        progress(min(calls / steps, 1.0))
        at, noise = family.multipliers(parameters[1:]), float(np.exp(parameters[0]))

        def block(number: int) -> Floats:
            rows, part = blocks[number], pieces[number]
            found = likelihood(at.points(part), target[rows], sample.weights[rows], noise)
            by_family = family.chain(found.by_points, part, at)
            return np.concatenate([[found.cost, found.by_log_noise], by_family])

        totals = np.sum(list(ordered_map(block, range(len(blocks)))), axis=0)
        prior, by_prior = family.prior(parameters[1:])
        totals[2:] += by_prior
        return min(totals[0] + prior, 1e12), totals[1:]

    found = minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[LOG_NOISE_BOUNDS, *family.bounds()],
        options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5},
    )
    best: Floats = found.x
    return best
