"""Finds the times at which a series jumps to a new level.

A walk with normal steps could follow one jump only by being wild everywhere, and the seasons and
the swings would take part of it and give it back later. So each jump gets a variance of its own.
"""

import numpy as np

from engine.auto.tuning.objective import precision_of
from engine.auto.tuning.series_blocks import SeriesBlocks
from engine.auto.tuning.time_columns import Shift
from engine.numerics.arrays import Floats

# The standard errors that a jump needs. It is high, as the best of many times is tested.
SIGNIFICANT_ERRORS = 4.5
# A new level must be seen so many times, or it could be a passing spike.
LEAST_TIMES_AT_LEVEL = 3
# A series with more jumps than this is better described by its walk.
MOST_SHIFTS = 4


def level_shifts(blocks: SeriesBlocks, y: Floats, vector: Floats) -> list[Shift]:
    """The clearest jumps in y that the covariance with these parameters does not explain."""
    trial = blocks.space.trial(vector)
    if trial.covariance.wander is None:
        return []
    clearness: dict[Shift, float] = {}
    for rows in blocks.latest_stretches():
        precision, response = precision_of(blocks.space, trial, blocks.of(rows), y[rows])
        clearness |= _shifts_in(precision, response, blocks.times_of(rows))
    # Stretches overlap, so one jump may have been found twice.
    by_time = {shift.time: shift for shift in sorted(clearness, key=clearness.__getitem__)}
    return sorted(by_time.values(), key=clearness.__getitem__)[-MOST_SHIFTS:]


def _shifts_in(precision: Floats, y: Floats, times: Floats) -> dict[Shift, float]:
    """Adds the likeliest step to the model, again and again. Gives each its standard errors.

    For a step s, the generalised least squares estimate is s'Py / s'Ps, of variance 1 / s'Ps.
    """
    distinct = np.unique(times)
    between = (distinct[1:] + distinct[:-1]) / 2
    candidates = between[LEAST_TIMES_AT_LEVEL - 1 : len(distinct) - LEAST_TIMES_AT_LEVEL]
    steps = (times[:, None] > candidates).astype(float)
    weighted = precision @ steps
    found: dict[Shift, float] = {}
    while len(found) < min(MOST_SHIFTS, len(candidates)):
        informations = np.maximum(np.einsum("nc,nc->c", steps, weighted), np.finfo(float).tiny)
        scores = y @ weighted
        errors = np.abs(scores) / np.sqrt(informations)
        errors[np.isin(candidates, [shift.time for shift in found])] = 0
        best = int(errors.argmax())
        if errors[best] < SIGNIFICANT_ERRORS:
            break
        size = scores[best] / informations[best]
        found[Shift(time=float(candidates[best]), variance=float(size**2))] = float(errors[best])
        # With that step free, P loses its projection on it.
        chosen = weighted[:, best].copy()
        weighted -= np.outer(chosen, chosen @ steps) / informations[best]
    return found
