"""Learns the composite pilot and the target's scale, by Adam's steps on fresh blocks of rows."""

from dataclasses import dataclass, replace

import numpy as np

from engine.auto.blocks import SMALL_TABLE_ROWS, Blocks
from engine.auto.objective import LEAST_NOISE, objective
from engine.auto.scale_choice import best_scale, standardised_target
from engine.auto.search_space import SearchSpace
from engine.auto.short_range_choice import with_short_range, without_idle_short_range
from engine.inputs.sample import Sample
from engine.inputs.settings import ScaleName
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.pilots.composite import CompositePilot

FIRST_STEPS, FIRST_RATE = 24, 0.2
LEAST_STEPS, MOST_STEPS, ROWS_PER_STEP, LATER_RATE = 40, 80, 28, 0.15
MEAN_DECAY, SQUARE_DECAY, LEAST_GRADIENT = 0.7, 0.95, 0.1
SHAKE, SHAKEN_ROWS, SHAKEN_COORDINATES = 0.6, 200, 20


@dataclass(frozen=True)
class Tuning:
    pilot: CompositePilot  # with the noise variance as its penalty
    scale: ScaleName
    rows: int
    space: SearchSpace
    gap_noises: Floats  # (g,) variances, over that of the noise

    def weighted(self, sample: Sample) -> Sample:
        """A row that lacks a feature is noisier by what that would have explained."""
        added = self.space.gaps(sample.x) @ self.gap_noises
        return replace(sample, weights=1 / (1 / sample.weights + added))


def tune(
    space: SearchSpace, sample: Sample, candidates: list[ScaleName], seed: int, progress: Progress
) -> Tuning:
    """`sample` has the target in the user's units. The likeliest scale for it comes first."""
    blocks, vector = Blocks(space, sample, seed), space.start
    scale = candidates[0]
    if np.ptp(sample.y) > 0:
        scale, vector = _first_look(blocks, candidates, progress.part(0, 0.25))
        y = standardised_target(sample, scale).values
        steps = int(np.clip(sample.rows // ROWS_PER_STEP, LEAST_STEPS, MOST_STEPS))
        rates = LATER_RATE * np.minimum(np.linspace(2, 0, steps, endpoint=False), 1)
        vector = _descend(
            blocks,
            y,
            with_short_range(blocks, y, vector),
            rates,
            progress.part(0.25, 1),
            nearby=True,
        )
        vector = without_idle_short_range(blocks, y, vector)
    at = space.split(vector)
    noise, shared = np.exp(2 * at.deviations[3:])
    if sample.groups is not None:
        # Between its effect on one row and on a group's mean. Held-out groups then choose k.
        noise += shared * np.sqrt(sample.rows / len(np.unique(sample.groups)))
    embedding, covariance = space.embedding(at), space.covariance(at)
    prior_variance = covariance.diagonal(embedding(sample.x[blocks.pool[:1000]])).max()
    penalty = float(noise + 10 * LEAST_NOISE * prior_variance)
    pilot = CompositePilot(embedding, covariance, penalty)
    return Tuning(pilot, scale, int(blocks.seen.sum()), space, np.exp(2 * at.gaps) / penalty)


def _first_look(
    blocks: Blocks, candidates: list[ScaleName], progress: Progress
) -> tuple[ScaleName, Floats]:
    """A rough tuning on each scale, on the same blocks, and the one that predicts best."""
    rates = np.full(FIRST_STEPS, FIRST_RATE)

    def rough(scale: ScaleName) -> Floats:
        y = standardised_target(blocks.sample, scale).values
        return _descend(blocks.replica(), y, blocks.space.start, rates, SILENT)

    vectors = dict(zip(candidates, ordered_map(rough, candidates, progress), strict=True))
    scale = best_scale(blocks, vectors) if len(vectors) > 1 else candidates[0]
    return scale, vectors[scale]


def _descend(
    blocks: Blocks,
    y: Floats,
    start: Floats,
    rates: Floats,
    progress: Progress,
    *,
    nearby: bool = False,
) -> Floats:
    """Adam (Kingma and Ba, 2015) on the log posterior, with each block standing for all rows.

    Each gradient is taken a random distance away. That finds broad optima, which hold up on new
    rows; the sharpest optimum of a small table is mostly its noise.
    """
    space, rows, vector = blocks.space, blocks.sample.rows, start.copy()
    coordinates = len(space.split(vector).long)
    shake = SHAKE * min(SHAKEN_ROWS / rows, 1) ** 0.5 * min(SHAKEN_COORDINATES / coordinates, 1)
    # On few rows the left-out errors are too noisy to follow.
    predictive = nearby and rows > SMALL_TABLE_ROWS and blocks.sample.groups is None
    mean, square = np.zeros((2, len(vector)))

    def gradient_on(task: tuple[Ints, Floats]) -> Floats:
        block, at = task
        return objective(space, at, blocks.of(block), y[block], predictive=predictive)[1] * (
            rows / len(block)
        )

    for step, rate in enumerate(rates, 1):
        shaken = vector + shake * blocks.random.normal(size=len(vector))
        tasks = [(block, shaken) for block in blocks.draw(vector, nearby=nearby)]
        gradient = sum(ordered_map(gradient_on, tasks)) / len(tasks) + space.prior_gradient(
            vector, rows
        )
        mean += (1 - MEAN_DECAY) * (gradient - mean)
        square += (1 - SQUARE_DECAY) * (gradient**2 - square)
        size = np.sqrt(square / (1 - SQUARE_DECAY**step)) + LEAST_GRADIENT
        vector -= rate * mean / (1 - MEAN_DECAY**step) / size
        progress(step / len(rates))
    return vector
