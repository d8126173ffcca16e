"""The coordinates that tuning starts from, which are read from the features alone.

Each number gets a range, a standardisation, and smooth steps at its quantiles, whose sum is a
smooth version of its rank. Correlated numbers also get principal components.
"""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.embedding import FAR_RANGES, Embedding

# The fit stays level from this share of the training range beyond it. More follows a trend
# further, and risks more where the trend ends.
CLAMP_MARGIN = 0.1
# Medians, quantiles and components come from at most this many rows, which bounds their cost.
DESCRIBED_ROWS = 20_000

# A number's central range leaves out one value in this many at each end.
VALUES_PER_OUTER_VALUE = 100
# It leaves out at least this many, so that a small table can have wild values too.
LEAST_OUTER_VALUES = 2
# A value is wild when it is this many central ranges outside. Fewer would cut off long tails.
WILD_RANGES = 10

# The steps that each number gets. More follow a finer curve, but each costs time on every row.
STEPS_EACH = 6
# The steps of all numbers together. It bounds the cost of a wide table, which may get fewer each.
MOST_STEPS_IN_ALL = 1200
# A step's width, as a share of the gap between its quantiles. Wider steps sum to a smoother rank,
# and narrower ones follow a threshold better. Found by trial.
STEP_WIDTH = 0.8
# With only two values, a number's line already says all that steps could.
LEAST_VALUES_FOR_STEPS = 3

# Fewer numbers than this get no principal components. Found by trial.
LEAST_CORRELATED_NUMBERS = 5
# Each component is one more coordinate, which costs time in every value of the covariance.
MOST_COMPONENTS = 20
# The rows that each component needs, so that its direction is not mostly chance.
ROWS_PER_COMPONENT = 5
# The rows are thinned to about this many values, which bounds the decomposition's cost.
MOST_DECOMPOSED_VALUES = 2_000_000
# The first component must have this many times the variance that chance would give it.
LEAST_EXCESS_OVER_CHANCE = 2
# Below this share of the first variance, a component is too near rounding error to scale up.
LEAST_RELATIVE_VARIANCE = 1e-10


class _Steps(NamedTuple):
    """One number's steps, height tanh((t - knot) / width). An unused one has height 0."""

    knots: Floats  # (J,)
    widths: Floats
    heights: Floats


def base_embedding(sample: Sample, is_trend: Bools) -> CompositeEmbedding:
    """The embedding with unit deviations, and with steps that sum to each number's rank.

    `is_trend` marks the columns that are times, along which the fit goes on beyond the data.
    """
    is_number = np.array([not feature.levels for feature in sample.features])
    numbers = np.flatnonzero(is_number)
    warp, trends = _rank_warp(sample, numbers, is_trend[numbers])

    described = sample_rows(sample.rows, DESCRIBED_ROWS)
    standardised = warp.standardised(sample.x[described][:, numbers])
    loadings = _principal_components(standardised, trends)
    components = standardised @ loadings
    margin = CLAMP_MARGIN * np.ptp(components, axis=0)

    active = _active_terms(warp, components=len(margin))
    return CompositeEmbedding(
        numbers=numbers,
        categories=np.flatnonzero(~is_number),
        warp=warp,
        trends=np.flatnonzero(trends),
        loadings=loadings,
        component_low=components.min(axis=0) - margin,
        component_high=components.max(axis=0) + margin,
        active=active,
        deviations=np.ones(len(active)),
    )


def _active_terms(warp: Embedding, components: int) -> Ints:
    """All additive terms but the unused steps, and the ranks of numbers that have no steps."""
    has_step = warp.heights > 0
    constant_and_lines = np.ones(1 + len(warp.numbers), dtype=bool)
    ranks = has_step.any(axis=1)
    is_active = [constant_and_lines, ranks, has_step.ravel(), np.ones(components, dtype=bool)]
    return np.flatnonzero(np.concatenate(is_active))


