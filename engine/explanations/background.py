"""The training rows over which a fit is averaged, and how many predictions that may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Predictor

# A model stores so many training rows. More make averages surer, and the model larger.
BACKGROUND_ROWS = 400
# They are chosen from a random pool of so many, which spares sorting a large table.
POOL_ROWS = 20_000
# Their order balances so many features, each cut into so many quantile ranges. More of either
# take longer, and leave each a smaller say. Found by trial.
BALANCED_FEATURES = 40
QUANTILES = 8
# How much more the predictions count in that balance than a feature does. Found by trial.
PREDICTION_EMPHASIS = 3

# A rough cost of one prediction, in four terms. They are fixed, and not timed on the spot, so that
# every machine uses the same rows and gives the same answer.
SECONDS_PER_ROW = 1e-6
SECONDS_PER_DIMENSION = 8e-8
SECONDS_PER_FUNCTION = 4e-9  # for each basis function that the row meets
SECONDS_PER_FUNCTION_DIMENSION = 2e-11  # for each dimension of each such function

# Made-up rows are predicted in batches of so many values (32 MiB): fewer calls against memory.
VALUES_AT_ONCE = 2**22


def background_rows(fitted: Floats) -> Ints:
    """The training rows that a model stores, in random order.

    They are spread evenly along the fitted values, so that their mean prediction is close to that
    of all rows.
    """
    random = np.random.default_rng(0)
    if len(fitted) <= BACKGROUND_ROWS:
        return random.choice(len(fitted), len(fitted), replace=False)
    pool = random.choice(len(fitted), min(len(fitted), POOL_ROWS), replace=False)
    ranks = (np.arange(BACKGROUND_ROWS) + 0.5) * len(pool) / BACKGROUND_ROWS
    return random.permutation(pool[np.argsort(fitted[pool])[ranks.astype(int)]])


@dataclass(frozen=True)
class Background:
    """A predictor's stored training rows, which effects and contributions average over."""

    predictor: Predictor

    @cached_property
    def x(self) -> Floats:
        """The rows, (b, d), ordered so that the first few already stand for all of them."""
        rows = self.predictor.background
        return rows[_herding_order(_marks(rows, self.means(rows)))]

    @cached_property
    def fitted(self) -> Floats:
        """The predictions at `x`, (b,)."""
        return self.means(self.x)

    @cached_property
    def columns(self) -> Floats:
        """`x` as the surface takes it, (b, e)."""
        return self.expanded(self.x)

    def rows_in(self, seconds: float) -> int:
        """About how many rows can be predicted in so many seconds."""
        surface = self.predictor.surface
        dimensions = surface.embedding.dimensions
        to_embed = SECONDS_PER_ROW + SECONDS_PER_DIMENSION * dimensions
        per_function = SECONDS_PER_FUNCTION + SECONDS_PER_FUNCTION_DIMENSION * dimensions
        return int(seconds / (to_embed + surface.basis.width * per_function))

    def expanded(self, x: Floats) -> Floats:
        return x if self.predictor.expansion is None else self.predictor.expansion(x)

    def means(self, x: Floats) -> Floats:
        """The predictions at rows of features."""
        columns, trend = self.expanded(x), self.predictor.trend
        fit = self.predictor.surface.at(columns).values
        return self.predictor.target.mean(fit if trend is None else fit + trend.at(columns))


def _marks(rows: Floats, predictions: Floats) -> Floats:
    """Centred columns whose means a fair subset of the rows should leave near zero.

    They say whether a row's prediction, and each of its features, is below each quantile. The last
    is the standardised prediction itself.
    """
    values = np.column_stack([predictions, rows[:, :BALANCED_FEATURES]])
    edges = np.sort(values, axis=0)[(np.arange(1, QUANTILES) * len(rows)) // QUANTILES]
    is_below = (values[:, None] < edges).astype(float)  # (rows, quantiles, 1 + features)
    is_below[:, :, 0] *= PREDICTION_EMPHASIS
    standardised = np.nan_to_num(predictions / (np.nanstd(predictions) or 1))
    marks = np.column_stack([is_below.reshape(len(rows), -1), PREDICTION_EMPHASIS * standardised])
    marks -= marks.mean(axis=0)
    return marks


def _herding_order(marks: Floats) -> list[int]:
    """Takes next the row that brings the sum of the marks closest to zero (Welling, 2009)."""
    products = marks @ marks.T
    # With s the sum so far, a row's marks m add 2 (s . m + |m|^2 / 2) to |s|^2.
    costs = np.diag(products) / 2
    order = []
    for _ in range(len(marks)):
        best = int(costs.argmin())
        order.append(best)
        costs = costs + products[best]
        costs[best] = np.inf
    return order


def mean_of_finite(values: Floats) -> Floats:
    """The mean along the last axis, skipping the NaN of rows beyond a compact kernel's reach."""
    counts = np.isfinite(values).sum(axis=-1)
    return np.where(counts > 0, np.nansum(values, axis=-1) / np.maximum(counts, 1), np.nan)
