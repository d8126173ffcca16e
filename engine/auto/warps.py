"""The family of embeddings that tuning searches, as a function of one parameter vector.

A number's coordinate mixes the number itself with a smooth version of its rank, which is a
sum of steps at its quantiles. That covers skew, wild values and thresholds with one
monotone, differentiable form.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, sample_rows
from engine.pilots.embedding import Embedding, scaled_embedding, standard_deviations

CLAMP_MARGIN = 0.1  # of the training range
WILD_RANGES = 10  # beyond the central 98% of the values, in units of their range
STEPS = 6
STEP_WIDTH = 0.7  # of the gap between neighbouring quantiles
# Prior standard deviations, on log scales: of a feature about the features' mean, of the
# odds of rank against number, and of one step or one level about its feature.
SCALE_SPREAD, MIX_SPREAD, STEP_SPREAD, LEVEL_SPREAD = 1.0, 1.5, 0.35, 0.3


def winsorised(sample: Sample) -> Sample:
    """The sample with wild values moved to the edge of the rest, for embeddings to be built on."""
    x, outermost = sample.x.copy(), min(max(2, sample.rows // 100), sample.rows // 4)
    for feature, values in zip(sample.features, x.T, strict=True):
        ordered = np.sort(values)
        bottom, top = ordered[outermost], ordered[-1 - outermost]
        if top > bottom and not feature.levels:
            reach = WILD_RANGES * (top - bottom)
            sane = ordered[(ordered >= bottom - reach) & (ordered <= top + reach)]
            np.clip(values, sane[0], sane[-1], out=values)
    return replace(sample, x=x)


def standardised_embedding(sample: Sample) -> Embedding:
    return scaled_embedding(sample, standard_deviations(sample), CLAMP_MARGIN)


class Pieces(NamedTuple):
    """What coordinates are linear in, for some rows."""

    numbers: Floats  # (n, a)
    bends: Floats  # (n, a, J)
    levels: Floats  # (n, category axes)


class Multipliers(NamedTuple):
    slope: Floats  # (a,)
    heights: Floats  # (a, J)
    levels: Floats  # (category axes,)
    rank_share: Floats  # (a,)

    def points(self, pieces: Pieces) -> Floats:
        numbers = pieces.numbers * self.slope + np.einsum("naj,aj->na", pieces.bends, self.heights)
        return np.hstack([numbers, pieces.levels * self.levels])


@dataclass(frozen=True)
class WarpFamily:
    """Parameters: each feature's log scale, then standard normal mixes, steps and levels."""

    base: Embedding
    features: int
    owners: Ints  # the feature of each category axis

    @classmethod
    def of(cls, sample: Sample) -> "WarpFamily":
        plain = standardised_embedding(sample)
        numbers = plain.standardised(sample.x[sample_rows(sample.rows, 20_000)])
        steps = np.array([_steps(column) for column in numbers.T]).reshape(-1, 3, STEPS)
        base = replace(plain, knots=steps[:, 0], widths=steps[:, 1], heights=steps[:, 2])
        owners = [column for column, table in plain.tables.items() for _ in table.T]
        return cls(base, len(sample.features), np.array(owners, dtype=np.intp))

    def start(self) -> Floats:
        others = len(self.base.numbers) * (1 + STEPS) + len(self.owners)
        return np.pad(np.full(self.features, -np.log(2 * self.features**0.5)), (0, others))

    def bounds(self) -> list[tuple[float, float]]:
        return [(-9.0, 4.0)] * self.features + [(-5.0, 5.0)] * (len(self.start()) - self.features)

    def pieces(self, x: Floats) -> Pieces:
        numbers = self.base.standardised(x)
        return Pieces(numbers, self.base.bends(numbers), self.base(x)[:, numbers.shape[1] :])

    def multipliers(self, parameters: Floats) -> Multipliers:
        count = len(self.base.numbers)
        logs, mixes, steps, levels = np.split(
            parameters, np.cumsum([self.features, count, count * STEPS])
        )
        sizes, share = np.exp(logs), 1 / (1 + np.exp(-MIX_SPREAD * mixes))
        heights = self.base.heights * np.exp(STEP_SPREAD * steps.reshape(count, STEPS))
        return Multipliers(
            slope=sizes[self.base.numbers] * (1 - share),
            heights=(sizes[self.base.numbers] * share)[:, None] * heights,
            levels=sizes[self.owners] * np.exp(LEVEL_SPREAD * levels),
            rank_share=share,
        )

    def chain(self, by_points: Floats, pieces: Pieces, at: Multipliers) -> Floats:
        """A gradient with respect to the coordinates, as one with respect to the parameters."""
        by_numbers, by_axes = np.hsplit(by_points, [len(at.slope)])
        slope = np.einsum("na,na->a", by_numbers, pieces.numbers) * at.slope
        heights = np.einsum("na,naj->aj", by_numbers, pieces.bends) * at.heights
        levels = np.einsum("nc,nc->c", by_axes, pieces.levels) * at.levels
        logs = np.zeros(self.features)
        logs[self.base.numbers] = slope + heights.sum(axis=1)
        np.add.at(logs, self.owners, levels)
        mixes = heights.sum(axis=1) * (1 - at.rank_share) - slope * at.rank_share
        return np.concatenate(
            [logs, MIX_SPREAD * mixes, STEP_SPREAD * heights.ravel(), LEVEL_SPREAD * levels]
        )

    def prior(self, parameters: Floats) -> tuple[float, Floats]:
        """Minus the log prior, and its gradient."""
        logs, others = np.split(parameters, [self.features])
        apart = (logs - logs.mean()) / SCALE_SPREAD
        cost = float(apart @ apart + others @ others) / 2
        return cost, np.concatenate([apart / SCALE_SPREAD, others])

    def embedding(self, parameters: Floats) -> Embedding:
        at = self.multipliers(parameters)
        tables = {c: table * at.levels[self.owners == c] for c, table in self.base.tables.items()}
        return replace(self.base, slope=at.slope, heights=at.heights, tables=tables)


def _steps(values: Floats) -> Floats:
    """(3, STEPS): the knots, widths and heights of steps that sum to a standardised rank."""
    steps = np.array([np.zeros(STEPS), np.ones(STEPS), np.zeros(STEPS)])
    edges = np.unique(np.quantile(values, np.linspace(0, 1, STEPS + 1)))
    if len(edges) <= STEPS:  # ties: step between the distinct values instead
        distinct = np.unique(values)
        if len(distinct) < 3:
            return steps
        edges = np.unique(np.quantile(distinct, np.linspace(0, 1, min(STEPS + 1, len(distinct)))))
    knots, widths = (edges[1:] + edges[:-1]) / 2, STEP_WIDTH * np.diff(edges)
    spread = np.tanh((values[:, None] - knots) / widths).sum(axis=1).std()
    steps[:, : len(knots)] = knots, widths, np.full(len(knots), 1 / spread)
    return steps
