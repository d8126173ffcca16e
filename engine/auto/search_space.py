"""The composite pilots that tuning searches, as a function of one vector of parameters.

A number's coordinate mixes the number itself with a smooth version of its rank, which is a
sum of steps at its quantiles. That covers skew, wild values and thresholds with one
monotone, differentiable form.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.auto.base_embedding import CLAMP_MARGIN, DESCRIBED_ROWS, principal_components, rank_warp
from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows
from engine.pilots.composite import CompositeCovariance, CompositeEmbedding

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
        warp, trends = rank_warp(sample, numbers, is_trend[numbers])
        standardised = warp.standardised(
            sample.x[sample_rows(sample.rows, DESCRIBED_ROWS)][:, numbers]
        )
        loadings = principal_components(standardised, trends)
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
