"""How many rows tell as much as one independent row, when rows come in groups or along time.

Twenty visits of one patient say no more about patients' ages than one visit does, and twenty
days of one winter say little more about the climate than one day.
"""

import math
from dataclasses import dataclass

import numpy as np

from engine.service_api import Floats, Ints

# Autocorrelations are summed until one is within so many standard errors of 0.
NOISE_ERRORS = 2
# Scores are ranks or 0 and 1, so a variance below this is rounding error.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Neighbours:
    """The orders in which rows that may be alike stand next to each other. None, if none may."""

    orders: tuple[Ints, ...] = ()
    # Each row's series, from 0. A panel's series come again, so their own levels are no noise.
    series: Ints | None = None
    # The rows are one in so many of all, and have lost that share of their neighbours.
    thinning: float = 1.0

    def dependence(self, scores: Floats) -> float:
        """The design effect for the mean of `scores`, (n,), or pooled over columns, (n, k)."""
        if not self.orders:
            return 1.0
        centred = self._centred(scores.reshape(len(scores), -1))
        largest = max(_autocorrelation_time(centred[order]) for order in self.orders)
        return 1 + (largest - 1) * self.thinning

    def _centred(self, scores: Floats) -> Floats:
        if self.series is None:
            return np.asarray(scores - scores.mean(axis=0))
        rows = np.bincount(self.series)
        means = [np.bincount(self.series, column) / rows for column in scores.T]
        return np.asarray(scores - np.column_stack(means)[self.series])


def _autocorrelation_time(centred: Floats) -> float:
    """1 + 2 (r_1 + r_2 + ...), for as long as the autocorrelations r stand out from noise."""
    rows = len(centred)
    if np.mean(centred**2) < LEAST_VARIANCE:
        return 1.0
    length = 2 ** math.ceil(math.log2(2 * rows))  # padded, so that the end does not meet the start
    power = (np.abs(np.fft.rfft(centred, length, axis=0)) ** 2).sum(axis=1)
    covariances = np.fft.irfft(power, length)[:rows]
    correlations = covariances[1:] / covariances[0]
    stands_out = np.logical_and.accumulate(correlations > NOISE_ERRORS / math.sqrt(rows))
    return float(1 + 2 * correlations[stands_out].sum())
