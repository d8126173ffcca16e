"""Finds thresholds at which the target jumps, as a premium does at an age or a body mass.

The gradient cannot find one, since a smooth step that is nearly in place gains little by moving.
So every gap between two values of a number is tested, by the residuals on either side of it.
"""

from typing import NamedTuple

import numpy as np

from engine.auto.tuning.derived.additive_fit import AdditiveFit
from engine.numerics.arrays import Bools, Floats, Ints
from engine.pilots.derived import Jumps

# With fewer distinct values, the usual steps already lie between nearly every two.
LEAST_VALUES = 13
# The rows that are compared on each side. A few see a large jump in a small table, and many a
# small jump in a large one. Each is even, since its half is used too.
WINDOWS = (32, 64, 128, 512)
# A jump may hold for only some rows, such as smokers. So the rows with the highest fits, and those
# with the lowest, are also searched alone. This is the share of each.
OUTER_SHARE = 0.25
# So are the rows of so many levels. Each costs a search.
MOST_LEVELS = 3
# The standard errors that a jump needs. It is high, as the best of thousands is tested.
SIGNIFICANT_ERRORS = 5.0
# The median of |z| for a standard normal z.
MEDIAN_NORMAL_SIZE = 0.6745
# Each is one more coordinate, which costs time in every value of the covariance.
MOST_JUMPS = 3
# A step's width, as a share of the gap that it lies in. It is then nearly level at both ends.
WIDTH_PER_GAP = 0.25
# Keeps the standard error above 0 where the residuals are all equal. The target's variance is 1.
LEAST_VARIANCE = 1e-6


class _Jump(NamedTuple):
    errors: float  # its size, in standard errors
    number: int
    below: float  # the values on either side of it
    above: float
    lowest: float  # the range of the rows that showed it
    highest: float


def find_jumps(held: Floats, fit: AdditiveFit, *, among: Ints) -> Jumps:
    """The clearest jumps along these columns of the (n, a) numbers."""
    # Ranks, so that a few wild residuals can neither make a jump nor hide one.
    residuals = np.searchsorted(np.sort(fit.residuals), fit.residuals) / len(held)
    subsets = _subsets(fit)
    found: list[_Jump] = []
    for number in among.tolist():
        order = np.argsort(held[:, number], kind="stable")
        if np.count_nonzero(np.diff(held[order, number])) + 1 < LEAST_VALUES:
            continue
        for is_in_subset in subsets:
            rows = order[is_in_subset[order]]
            for window in WINDOWS:
                found += _jumps_along(number, held[rows, number], residuals[rows], window)

    chosen: list[_Jump] = []
    for jump in sorted(found, reverse=True):
        if len(chosen) < MOST_JUMPS and not any(_is_echo(jump, of=other) for other in chosen):
            chosen.append(jump)
    return Jumps(
        numbers=np.array([jump.number for jump in chosen], dtype=np.int64),
        knots=np.array([(jump.below + jump.above) / 2 for jump in chosen]),
        widths=np.array([WIDTH_PER_GAP * (jump.above - jump.below) for jump in chosen]),
    )


def _subsets(fit: AdditiveFit) -> list[Bools]:
    """All rows, those with the lowest and the highest fits, and the levels of largest effect."""
    low, high = np.quantile(fit.fitted, [OUTER_SHARE, 1 - OUTER_SHARE])
    levels = [
        (abs(effects[level] - effects[codes].mean()), category, level)
        for category, (codes, effects) in enumerate(zip(fit.codes.T, fit.effects, strict=True))
        for level in np.flatnonzero(np.bincount(codes) >= 2 * min(WINDOWS))
    ]
    largest = sorted(levels, reverse=True)[:MOST_LEVELS]
    of_levels = [fit.codes[:, category] == level for _, category, level in largest]
    return [np.ones(len(fit.fitted), dtype=bool), fit.fitted <= low, fit.fitted >= high, *of_levels]


def _is_echo(jump: _Jump, *, of: _Jump) -> bool:
    """A jump also disturbs the test of each gap whose window reaches it."""
    is_within = of.lowest <= jump.above and jump.below <= of.highest
    reaches = jump.lowest <= of.below and of.above <= jump.highest
    return jump.number == of.number and (is_within or reaches)


def _jumps_along(number: int, values: Floats, residuals: Floats, window: int) -> list[_Jump]:
    """The clearest significant gaps. The rows come in the order of their values."""
    # A cut is the place of the first row above a gap.
    cuts = 1 + np.flatnonzero(np.diff(values))
    cuts = cuts[(cuts >= window) & (cuts <= len(values) - window)]
    errors = _sizes_in_errors(residuals, cuts, window)
    jumps: list[_Jump] = []
    while len(jumps) < MOST_JUMPS and len(cuts):
        cut = cuts[errors.argmax()]
        is_elsewhere = np.abs(cuts - cut) >= window
        clearest = errors.max() / _inflation(errors[is_elsewhere])
        if clearest < SIGNIFICANT_ERRORS:
            break
        jump = _Jump(
            errors=clearest,
            number=number,
            below=values[cut - 1],
            above=values[cut],
            lowest=values[cut - window],
            highest=values[cut + window - 1],
        )
        jumps.append(jump)
        cuts = cuts[is_elsewhere]
        errors = errors[is_elsewhere]
    return jumps


def _inflation(errors: Floats) -> float:
    """How far the other cuts exceed chance. Rows that cluster, as on a map, inflate them all."""
    if not len(errors):
        return 1.0
    return max(float(np.median(errors)) / MEDIAN_NORMAL_SIZE, 1.0)


def _sizes_in_errors(residuals: Floats, cuts: Ints, window: int) -> Floats:
    """The size of the jump at each cut, over its standard error."""
    sums = np.concatenate([[0], np.cumsum(residuals)])

    def rise(rows: int) -> Floats:
        """The mean of so many rows above the cut, less that of as many below."""
        return np.asarray((sums[cuts + rows] - 2 * sums[cuts] + sums[cuts - rows]) / rows)

    # A slope makes the rise grow with the rows, and a jump does not. This cancels the slope.
    sizes = 2 * rise(window // 2) - rise(window)
    # It weighs the nearer half of each side by 3 / window, and the further half by 1 / window.
    variance_factor = (3**2 + 1**2) / window

    # Half the squared difference of neighbours measures the noise, however the mean moves.
    squares = np.concatenate([[0], np.cumsum(np.diff(residuals) ** 2 / 2)])
    noise = (squares[cuts + window - 1] - squares[cuts - window]) / (2 * window - 1)
    return np.asarray(np.abs(sizes) / np.sqrt(variance_factor * (noise + LEAST_VARIANCE)))
