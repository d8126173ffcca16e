"""Finds a season in the target of a series whose times show none, as a count of months does not."""

import numpy as np

from engine.numerics.arrays import Floats, Ints

# A season is sought up to so many steps long, and only if it would come round three times.
LONGEST_SEASON = 400
LEAST_REPEATS = 3
# The changes one season apart must correlate this much, and by so many standard errors. The best
# of many lengths is tested. Found by trial.
LEAST_CORRELATION = 0.35
LEAST_STANDARD_ERRORS = 4.0
# Every multiple of a season correlates too, so the shortest length this near the best is taken.
NEAR_THE_BEST = 0.8
# Only so many rows are examined, which bounds the time.
EXAMINED_ROWS = 20_000


def season_steps(y: Floats, times: Floats, series: Ints | None) -> int | None:
    """The lag at which the target's changes repeat, if they clearly do."""
    series = np.zeros(len(y), np.int64) if series is None else series
    order = np.lexsort([times, series])[:EXAMINED_ROWS]
    series = series[order]
    # Only the direction of each change counts, so that no large series or spike decides.
    changes = np.diff(y[order])
    signs = np.sign(changes - np.median(changes)) * (np.diff(series) == 0)
    longest = min(np.bincount(series).max() // LEAST_REPEATS, LONGEST_SEASON)
    lags = np.arange(2, longest + 1)
    if not len(lags) or not signs.any():
        return None
    products = [signs[lag:] @ signs[:-lag] for lag in lags]
    correlations = np.array(products) / (signs @ signs)
    best = correlations.max()
    if best < max(LEAST_CORRELATION, LEAST_STANDARD_ERRORS / np.sqrt(signs @ signs)):
        return None
    # A smooth curve correlates at every short lag. A season comes back after a dip.
    has_dipped = np.minimum.accumulate(np.r_[signs[1:] @ signs[:-1], correlations])[1:] < 0
    is_peak = correlations >= np.r_[correlations[1:], -1]
    candidates = lags[has_dipped & is_peak & (correlations >= NEAR_THE_BEST * best)]
    return int(candidates[0]) if len(candidates) else None