def _rank_warp(sample: Sample, numbers: Ints, is_trend: Bools) -> tuple[Embedding, Bools]:
    """Each number's range, standardisation and steps, and which numbers remain trends."""
    steps_each = int(np.clip(MOST_STEPS_IN_ALL // max(len(numbers), 1), 1, STEPS_EACH))
    described = sample_rows(sample.rows, DESCRIBED_ROWS)
    trends = is_trend.copy()
    low, high, centre, scale = np.empty((4, len(numbers)))
    knots, widths, heights = np.empty((3, len(numbers), steps_each))

    for number, column in enumerate(numbers):
        values = sample.x[:, column]
        bottom, top = _sane_range(values)
        if top - bottom != np.ptp(values):
            trends[number] = False  # a line that went on would reach the wild values
        margin = (FAR_RANGES if trends[number] else CLAMP_MARGIN) * (top - bottom)
        low[number] = bottom - margin
        high[number] = top + margin

        held = np.clip(values, bottom, top)
        centre[number] = np.median(held[described])
        scale[number] = np.std(held - centre[number]) or 1.0
        standardised = (held[described] - centre[number]) / scale[number]
        knots[number], widths[number], heights[number] = _rank_steps(standardised, steps_each)

    heights[trends] = 0.0  # a straight line forecasts better than any bend does
    warp = Embedding(
        numbers=np.arange(len(numbers)),
        low=low,
        high=high,
        centre=centre,
        scale=scale,
        slope=np.ones(len(numbers)),
        knots=knots,
        widths=widths,
        heights=heights,
        tables={},
    )
    return warp, trends


def _sane_range(values: Floats) -> tuple[float, float]:
    """The range without the few values that lie far beyond all others."""
    outer = max(LEAST_OUTER_VALUES, len(values) // VALUES_PER_OUTER_VALUE)
    outer = min(outer, len(values) // 4)  # never inside the quartiles
    ends = [outer, -1 - outer]
    bottom, top = np.partition(values, ends)[ends]
    # Where the central values are all equal, they give no measure of what is far.
    reach = WILD_RANGES * (top - bottom) or np.inf
    sane = values[(values >= bottom - reach) & (values <= top + reach)]
    return float(sane.min()), float(sane.max())


def _rank_steps(values: Floats, count: int) -> _Steps:
    """`count` steps, one between each two quantiles, that sum to a rank of unit variance."""
    steps = _Steps(knots=np.zeros(count), widths=np.ones(count), heights=np.zeros(count))
    distinct = np.unique(values)
    if len(distinct) < LEAST_VALUES_FOR_STEPS:
        return steps
    edges = np.unique(np.quantile(values, np.linspace(0, 1, count + 1)))
    if len(edges) <= count:  # some quantiles tie, so take those of the distinct values instead
        edges = np.unique(np.quantile(distinct, np.linspace(0, 1, min(count + 1, len(distinct)))))
    knots = (edges[1:] + edges[:-1]) / 2
    widths = STEP_WIDTH * np.diff(edges)
    ranks = np.tanh((values[:, None] - knots) / widths).sum(axis=1)

    used = slice(len(knots))
    steps.knots[used] = knots
    steps.widths[used] = widths
    steps.heights[used] = 1 / ranks.std()
    return steps


def _principal_components(standardised: Floats, trends: Bools) -> Floats:
    """(a, q): loadings of the leading components, at unit variance, if the numbers correlate."""
    _, numbers = standardised.shape
    no_components = np.empty((numbers, 0))
    if numbers - trends.sum() < LEAST_CORRELATED_NUMBERS:
        return no_components

    thinned = standardised[:: standardised.size // MOST_DECOMPOSED_VALUES + 1]
    rows = len(thinned)
    # A trend is left out, since components are held to their range and a trend must go on.
    centred = (thinned - thinned.mean(axis=0)) * ~trends
    _, singular_values, directions = np.linalg.svd(centred, full_matrices=False)
    variances = singular_values**2 / rows

    largest = variances.max()
    by_chance = (1 + np.sqrt(numbers / rows)) ** 2  # what independent columns reach
    if largest < LEAST_EXCESS_OVER_CHANCE * by_chance:
        return no_components
    above_rounding = np.count_nonzero(variances > LEAST_RELATIVE_VARIANCE * largest)
    kept = min(MOST_COMPONENTS, rows // ROWS_PER_COMPONENT, int(above_rounding))
    loadings: Floats = directions[:kept].T / np.sqrt(variances[:kept])
    return loadings
