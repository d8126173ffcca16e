"""The composite pilots that tuning searches, as a function of one vector of parameters.

A number's coordinate mixes the number itself with a smooth version of its rank, which is a
sum of steps at its quantiles. That covers skew, wild values and thresholds with one
monotone, differentiable form.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows
from engine.pilots.composite import CompositeCovariance, CompositeEmbedding
from engine.pilots.embedding import FAR_RANGES, Embedding

CLAMP_MARGIN = 0.1  # of the training range
WILD_RANGES = 10  # beyond the central 98% of the values, in units of their range
DESCRIBED_ROWS = 20_000
LEAST_STEPS, MOST_STEPS, ALL_STEPS = 6, 12, 1200  # for each number, and over all of them
STEP_WIDTH = 0.8  # of the gap between neighbouring quantiles
MOST_COMPONENTS, LEAST_CORRELATED_NUMBERS = 20, 5
# Prior standard deviations, on log scales: of one scale or deviation about its fellows' mean,
# of that mean and of each amplitude, of the odds of rank against number, and of one step.
LONG_SPREAD, SHORT_SPREAD, ADDITIVE_SPREAD, LEVEL_SPREAD = 1.0, 1.2, 1.0, 0.8
MIX_SPREAD, STEP_SPREAD = 1.5, 0.35
START_GAP_VARIANCE, GAP_SPREAD = 0.03, 1.5
SWITCHED_OFF = -1000.0  # the log of a deviation of 0, which no gradient brings back
START_VARIANCES = (0.3, 0.15, 0.01, 0.15, 0.1)


class Parameters(NamedTuple):
    """Views of the vector. All but the last two are logarithms."""

    deviations: Floats  # (5,) of the three radial terms, the noise, and a group's own effect
    long: Floats  # (D,) inverse scales
    short: Floats  # (D,)
    linear: Floats  # (a,) deviations of a number's additive line and rank
    steps: Floats  # (a,) of each of its steps
    others: Floats  # (q + c,) of a component's line and of a category's levels
    gaps: Floats  # (g,) of the noise that a row gains when a feature is missing
    mixes: Floats  # (a,) standard normal: rank against number in the warp
    heights: Floats  # (a J,) standard normal: each step in the warp


@dataclass(frozen=True)
class SearchSpace:
    base: CompositeEmbedding  # with unit deviations, and the warp that gives the rank
    owners: Ints  # (p - 1,) each additive term's parameter, among linear, steps and others
    gap_codes: dict[int, int]  # as `Expansion.gap_codes`

    @classmethod
    def of(cls, sample: Sample, is_trend: Bools, gap_codes: dict[int, int]) -> "SearchSpace":
        """From the features alone: no value of the target is read."""
        is_number = np.array([not feature.levels for feature in sample.features])
        numbers = np.flatnonzero(is_number)
        warp, trends = _rank_warp(sample, numbers, is_trend[numbers])
        standardised = warp.standardised(
            sample.x[sample_rows(sample.rows, DESCRIBED_ROWS)][:, numbers]
        )
        loadings = _principal_components(standardised, trends)
        scores, count = standardised @ loadings, len(numbers)
        margin = CLAMP_MARGIN * np.ptp(scores, axis=0)
        has_step = warp.heights > 0
        has_rank = has_step.any(axis=1)
        present = np.concatenate(
            [np.ones(1 + count), has_rank, has_step.ravel(), np.ones(len(margin))]
        )
        each, active = np.arange(count), np.flatnonzero(present)
        owners = [
            each,
            each,
            count + each.repeat(has_step.shape[1]),
            2 * count + np.arange(len(margin)),
        ]
        base = CompositeEmbedding(
            numbers=numbers,
            categories=np.flatnonzero(~is_number),
            warp=warp,
            trends=np.flatnonzero(trends),
            loadings=loadings,
            component_low=scores.min(axis=0) - margin,
            component_high=scores.max(axis=0) + margin,
            active=active,
            deviations=np.ones(len(active)),
        )
        return cls(base, np.concatenate(owners)[active[1:] - 1], gap_codes)

    @cached_property
    def _slices(self) -> list[slice]:
        (count, components), steps = self.base.loadings.shape, self.base.warp.knots.size
        others = components + len(self.base.categories)
        sizes = (
            5,
            count + others,
            count + others,
            count,
            count,
            others,
            len(self.gap_codes),
            count,
            steps,
        )
        ends = np.cumsum([0, *sizes])
        return list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))

    def split(self, vector: Floats) -> Parameters:
        return Parameters(*(vector[part] for part in self._slices))

    @cached_property
    def start(self) -> Floats:
        """For a target of variance 1. It is also the prior's mean."""
        vector = np.zeros(self._slices[-1].stop)
        at = self.split(vector)
        each = -np.log(len(at.long)) / 2
        at.deviations[:] = np.log(START_VARIANCES) / 2
        if len(self.base.trends):  # the Gaussian term forecasts wildly, and is sure of itself
            at.deviations[1] = SWITCHED_OFF
        at.gaps[:] = np.log(START_GAP_VARIANCE / max(len(at.gaps), 1)) / 2
        at.long[:], at.short[:] = each + np.log(0.5), each + np.log(2)
        at.linear[:], at.steps[:], at.others[:] = each + np.log([[0.3], [0.1], [0.3]])
        return vector

    def prior_gradient(self, vector: Floats, rows: int) -> Floats:
        """Of minus the log prior. Fewer rows than coordinates can single none of them out."""
        gradient = vector - self.start
        by = self.split(gradient)
        by.deviations[:] /= LEVEL_SPREAD**2
        spreads = LONG_SPREAD, SHORT_SPREAD, *[ADDITIVE_SPREAD] * 3, GAP_SPREAD
        for part, spread in zip(by[1:7], spreads, strict=True):
            if len(part):
                mean = part.sum() / len(part)
                part[:] = (part - mean) * max(
                    len(by.long) / rows, 1
                ) ** 2 / spread**2 + mean / LEVEL_SPREAD**2 / len(part)
        return gradient

    def gaps(self, x: Floats) -> Bools:
        """(n, g)"""
        is_gap: Bools = x[:, list(self.gap_codes)] == list(self.gap_codes.values())
        return is_gap

    def rank_shares(self, at: Parameters) -> Floats:
        has_rank = self.base.warp.heights.any(axis=1)
        shares: Floats = has_rank / (1 + np.exp(-MIX_SPREAD * at.mixes))
        return shares

    def embedding(self, at: Parameters) -> CompositeEmbedding:
        warp, shares = self.base.warp, self.rank_shares(at)
        heights = warp.heights * np.exp(STEP_SPREAD * at.heights).reshape(warp.heights.shape)
        deviations = np.exp(np.concatenate([at.linear, at.steps, at.others]))[self.owners]
        return replace(
            self.base,
            warp=replace(warp, slope=1 - shares, heights=shares[:, None] * heights),
            deviations=np.concatenate([[1.0], deviations]),
        )

    def covariance(self, at: Parameters) -> CompositeCovariance:
        numbers = sum(self.base.loadings.shape)
        weights = np.zeros((len(at.long), 3))
        weights[:, 0], weights[:, 1] = np.exp(2 * at.long), np.exp(2 * at.short)
        weights[numbers:, 2] = np.exp(2 * at.others[self.base.loadings.shape[1] :])
        return CompositeCovariance(np.exp(2 * at.deviations[:3]), weights, numbers)


def _rank_warp(sample: Sample, numbers: Ints, is_trend: Bools) -> tuple[Embedding, Bools]:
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


def _principal_components(standardised: Floats, trends: Bools) -> Floats:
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
