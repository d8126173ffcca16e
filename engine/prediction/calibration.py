"""Prediction intervals from the leave-one-out residuals, so that they follow skewed noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from engine.numerics.arrays import Floats
from engine.solvers.spectrum import Spectrum

MOST_STORED_QUANTILES = 1000
LEAST_FREEDOM = 1e-8  # of 1 - leverage: a row that the fit interpolates says nothing of noise


@dataclass(frozen=True)
class LeaveOneOut:
    """What each diagnostic row's error would have been without it: residual / (1 - leverage)."""

    errors: Floats
    variances: Floats  # of the fit there, in units of the noise variance
    weights: Floats

    @classmethod
    def of(cls, spectrum: Spectrum, k: int, fitted: Floats) -> "LeaveOneOut":
        rows, sample = spectrum.diagnostic_rows, spectrum.sample
        # Once a row is left out, the fit's variance there is that at any new point, which
        # follows the ridge smoother of the same strength, not the iteration's own leverage.
        strengths = k * np.maximum(spectrum.eigenvalues, 0)
        ridge_shares = strengths / (strengths + 1 - spectrum.eigenvalues)
        own, ridge = spectrum.leverages(np.stack([spectrum.share(k), ridge_shares]))
        informative = np.maximum(own, ridge) < 1 - LEAST_FREEDOM
        rows, own, ridge = rows[informative], own[informative], ridge[informative]
        weights = sample.weights[rows]
        errors = (sample.y[rows] - fitted[rows]) / (1 - own)
        return cls(errors, ridge / (1 - ridge) / weights, weights)

    @property
    def rmse(self) -> float:
        if not len(self.errors):
            return np.inf
        return float(np.sqrt(np.mean(self.weights * self.errors**2)))


@dataclass(frozen=True)
class Calibration:
    """Quantiles of the leave-one-out errors, each divided by its own expected size."""

    probabilities: Floats  # (q,) i / (n + 1), the conformal ranks
    any_weight: Floats  # (q,) for a new row whose weight is unknown
    known_weight: Floats  # (q,)

    @classmethod
    def of(cls, left_out: LeaveOneOut, fallback: Floats, optimism: float) -> "Calibration":
        """`fallback` stands in for the errors when the fit interpolates nearly every row."""
        if len(left_out.errors) < 3:
            left_out = LeaveOneOut(fallback, np.zeros(len(fallback)), np.ones(len(fallback)))
        errors, variances = optimism * left_out.errors, left_out.variances
        count = len(errors)
        ranks = np.rint(np.linspace(0, count - 1, min(count, MOST_STORED_QUANTILES))).astype(int)
        return cls(
            (ranks + 1) / (count + 1),
            np.sort(errors / np.sqrt(1 + variances))[ranks],
            np.sort(errors / np.sqrt(1 / left_out.weights + variances))[ranks],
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
        freedom = 1 / outermost - 2
        stretch = stdtrit(freedom, max(tail, 1e-16)) / stdtrit(freedom, outermost)
        middle = float(np.median(quantiles))
        return float(middle + (quantiles[0 if probability < 0.5 else -1] - middle) * stretch)
