"""Chooses the scale on which the target is smoothed."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from engine.auto.blocks import BLOCK_ROWS, Blocks
from engine.auto.objective import inverse_covariance, left_out_errors
from engine.inputs.sample import Sample
from engine.inputs.target_scale import IDENTITY, SQUARE_ROOT, TargetScale, possible_scales
from engine.numerics.arrays import Floats, Ints, skewness
from engine.numerics.parallel import ordered_map

# Where the highest target is under this multiple of the lowest, a transform is nearly linear.
LEAST_RANGE_RATIO = 2
# Below this skewness no transform is tried, since each costs a rough tuning. Found by trial.
LEAST_SKEWNESS = 0.15
# Above this skewness, the square root is the likeliest scale and wins a close call. Found by trial.
STRONG_SKEWNESS = 0.9
# The scales are compared on at most this many blocks. More tell them apart better, in more time.
MOST_BLOCKS = 12
# An error counts for at most this many times the highest target, so that its square stays finite.
LARGEST_RELATIVE_ERROR = 1e6
# The standard errors by which another scale must beat the likeliest. More would keep a wrong scale
# more often, and fewer would follow chance. Found by trial.
LEAST_GAIN_IN_ERRORS = 0.5


class Standardised(NamedTuple):
    """A target on some scale, which is mean + deviation * values."""

    values: Floats  # (n,) with weighted mean 0 and variance 1
    mean: float
    deviation: float


def standardised_target(sample: Sample, scale: TargetScale) -> Standardised:
    scaled = replace(sample, y=scale.transform(sample.y))
    deviation = float(np.sqrt(scaled.total_ss / scaled.weights.sum())) or 1.0
    return Standardised(scaled.centred / deviation, scaled.mean, deviation)


def candidate_scales(y: Floats, least: float) -> list[TargetScale]:
    """The scales worth trying on y, the likeliest first.

    A transform is of no use on a narrow range, on two values, or without skew to the right.
    `least` is the lowest target of all the rows that the scale must serve.
    """
    possible = possible_scales(least)
    if possible == [IDENTITY] or y.max() < LEAST_RANGE_RATIO * y.min():
        return [IDENTITY]
    if np.isin(y, [y.min(), y.max()]).all():
        return [IDENTITY]
    skew = skewness(y)
    if skew < LEAST_SKEWNESS:
        return [IDENTITY]
    if skew > STRONG_SKEWNESS:
        possible.remove(SQUARE_ROOT)
        possible.insert(0, SQUARE_ROOT)
    return possible


def best_scale(blocks: Blocks, tuned: dict[TargetScale, Floats]) -> TargetScale:
    """The scale that best predicts each row from the rest of its block, in the user's units.

    `tuned` has each scale's vector of parameters. The first stays unless another clearly gains.
    """
    space = blocks.space
    sample = blocks.sample
    scales = list(tuned)
    trials = [space.trial(vector) for vector in tuned.values()]
    targets = [standardised_target(sample, scale) for scale in scales]

    def left_out_fits(block_rows: Ints) -> Floats:
        """(n, scales), each on its own standardised scale."""
        block = blocks.of(block_rows)
        fits = []
        for trial, target in zip(trials, targets, strict=True):
            y = target.values[block_rows]
            precision = inverse_covariance(space, trial, block).precision
            fits.append(y - left_out_errors(precision, y))
        return np.column_stack(fits)

    rows = blocks.pool[: MOST_BLOCKS * BLOCK_ROWS]
    in_blocks = np.array_split(rows, ceil(len(rows) / BLOCK_ROWS))
    fits = np.vstack(list(ordered_map(left_out_fits, in_blocks)))
    losses = [
        _squared_errors(sample, rows, scale, fit=target.mean + target.deviation * fit)
        for scale, target, fit in zip(scales, targets, fits.T, strict=True)
    ]

    likeliest_losses, *_ = losses
    gains = likeliest_losses - np.array(losses)
    standard_errors = gains.std(axis=1) * np.sqrt(len(rows))
    sure_gains = gains.sum(axis=1) - LEAST_GAIN_IN_ERRORS * standard_errors
    return scales[int(sure_gains.argmax())]


def _squared_errors(sample: Sample, rows: Ints, scale: TargetScale, fit: Floats) -> Floats:
    """The weighted squared errors of a fit on this scale, in units of the highest target."""
    y = sample.y[rows]
    weights = sample.weights[rows]
    means = scale.corrected(y, fit, weights).limited_like(y).mean(fit)
    errors: Floats = np.minimum(np.abs(y - means) / sample.y.max(), LARGEST_RELATIVE_ERROR)
    return weights * errors**2
