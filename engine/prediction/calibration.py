"""Prediction intervals from the quantiles of real errors, so that they follow skewed noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from engine.numerics.arrays import Floats

MOST_STORED_QUANTILES = 1000


@dataclass(frozen=True)
class Calibration:
    """Quantiles of out-of-sample errors, each divided by its own expected size."""

    probabilities: Floats  # (q,) i / (n + 1), the conformal ranks
    any_weight: Floats  # (q,) for a new row whose weight is unknown
    known_weight: Floats  # (q,)

    @classmethod
    def of(cls, errors: Floats, variances: Floats, weights: Floats) -> "Calibration":
        """`variances` are the fit's at those rows, in units of the noise variance."""
        return cls.of_scores(
            errors / np.sqrt(1 + variances), errors / np.sqrt(1 / weights + variances)
        )

    @classmethod
    def of_scores(cls, any_weight: Floats, known_weight: Floats) -> "Calibration":
        count = len(any_weight)
        ranks = np.rint(np.linspace(0, count - 1, min(count, MOST_STORED_QUANTILES))).astype(int)
        return cls(
            (ranks + 1) / (count + 1), np.sort(any_weight)[ranks], np.sort(known_weight)[ranks]
        )

    def offsets(self, level: float, variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The interval's ends, relative to the prediction. A weight of NaN is unknown."""
        known = weights > 0
        sizes = np.sqrt(1 / np.where(known, weights, 1.0) + variances)
        lower, upper = (
            np.where(known, self._at(self.known_weight, tail), self._at(self.any_weight, tail))
            for tail in ((1 - level) / 2, (1 + level) / 2)
        )
        return lower * sizes, upper * sizes

    def _at(self, quantiles: Floats, probability: float) -> float:
        outermost = self.probabilities[0]
        tail = min(probability, 1 - probability)
        if tail >= outermost:
            return float(np.interp(probability, self.probabilities, quantiles))
        # Too few rows to have seen this far out: stretch the last one as Student's t would.
        freedom = max(1 / outermost - 2, 1)
        stretch = stdtrit(freedom, max(tail, 1e-16)) / stdtrit(freedom, min(outermost, 0.4))
        middle = float(np.median(quantiles))
        return float(middle + (quantiles[0 if probability < 0.5 else -1] - middle) * stretch)
