"""The coordinates that tuning starts from, which are read from the features alone."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows
from engine.pilots.embedding import FAR_RANGES, Embedding

CLAMP_MARGIN = 0.1  # of the training range
WILD_RANGES = 10  # beyond the central 98% of the values, in units of their range
DESCRIBED_ROWS = 20_000
LEAST_STEPS, MOST_STEPS, ALL_STEPS = 6, 12, 1200  # for each number, and over all of them
STEP_WIDTH = 0.8  # of the gap between neighbouring quantiles
MOST_COMPONENTS, LEAST_CORRELATED_NUMBERS = 20, 5


def rank_warp(sample: Sample, numbers: Ints, is_trend: Bools) -> tuple[Embedding, Bools]:
    """Each number's range, standardisation and steps. A time with wild values is no trend."""
    # More rows can tell a finer curve, but each step costs time on every row.
    finer = min(int(2 * np.log10(sample.rows)), MOST_STEPS, ALL_STEPS // (5 * len(numbers) + 1))
    count = int(np.clip(ALL_STEPS // max(len(numbers), 1), 1, max(LEAST_STEPS, finer)))
    low, high, centre, scale = np.empty((4, len(numbers)))
    steps, trends = np.empty((len(numbers), 3, count)), is_trend.copy()
    described = sample_rows(sample.rows, DESCRIBED_ROWS)
    for at, column in enumerate(numbers):
        values = sample.x[:, column]
        bottom, top = _sane_range(values)
        trends[at] &= top - bottom == np.ptp(values)
        margin = (FAR_RANGES if trends[at] else CLAMP_MARGIN) * (top - bottom)
        low[at], high[at], held = bottom - margin, top + margin, np.clip(values, bottom, top)
        centre[at] = np.median(held[described])
        scale[at] = np.std(held - centre[at]) or 1.0
        steps[at] = _steps((held[described] - centre[at]) / scale[at], count)
        steps[at, 2] *= not trends[at]  # a straight line forecasts better than any bend does
    knots, widths, heights = steps.transpose(1, 0, 2).copy()
    positions, slope = np.arange(len(numbers)), np.ones(len(numbers))
    return Embedding(positions, low, high, centre, scale, slope, knots, widths, heights, {}), trends


def _sane_range(values: Floats) -> tuple[float, float]:
    """The range without the few values that lie far beyond all others."""
    outermost = min(max(2, len(values) // 100), len(values) // 4)
    bottom, top = np.partition(values, [outermost, -1 - outermost])[[outermost, -1 - outermost]]
    reach = WILD_RANGES * (top - bottom) or np.inf
    sane = values[(values >= bottom - reach) & (values <= top + reach)]
    return float(sane.min()), float(sane.max())


def _steps(values: Floats, count: int) -> Floats:
    """(3, count): the knots, widths and heights of steps that sum to a standardised rank."""
    steps = np.array([np.zeros(count), np.ones(count), np.zeros(count)])
    distinct = np.unique(values)
    if len(distinct) < 3:
        return steps
    edges = np.unique(np.quantile(values, np.linspace(0, 1, count + 1)))
    if len(edges) <= count:  # ties: step between the distinct values instead
        edges = np.unique(np.quantile(distinct, np.linspace(0, 1, min(count + 1, len(distinct)))))
    knots, widths = (edges[1:] + edges[:-1]) / 2, STEP_WIDTH * np.diff(edges)
    spread = np.tanh((values[:, None] - knots) / widths).sum(axis=1).std()
    steps[:, : len(knots)] = knots, widths, np.full(len(knots), 1 / spread)
    return steps


def principal_components(standardised: Floats, trends: Bools) -> Floats:
    """(a, q): loadings of the leading components, at unit variance, if columns correlate."""
    count = standardised.shape[1]
    if count - trends.sum() < LEAST_CORRELATED_NUMBERS:
        return np.empty((count, 0))
    described = standardised[:: standardised.size // 2_000_000 + 1]
    centred = (described - described.mean(axis=0)) * ~trends
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    variances = sizes**2 / len(centred)
    # Independent columns reach (1 + sqrt(a / n))^2 by chance.
    if variances[0] < 2 * (1 + np.sqrt(count / len(centred))) ** 2:
        return np.empty((count, 0))
    kept = min(MOST_COMPONENTS, len(centred) // 5, int((variances > 1e-10 * variances[0]).sum()))
    loadings: Floats = directions[:kept].T / np.sqrt(variances[:kept])
    return loadings
