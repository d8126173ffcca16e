"""Chooses the scale on which the target is smoothed."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from engine.auto.tuning.blocks import BLOCK_ROWS, Blocks
from engine.auto.tuning.objective import deviance, left_out
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, skewness
from engine.numerics.parallel import ordered_map
from engine.targets.target_scale import IDENTITY, SQUARE_ROOT, TargetScale, possible_scales

# Where the highest target is under this multiple of the lowest, a transform is nearly linear.
LEAST_RANGE_RATIO = 2
# Below this skewness no transform is tried, since each costs a rough tuning. Found by trial.
LEAST_SKEWNESS = 0.15
# Above this skewness, the square root is the likeliest scale, where tuning begins. Found by trial.
STRONG_SKEWNESS = 0.9
# The scales are compared on at most this many blocks. More tell them apart better, in more time.
MOST_BLOCKS = 12
# An error counts for at most this many times the highest target, so that its square stays finite.
LARGEST_RELATIVE_ERROR = 1e6
# The variance within a panel's series counts as at least this share of all, which keeps the
# series' levels within reach of tuning.
LEAST_WITHIN_SHARE = 1e-6


class Standardised(NamedTuple):
    """A target on some scale, which is mean + deviation * values."""

    values: Floats  # (n,) with weighted mean 0 and variance 1. In a panel, that within a series
    mean: float
    deviation: float


def standardised_target(sample: Sample, scale: TargetScale) -> Standardised:
    scaled = replace(sample, y=scale.transform(sample.y))
    deviation = float(np.sqrt(_within_series_ss(scaled) / scaled.weights.sum())) or 1.0
    return Standardised(scaled.centred / deviation, scaled.mean, deviation)


def _within_series_ss(sample: Sample) -> float:
    """In a panel, the series' levels can dwarf all that there is to forecast."""
    within = float(sample.weights @ (sample.y - sample.series_means) ** 2)
    return max(within, LEAST_WITHIN_SHARE * sample.total_ss)


def candidate_scales(sample: Sample, least: float) -> list[TargetScale]:
    """The scales worth trying on the sample's target, the likeliest first.

    A transform is of no use on a narrow range, on two values, or without skew to the right.
    `least` is the lowest target of all the rows that the scale must serve.
    """
    y = sample.y
    possible = possible_scales(least)
    if sample.is_series:
        # A season that grows with the level calls for a transform, whatever the skew.
        return list(dict.fromkeys([IDENTITY, possible[-1]]))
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


def warm_up_scale(sample: Sample, least: float) -> TargetScale | None:
    """The scale on which tuning begins, if the target has several that are worth trying.

    It does not depend on a scale that was asked for. So asking for the scale that an earlier fit
    chose gives that same fit again.
    """
    likeliest, *others = candidate_scales(sample, least)
    # The likelihood that judges a series would favour the scale that took the first steps.
    return likeliest if others and not sample.is_series else None


def best_scale(blocks: Blocks, tuned: dict[TargetScale, Floats]) -> TargetScale:
    """The scale that best predicts each row from the rest of its block, in the user's units.

    `tuned` has each scale's vector of parameters.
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
            fits.append(left_out(space, trial, block, y).fits)
        return np.column_stack(fits)

    rows = blocks.pool[: MOST_BLOCKS * BLOCK_ROWS]
    in_blocks = np.array_split(rows, ceil(len(rows) / BLOCK_ROWS))
    fits = np.vstack(list(ordered_map(left_out_fits, in_blocks)))
    losses = [
        _squared_errors(sample, rows, scale, fit=target.mean + target.deviation * fit)
        for scale, target, fit in zip(scales, targets, fits.T, strict=True)
    ]

    return scales[int(np.sum(losses, axis=1).argmin())]


def likeliest_scale(blocks: Blocks, tuned: dict[TargetScale, Floats]) -> TargetScale:
    """The scale under which a series is likeliest. `tuned` is as for `best_scale`.

    The squared error would heed only a panel's largest series, and would not see that the noise
    grows with the level.
    """
    space = blocks.space
    sample = blocks.sample
    draws = 1 if blocks.is_whole else MOST_BLOCKS // 2
    drawn = [rows for _ in range(draws) for rows in blocks.draw(space.layout.start, nearby=True)]

    def total_deviance(scale: TargetScale) -> float:
        trial = space.trial(tuned[scale])
        target = standardised_target(sample, scale)
        # The Jacobian makes each a density of the target in the user's units.
        log_slopes = scale.log_stretch(sample.y) - np.log(target.deviation)
        total = 0.0
        for rows in drawn:
            on_scale = deviance(space, trial, blocks.of(rows), target.values[rows])
            total += on_scale - 2 * log_slopes[rows].sum()
        return total

    return min(tuned, key=total_deviance)


def _squared_errors(sample: Sample, rows: Ints, scale: TargetScale, fit: Floats) -> Floats:
    """The weighted squared errors of a fit on this scale, in units of the highest target."""
    y = sample.y[rows]
    weights = sample.weights[rows]
    means = scale.corrected(y, fit, weights).limited_like(y).mean(fit)
    errors: Floats = np.minimum(np.abs(y - means) / sample.y.max(), LARGEST_RELATIVE_ERROR)
    return weights * errors**2
