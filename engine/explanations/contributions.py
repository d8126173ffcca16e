"""Each feature's contribution to a prediction: its Shapley value against training rows.

With v(S) the mean prediction when the features S are the row's and the others a training row's,
a contribution is the mean of v(S + j) - v(S) over the orders of the features (Lundberg and Lee,
2017). Along any order these steps sum to the prediction less the baseline v({}).
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from engine.explanations.background import VALUES_AT_ONCE, Background, mean_of_finite
from engine.numerics.arrays import Bools, Floats

# Up to so many features, every subset is evaluated. Each feature more doubles that work.
MOST_EXACT_FEATURES = 8
# The time for explaining one row. More buys more training rows, and so steadier contributions.
SECONDS_A_ROW = 0.05
# A request may hold as many rows as can be explained in this time, and never more than MOST_ROWS.
# Both keep one request from holding a thread for long.
SECONDS_A_REQUEST = 30
MOST_ROWS = 100
# A slow model overruns its time rather than average over too few training rows. It takes
# WANTED_TRAINING_ROWS, or as many as WANTED_PREDICTIONS allow, and never under the least.
WANTED_TRAINING_ROWS = 32
WANTED_PREDICTIONS = 2**13
LEAST_TRAINING_ROWS = 2


@dataclass(frozen=True)
class Explainer:
    """Splits a prediction, less the model's baseline, among the features."""

    background: Background

    @cached_property
    def _width(self) -> int:
        return int(self.background.x.shape[1])

    @property
    def is_exact(self) -> bool:
        """Whether every subset of the features is evaluated, and not a sample of their orders."""
        return self._width <= MOST_EXACT_FEATURES

    @cached_property
    def _subsets(self) -> int:
        """How many each training row needs: all, or those along one order and its reverse."""
        return int(2**self._width) if self.is_exact else 2 * (self._width + 1)

    @cached_property
    def _training(self) -> Floats:
        """The rows to compare with. Every request uses the same, so a model has one baseline."""
        affordable = self.background.rows_in(SECONDS_A_ROW) // self._subsets
        wanted = min(WANTED_PREDICTIONS // self._subsets, WANTED_TRAINING_ROWS)
        return self.background.x[: max(affordable, wanted, LEAST_TRAINING_ROWS)]

    @cached_property
    def baseline(self) -> float:
        """The mean prediction at the training rows that contributions are measured against."""
        return float(mean_of_finite(self.background.fitted[: len(self._training)]))

    @property
    def most_rows(self) -> int:
        """How many rows one request may ask to have explained."""
        predictions_a_row = self._subsets * len(self._training)
        affordable = self.background.rows_in(SECONDS_A_REQUEST) // predictions_a_row
        return int(np.clip(affordable, 1, MOST_ROWS))

    def contributions(self, x: Floats) -> Floats:
        """One for each value of x, (n, d). Each row's sum to its prediction less `baseline`."""
        explain = self._exact if self.is_exact else self._sampled
        found = np.array([explain(row) for row in x]).reshape(x.shape)
        predictor = self.background.predictor
        if predictor.forecast is not None and len(predictor.forecast.closed):
            # A closure is no part of the surface. It takes a row to 0 because of its time.
            is_closed = predictor.forecast.are_closed(predictor.snapped(x))
            found[is_closed, predictor.forecast.time] -= self.baseline + found[is_closed].sum(
                axis=1
            )
        return found

    def _mixed(self, row: Floats, taken: Bools, training: Floats) -> Floats:
        """The predictions with the row's values where `taken`, and the training rows' elsewhere."""
        rows = np.where(taken, row, training)
        values = self.background.means(rows.reshape(-1, self._width)).reshape(rows.shape[:-1])
        return np.nan_to_num(values, nan=self.baseline)  # out of a compact kernel's reach

    def _exact(self, row: Floats) -> Floats:
        """The sum over subsets S without j of (v(S + j) - v(S)) / (d C(d - 1, |S|))."""
        width = self._width
        # A subset is a number, whose bits say which features are in it.
        subsets = np.arange(2**width)
        bits = 1 << np.arange(width)
        members = (subsets[:, None] & bits) > 0
        worth = self._mixed(row, members[:, None], self._training).mean(axis=1)
        gains = worth[subsets[:, None] | bits] - worth[:, None]  # 0 where j is in S already
        weight_by_size = np.zeros(width + 1)
        for size in range(width):
            weight_by_size[size] = 1 / width / comb(width - 1, size)
        contributions: Floats = weight_by_size[members.sum(axis=1)] @ gains
        return contributions

    def _sampled(self, row: Floats) -> Floats:
        """Walks from each training row to this one, in a random order of features and its reverse.

        The two orders together are exact, up to interactions of two features.
        """
        width = self._width
        random = np.random.default_rng(0)
        # turns[w, j] is the step of walk w at which feature j takes the row's value.
        forward = random.permuted(np.tile(np.arange(width), (len(self._training), 1)), axis=1)
        turns = np.vstack([forward, width - 1 - forward])
        starts = np.vstack([self._training, self._training])
        total = np.zeros(width)
        walks_at_once = max(VALUES_AT_ONCE // width // (width + 1), 1)
        for first in range(0, len(turns), walks_at_once):
            batch = slice(first, first + walks_at_once)
            taken = turns[batch, None] < np.arange(width + 1)[:, None]
            steps = np.diff(self._mixed(row, taken, starts[batch, None]))
            total += np.take_along_axis(steps, turns[batch], axis=1).sum(axis=0)
        return total / len(turns)
