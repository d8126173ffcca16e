"""Learns the composite pilot and the target's scale, by Adam's steps on fresh blocks of rows.

A first look tunes roughly on each candidate scale, and keeps the best. A longer descent then goes
on from there, and also looks at neighbourhoods.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from engine.auto.tuning.blocks import Blocks
from engine.auto.tuning.comparison import likeliest_of
from engine.auto.tuning.level_shifts import level_shifts
from engine.auto.tuning.objective import LEAST_NOISE, objective
from engine.auto.tuning.parameters import SWITCHED_OFF
from engine.auto.tuning.parts.part import Trial
from engine.auto.tuning.parts.row_noise import RowNoise
from engine.auto.tuning.scale_choice import best_scale, likeliest_scale, standardised_target
from engine.auto.tuning.schedule import Schedule
from engine.auto.tuning.search_space import SearchSpace
from engine.auto.tuning.series_blocks import SeriesBlocks
from engine.auto.tuning.shakes import shakes
from engine.auto.tuning.short_range_choice import (
    short_range_starts,
    without_idle_short_range,
)
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.pilots.composite import CompositePilot
from engine.targets.target_scale import TargetScale

# The first look's share of the tuning's progress, which is about its share of the steps.
FIRST_LOOK_PROGRESS = 0.25

# Adam's memory of the gradient. More averages over more blocks, but lags behind in so few steps.
MEAN_DECAY = 0.7
# Its memory of the squared gradient, which sets each parameter's unit. The trade is the same.
SQUARE_DECAY = 0.95
# A gradient far below this moves its parameter little. Without it, Adam would take full steps on
# parameters that do not matter.
LEAST_GRADIENT = 0.1

# From so many rows on, the later descent also follows the left-out errors. On fewer they are too
# noisy, and raise the error on new rows by about 1%. On more they lower it by about as much.
LEAST_PREDICTIVE_ROWS = 300

# The penalty's floor, over the least noise of a block. It leaves room for a fit's larger matrices.
PENALTY_FLOOR_FACTOR = 10
# The prior variance behind that floor is the largest among this many rows. A rough one will do.
PRIOR_VARIANCE_ROWS = 1000


@dataclass(frozen=True)
class Tuning:
    """What one tuning learned."""

    pilot: CompositePilot  # with the noise variance as its penalty
    scale: TargetScale  # of the target
    rows: int  # how many it looked at
    noise: RowNoise  # knows which rows have gaps
    gap_noises: Floats  # (g,) the variance that each gap adds, over that of the noise

    def weighted(self, sample: Sample) -> Sample:
        """The sample with less weight on rows that lack a feature, since those are noisier."""
        added = self.noise.gaps(sample.x) @ self.gap_noises
        return replace(sample, weights=1 / (1 / sample.weights + added))


def tune(
    space: SearchSpace,
    sample: Sample,
    candidates: list[TargetScale],
    seed: int,
    progress: Progress,
    *,
    schedule: Schedule,
    warm_up: TargetScale | None = None,
) -> Tuning:
    """The pilot in `space`, and the scale among `candidates`, that suit the sample best.

    `sample` has the target in the user's units. The likeliest scale for it comes first.
    The candidates share their first steps, on the scale `warm_up`, if there is one.
    """
    is_series = sample.is_series and space.time_columns is not None
    blocks = (SeriesBlocks if is_series else Blocks)(space, sample, seed, schedule)
    if np.ptp(sample.y) > 0:
        looking = progress.part(0, FIRST_LOOK_PROGRESS)
        scale, vector = _first_look(blocks, candidates, looking, warm_up=warm_up)
        y = _target(blocks, scale)
        if isinstance(blocks, SeriesBlocks) and (shifts := level_shifts(blocks, y, vector)):
            # The first look took the shifts for a wild walk, so it starts again.
            space = space.with_shifts(shifts)
            blocks = SeriesBlocks(space, sample, seed, schedule)
            _, vector = _first_look(blocks, [scale], SILENT, warm_up=None)
        vector = _later_descent(blocks, y, vector, progress.part(FIRST_LOOK_PROGRESS, 1))
        vector = without_idle_short_range(blocks, y, vector)
    else:  # a constant target has nothing to teach
        scale, *_ = candidates
        vector = space.layout.start

    trial = space.trial(vector)
    penalty = _noise_as_penalty(blocks, trial)
    return Tuning(
        pilot=CompositePilot(trial.embedding, trial.covariance, penalty),
        scale=scale,
        rows=int(blocks.seen.sum()),
        noise=space.noise,
        gap_noises=space.noise.gap_variances(trial.values) / penalty,
    )


def _target(blocks: Blocks, scale: TargetScale) -> Floats:
    """A link takes the target as it is."""
    sample = blocks.sample
    return sample.y if blocks.space.latent else standardised_target(sample, scale).values


def _first_look(
    blocks: Blocks,
    candidates: list[TargetScale],
    progress: Progress,
    *,
    warm_up: TargetScale | None,
) -> tuple[TargetScale, Floats]:
    """Tunes roughly on each scale, on the same blocks. Gives the best scale and its parameters."""
    schedule = blocks.schedule

    def rough(scale: TargetScale, *, source: Blocks, start: Floats, steps: int) -> Floats:
        y = _target(blocks, scale)
        rates = schedule.first_rates(steps)
        return _descend(source, y, start=start, rates=rates, progress=SILENT, nearby=False)

    start = blocks.space.layout.start
    own_steps = schedule.own_steps
    if warm_up is None:
        own_steps += schedule.shared_steps
    else:
        start = rough(warm_up, source=blocks, start=start, steps=schedule.shared_steps)

    def on_own_scale(scale: TargetScale) -> Floats:
        return rough(scale, source=blocks.replica(), start=start, steps=own_steps)

    vectors = dict(zip(candidates, ordered_map(on_own_scale, candidates, progress), strict=True))
    scale, *others = candidates
    if others:
        choose = likeliest_scale if blocks.sample.is_series else best_scale
        scale = choose(blocks, vectors)
    return scale, vectors[scale]


def _later_descent(blocks: Blocks, y: Floats, vector: Floats, progress: Progress) -> Floats:
    """Goes on from the first look. Where there are two starts, the likelier end is kept."""
    rates = blocks.schedule.later_rates(blocks.sample.rows)
    starts = [
        _without_idle_laplace(blocks, y, start) for start in short_range_starts(blocks, y, vector)
    ]
    ends = []
    for number, start in enumerate(starts):
        share = progress.part(number / len(starts), (number + 1) / len(starts))
        ends.append(_descend(blocks, y, start=start, rates=rates, progress=share, nearby=True))
    return likeliest_of(blocks, y, ends)


def _without_idle_laplace(blocks: Blocks, y: Floats, vector: Floats) -> Floats:
    """On a smooth target the factor would fade too slowly, and leave kinks in the fit."""
    space = blocks.space
    if space.laplace is None or space.latent is not None:
        return vector
    without = space.layout.values(vector.copy())
    without[space.laplace.log_root_weights] = SWITCHED_OFF
    return likeliest_of(blocks, y, [vector, without.vector])


def _descend(
    blocks: Blocks, y: Floats, *, start: Floats, rates: Floats, progress: Progress, nearby: bool
) -> Floats:
    """Adam (Kingma and Ba, 2015) on minus the log posterior, with one step for each rate.

    Each gradient is taken a random distance away, for the reason that `shakes.py` gives.
    """
    space = blocks.space
    rows = blocks.sample.rows
    offsets = shakes(blocks, start)
    # With groups, the left-out errors would be errors within a known group, which nobody asks for.
    is_plain = blocks.sample.groups is None and space.latent is None
    predictive = nearby and rows >= LEAST_PREDICTIVE_ROWS and is_plain

    def gradient_on(trial: Trial, block_rows: Ints) -> Floats:
        block = blocks.of(block_rows)
        _, gradient = objective(space, trial, block, y[block_rows], predictive=predictive)
        # The block stands for all rows, which gives the data its true weight against the prior.
        return gradient * (rows / len(block_rows))

    vector = start.copy()
    mean = np.zeros(len(vector))
    mean_square = np.zeros(len(vector))
    for step, rate in enumerate(rates, 1):
        shaken = space.trial(vector + next(offsets))
        drawn = blocks.draw(vector, nearby=nearby)
        of_data = sum(ordered_map(partial(gradient_on, shaken), drawn)) / len(drawn)
        gradient = of_data + space.prior_gradient(vector, rows)

        mean += (1 - MEAN_DECAY) * (gradient - mean)
        mean_square += (1 - SQUARE_DECAY) * (gradient**2 - mean_square)
        # Both averages start at 0, and dividing by 1 - decay^step removes that bias.
        typical = np.sqrt(mean_square / (1 - SQUARE_DECAY**step)) + LEAST_GRADIENT
        vector -= rate * mean / (1 - MEAN_DECAY**step) / typical
        progress(step / len(rates))
    return vector


def _noise_as_penalty(blocks: Blocks, trial: Trial) -> float:
    """The variance of all that the pilot should not fit: the noise, and each group's own effect."""
    space = blocks.space
    sample = blocks.sample
    noise = space.noise_variance(trial.values)
    if sample.groups is not None:
        # A group's effect counts once against one row, and once for each row against the group's
        # mean. This takes the geometric mean of the two. Held-out groups then choose k.
        group_rows = sample.rows / len(np.unique(sample.groups))
        noise += space.group_effect.variance(trial.values) * np.sqrt(group_rows)
    points = trial.embedding(sample.x[blocks.pool[:PRIOR_VARIANCE_ROWS]])
    prior_variance = trial.covariance.diagonal(points).max()
    return float(noise + PENALTY_FLOOR_FACTOR * LEAST_NOISE * prior_variance)
