"""Chooses the scale on which the target is smoothed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.auto.blocks import BLOCK_ROWS, Blocks
from engine.auto.objective import covariances
from engine.inputs.sample import Sample
from engine.inputs.settings import ScaleName
from engine.inputs.target_scale import TargetScale, possible_scales
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map

SYMMETRIC, SKEWED = 0.15, 0.9
MOST_BLOCKS = 12


class Standardised(NamedTuple):
    values: Floats
    mean: float
    deviation: float


def standardised_target(sample: Sample, scale: ScaleName) -> Standardised:
    scaled = replace(sample, y=TargetScale(scale)(sample.y))
    deviation = float(np.sqrt(scaled.total_ss / scaled.weights.sum())) or 1.0
    return Standardised(scaled.centred / deviation, scaled.mean, deviation)


def candidate_scales(y: Floats, least: float) -> list[ScaleName]:
    """The likeliest first. A transform is of no use on two values, a narrow range or no skew.

    `least` is the lowest target of all the rows that the scale must serve.
    """
    possible, centred = possible_scales(least), y - y.mean()
    if len(possible) == 1 or y.max() < 2 * y.min() or np.isin(y, [y.min(), y.max()]).all():
        return ["identity"]
    skewness = np.mean((centred / centred.std()) ** 3)
    if skewness < SYMMETRIC:
        return ["identity"]
    if skewness > SKEWED:
        possible[:2] = possible[1::-1]
    return possible


def best_scale(blocks: Blocks, tuned: dict[ScaleName, Floats]) -> ScaleName:
    """By the squared error, in the user's units, of each row when left out of its block.

    The first candidate stays unless another gains more than half a standard error.
    """
    space, sample, candidates = blocks.space, blocks.sample, list(tuned)
    rows = blocks.pool[: MOST_BLOCKS * BLOCK_ROWS]
    targets = [standardised_target(sample, name) for name in candidates]

    def left_out(block: Ints) -> Floats:
        fits = []
        for vector, target in zip(tuned.values(), targets, strict=True):
            precision = covariances(space, space.split(vector), blocks.of(block)).precision
            fits.append(
                target.values[block] - precision @ target.values[block] / np.diag(precision)
            )
        return np.column_stack(fits)

    count = -(-len(rows) // BLOCK_ROWS)
    fits = np.vstack(list(ordered_map(left_out, np.array_split(rows, count))))
    y, weights, losses = sample.y[rows], sample.weights[rows], []
    for name, (_, mean, deviation), fit in zip(candidates, targets, fits.T, strict=True):
        fit = mean + deviation * fit
        means = TargetScale(name).corrected(y, fit, weights).limited_like(y).mean(fit)
        losses.append(weights * np.minimum(np.abs(y - means) / sample.y.max(), 1e6) ** 2)
    gains = losses[0] - np.array(losses)
    return candidates[int((gains.sum(axis=1) - gains.std(axis=1) * np.sqrt(len(y)) / 2).argmax())]
