"""The training rows over which a fit is averaged, and how many predictions that may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Predictor

BACKGROUND_ROWS, POOL_ROWS = 400, 20_000
BALANCED_FEATURES, QUANTILES = 40, 8


def background_rows(fitted: Floats) -> Ints:
    """Spread evenly along the fitted values, so that their mean prediction is that of all rows."""
    random = np.random.default_rng(0)
    if len(fitted) <= BACKGROUND_ROWS:
        return random.choice(len(fitted), len(fitted), replace=False)
    pool = random.choice(len(fitted), min(len(fitted), POOL_ROWS), replace=False)
    ranks = (np.arange(BACKGROUND_ROWS) + 0.5) * len(pool) / BACKGROUND_ROWS
    return random.permutation(pool[np.argsort(fitted[pool])[ranks.astype(int)]])


@dataclass(frozen=True)
class Background:
    predictor: Predictor

    @cached_property
    def x(self) -> Floats:
        """The predictor's rows, ordered so that the first few already stand for all of them.

        Each in turn best mends the count of rows below every quantile (Welling's herding, 2009).
        """
        rows = self.predictor.background
        values = np.column_stack([self.means(rows), rows[:, :BALANCED_FEATURES]])
        ordered = np.sort(values, axis=0)
        edges = ordered[(np.arange(1, QUANTILES) * len(rows)) // QUANTILES]
        below = (values[:, None] < edges).astype(float)
        below[:, :, 0] *= 3  # the predictions matter most
        marks = below.reshape(len(rows), -1)
        marks = np.column_stack(
            [marks, 3 * np.nan_to_num(values[:, 0] / (np.nanstd(values[:, 0]) or 1))]
        )
        marks -= marks.mean(axis=0)
        products, order = marks @ marks.T, []
        costs = np.diag(products) / 2
        for _ in rows:
            order.append(best := int(costs.argmin()))
            costs = costs + products[best]
            costs[best] = np.inf
        return rows[order]

    @cached_property
    def fitted(self) -> Floats:
        return self.means(self.x)

    @cached_property
    def columns(self) -> Floats:
        return self.expanded(self.x)

    def rows_in(self, seconds: float) -> int:
        """By constants that are fixed, so that every machine gives the same answer."""
        surface = self.predictor.surface
        dimensions, width = surface.embedding.dimensions, surface.basis.width
        return int(seconds / (1e-6 + 8e-8 * dimensions + width * (4e-9 + 2e-11 * dimensions)))

    def expanded(self, x: Floats) -> Floats:
        return x if self.predictor.expansion is None else self.predictor.expansion(x)

    def means(self, x: Floats) -> Floats:
        """The predictions at rows of features."""
        return self.predictor.target.mean(self.predictor.surface.at(self.expanded(x)).values)


def mean_of_finite(values: Floats) -> Floats:
    """Along the last axis. A compact kernel has no prediction far from its rows."""
    counts = np.isfinite(values).sum(axis=-1)
    return np.where(counts > 0, np.nansum(values, axis=-1) / np.maximum(counts, 1), np.nan)
