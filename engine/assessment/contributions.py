"""Each feature's contribution to a prediction: its Shapley value against training rows.

With v(S) the mean prediction when the features S are the row's and the others a training row's,
a contribution is the mean of v(S + j) - v(S) over the orders of the features (Lundberg and Lee,
2017). Along any order these steps sum to the prediction less the baseline v({}).
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from engine.assessment.background import Background, mean_of_finite
from engine.numerics.arrays import Bools, Floats

MOST_EXACT_FEATURES = 8
SECONDS_A_ROW, SECONDS_A_REQUEST, MOST_ROWS = 0.05, 30, 100
LEAST_TRAINING_ROWS, LEAST_PREDICTIONS = 32, 2**13  # whichever is fewer, at any cost
CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Explainer:
    background: Background

    @cached_property
    def _width(self) -> int:
        return int(self.background.x.shape[1])

    @property
    def is_exact(self) -> bool:
        return self._width <= MOST_EXACT_FEATURES

    @cached_property
    def _coalitions(self) -> int:
        """For each training row: all of them, or those along one order and its reverse."""
        return int(2**self._width) if self.is_exact else 2 * (self._width + 1)

    @cached_property
    def _training(self) -> Floats:
        """The same for every request, so that a model has one baseline."""
        affordable = self.background.rows_in(SECONDS_A_ROW) // self._coalitions
        least = int(np.clip(LEAST_PREDICTIONS // self._coalitions, 2, LEAST_TRAINING_ROWS))
        return self.background.x[: max(affordable, least)]

    @cached_property
    def baseline(self) -> float:
        return float(mean_of_finite(self.background.fitted[: len(self._training)]))

    @property
    def most_rows(self) -> int:
        each = self._coalitions * len(self._training)
        return int(np.clip(self.background.rows_in(SECONDS_A_REQUEST) // each, 1, MOST_ROWS))

    def contributions(self, x: Floats) -> Floats:
        """(n, d) -> (n, d)"""
        one = self._exact if self.is_exact else self._sampled
        return np.array([one(row) for row in x]).reshape(x.shape)

    def _mixed(self, row: Floats, taken: Bools, training: Floats) -> Floats:
        """The predictions with the row's values where `taken`, and the training rows' elsewhere."""
        rows = np.where(taken, row, training)
        values = self.background.means(rows.reshape(-1, self._width)).reshape(rows.shape[:-1])
        return np.nan_to_num(values, nan=self.baseline)  # out of a compact kernel's reach

    def _exact(self, row: Floats) -> Floats:
        sets, bits = np.arange(2**self._width), 1 << np.arange(self._width)
        members = (sets[:, None] & bits) > 0
        worth = self._mixed(row, members[:, None], self._training).mean(axis=1)
        by_size = np.array(
            [1 / self._width / comb(self._width - 1, k) for k in range(self._width)] + [0]
        )
        gains = worth[sets[:, None] | bits] - worth[:, None]
        found: Floats = by_size[members.sum(axis=1)] @ gains
        return found

    def _sampled(self, row: Floats) -> Floats:
        """An order and its reverse are exact together, up to interactions of two features."""
        random, width, total = np.random.default_rng(0), self._width, np.zeros(self._width)
        turns = random.permuted(np.tile(np.arange(width), (len(self._training), 1)), axis=1)
        turns, starts = np.vstack([turns, width - 1 - turns]), np.vstack([self._training] * 2)
        at_once = max(CELLS_AT_ONCE // width // (width + 1), 1)
        for first in range(0, len(turns), at_once):
            some = slice(first, first + at_once)
            taken = turns[some, None] < np.arange(width + 1)[:, None]
            steps = np.diff(self._mixed(row, taken, starts[some, None]))
            total += np.take_along_axis(steps, turns[some], axis=1).sum(axis=0)
        return total / len(turns)
