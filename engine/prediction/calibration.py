"""Prediction intervals from the quantiles of real errors, so that they follow skewed noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from engine.numerics.arrays import Floats

# More quantiles reach further into the tails, and make the stored model larger.
MOST_STORED_QUANTILES = 1000
# The floor of a tail's probability, so that a level next to 1 still gives a finite interval.
LEAST_TAIL = 1e-16
# A stretch divides by Student's quantile at the outermost probability. That is 0 at one half,
# which is where a single error lies, so the probability is held below it.
MOST_OUTERMOST_TAIL = 0.4


@dataclass(frozen=True)
class Calibration:
    """Quantiles of scores. A score is an out-of-sample error divided by its expected size.

    With v the fit's variance in units of the noise variance, that size is sqrt(1/w + v) for a row
    of weight w, and sqrt(1 + v) where the weight is unknown.
    """

    probabilities: Floats  # (q,) i / (n + 1) for the i-th of n scores, as in conformal prediction
    any_weight: Floats  # (q,) the quantiles for a new row whose weight is unknown
    known_weight: Floats  # (q,) and for one whose weight is given

    @classmethod
    def of(cls, errors: Floats, variances: Floats, weights: Floats) -> "Calibration":
        """`variances` are the fit's at those rows, in units of the noise variance."""
        return cls.of_scores(
            any_weight=errors / np.sqrt(1 + variances),
            known_weight=errors / np.sqrt(1 / weights + variances),
        )

    @classmethod
    def of_scores(cls, any_weight: Floats, known_weight: Floats) -> "Calibration":
        """From the same rows' scores of both kinds, in any order."""
        count = len(any_weight)
        ranks = np.rint(np.linspace(0, count - 1, min(count, MOST_STORED_QUANTILES))).astype(int)
        return cls(
            probabilities=(ranks + 1) / (count + 1),
            any_weight=np.sort(any_weight)[ranks],
            known_weight=np.sort(known_weight)[ranks],
        )

    def offsets(self, probabilities: Floats, variances: Floats, weights: Floats) -> Floats:
        """(n, q): the errors' quantiles, for (1, q) or (n, q) probabilities.

        A weight of NaN is unknown.
        """
        is_known = weights > 0
        sizes = np.sqrt(1 / np.where(is_known, weights, 1.0) + variances)
        scores = self._quantiles(self.any_weight, probabilities)
        if is_known.any():
            if_known = self._quantiles(self.known_weight, probabilities)
            scores = np.where(is_known[:, None], if_known, scores)
        return scores * sizes[:, None]

    def _quantiles(self, stored: Floats, probabilities: Floats) -> Floats:
        scores = np.interp(probabilities, self.probabilities, stored)
        outermost = self.probabilities[0]
        tails = np.minimum(probabilities, 1 - probabilities)
        is_beyond = tails < outermost
        if is_beyond.any():
            # Too few rows to have seen this far out: stretch the last one as Student's t would.
            freedom = max(1 / outermost - 2, 1)  # n - 1, since outermost = 1 / (n + 1)
            t_wanted = stdtrit(freedom, np.maximum(tails[is_beyond], LEAST_TAIL))
            t_seen = stdtrit(freedom, min(outermost, MOST_OUTERMOST_TAIL))
            middle = float(np.median(stored))
            extremes = np.where(probabilities[is_beyond] < 0.5, stored[0], stored[-1])
            scores[is_beyond] = middle + (extremes - middle) * (t_wanted / t_seen)
        return scores
