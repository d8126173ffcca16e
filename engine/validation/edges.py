"""Tests at each end of each number whether the fit's trend should go on or level off.

The other columns' effects are taken off the target. A line through the rows near the edge must then
predict the outermost rows, which it has not seen, clearly better than a level does.
"""

from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Floats, Ints, sample_rows
from engine.prediction.trend import Trend
from engine.validation.training_fit import TrainingFit

# The outermost share of the rows is held out, and the line is drawn through this share next to it.
HELD_OUT_SHARE = 0.2
LINE_SHARE = 0.4
# Fewer different values cannot show a line in both parts.
LEAST_VALUES = 10
# The held-out rows' mean may miss the line by this share of the rise that the line foretold.
MOST_MISS = 0.25
# That rise must be so many standard errors of their mean.
LEAST_RISE_IN_ERRORS = 5
# The test predicts at about so many rows in all, but at no fewer than this for each number.
PREDICTED_ROWS = 3000
LEAST_ROWS = 100


def supported_trend(training: TrainingFit, free: Ints, *, is_log: bool) -> Trend | None:
    """Along these columns, which hold plain numbers. None if the fit stays level everywhere."""
    surface, sample = training.surface, training.stopped.spectrum.sample
    count = max(PREDICTED_ROWS // max(len(free), 1), LEAST_ROWS)
    rows = sample_rows(sample.rows, count)
    x, y = sample.x[rows], training.stopped.smoothed.y[rows]
    bounds = np.zeros((2, x.shape[1]))
    bounds[:, surface.embedding.numbers] = surface.embedding.low, surface.embedding.high
    slopes, relative_slopes = np.zeros((2, *bounds.shape))
    for column in free:
        values, (low, high) = x[:, column], bounds[:, column]
        has_wild_values = sample.x[:, column].min() < low or sample.x[:, column].max() > high
        if has_wild_values or len(np.unique(values)) < LEAST_VALUES:
            continue
        centred = x.copy()
        centred[:, column] = np.median(values)
        own_part = y - surface.at(centred).values
        for side, sign in enumerate((-1, 1)):
            line = _line_at_top(sign * values, own_part)
            straight = _line_at_top(sign * values, np.exp(own_part)) if is_log else _LEVEL
            if straight.miss < line.miss and straight.at_top > 0:
                relative_slopes[side, column] = sign * straight.slope / straight.at_top
            else:
                slopes[side, column] = sign * line.slope
    if not (slopes.any() or relative_slopes.any()):
        return None
    return Trend(bounds, slopes, relative_slopes, reaches=np.ptp(sample.x, axis=0))


class _Line(NamedTuple):
    slope: float
    at_top: float
    miss: float  # of the held-out rows' mean, as a share of the rise foretold


_LEVEL = _Line(slope=0.0, at_top=0.0, miss=np.inf)


def _line_at_top(values: Floats, y: Floats) -> _Line:
    """Level unless the highest values follow the line of those below them."""
    start, edge = np.quantile(values, [1 - HELD_OUT_SHARE - LINE_SHARE, 1 - HELD_OUT_SHARE])
    is_outer = values > edge
    is_inner = (values >= start) & ~is_outer
    if not (is_outer.any() and np.ptp(values[is_inner]) and np.ptp(values[is_outer])):
        return _LEVEL
    steps = (values - values.max()) / np.ptp(values)
    slope, at_top = np.polyfit(steps[is_inner], y[is_inner], 1)
    misses = y[is_outer] - at_top - slope * steps[is_outer]
    rise = abs(slope * (values[is_outer].mean() - edge) / np.ptp(values))
    is_clear = rise > LEAST_RISE_IN_ERRORS * misses.std() / np.sqrt(len(misses))
    if not is_clear or abs(misses.mean()) > MOST_MISS * rise:
        return _LEVEL
    is_used = is_inner | is_outer
    slope, at_top = np.polyfit(steps[is_used], y[is_used], 1)
    return _Line(slope / np.ptp(values), at_top, miss=abs(misses.mean()) / rise)
