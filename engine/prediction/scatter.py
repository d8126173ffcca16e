"""How a new observation scatters about the fit, which gives its quantiles.

The scatter comes from held-out errors on the surface's scale. Each is divided by its expected
size, which sets the width. `Shapes` lets rows whose errors are shaped otherwise have quantiles of
their own. `Outcomes` adds what an error on that scale cannot say: zeros, and whole numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, stdtrit

from engine.numerics.arrays import Floats, Ints
from engine.prediction.calibration import LEAST_TAIL, Calibration
from engine.prediction.noise_scale import predictors
from engine.targets.target_scale import TargetScale

# A row is given at least this chance to be above 0, so that dividing by that chance is safe.
LEAST_CHANCE = 1e-9


class Rows(NamedTuple):
    """What the scatter depends on, for each of n rows."""

    columns: Floats  # (n, e)
    fit: Floats  # on the surface's scale
    variances: Floats  # of the fit, in units of the noise variance
    multipliers: Floats  # of the errors' size
    unknown: Floats  # the error that extrapolation adds, on the surface's scale
    weights: Floats  # relative to the training rows' mean, exposure included; NaN if unknown
    exposures: Floats


@dataclass(frozen=True)
class Shapes:
    """Rules, each of which gives some rows their own calibration.

    A row follows the first rule whose predictor it has within [low, high]. The predictors are
    those of the noise's scale. The rules' quantiles follow one another, and `ends` cut them.
    """

    columns: Ints  # (y,)
    lows: Floats
    highs: Floats
    ends: Ints
    probabilities: Floats  # (k,)
    any_weight: Floats
    known_weight: Floats

    @cached_property
    def calibrations(self) -> list[Calibration]:
        arrays = (self.probabilities, self.any_weight, self.known_weight)
        pieces = (np.split(array, self.ends[:-1]) for array in arrays)
        return [Calibration(*of_rule) for of_rule in zip(*pieces, strict=True)]

    def rules_of(self, u: Floats) -> Ints:
        """The rule that each row follows, or -1 for none."""
        values = u[:, self.columns]
        matches = (values >= self.lows) & (values <= self.highs)
        return np.where(matches.any(axis=1), matches.argmax(axis=1), -1)


@dataclass(frozen=True)
class Zeros:
    """The chance that an observation is above 0: a logistic regression on the row's size.

    With a and b the fit and the log of the weight, each held within the held-out
    rows' range and centred in it, the terms are 1, a, b and (a + b)^2.
    """

    lows: Floats  # (2,) of the fit and of the log of the weight
    highs: Floats
    coefficients: Floats  # (4,)

    def terms(self, fit: Floats, weights: Floats) -> Floats:
        known = np.where(weights > 0, weights, 1.0)
        held = np.clip(np.column_stack([fit, np.log(known)]), self.lows, self.highs)
        centred = held - (self.lows + self.highs) / 2
        return np.column_stack([np.ones(len(fit)), centred, centred.sum(axis=1) ** 2])

    def chances(self, fit: Floats, weights: Floats) -> Floats:
        return np.maximum(expit(self.terms(fit, weights) @ self.coefficients), LEAST_CHANCE)


@dataclass(frozen=True)
class Outcomes:
    """What values the target takes. Each field is 1 or 0."""

    is_whole: int = 0  # counts
    is_binary: int = 0  # the two limits of the target's scale, and nothing between
    is_linked: int = 0  # the errors are those of a fit with a link, and include no zeros


@dataclass(frozen=True, kw_only=True)
class Scatter:
    target: TargetScale
    freedom: float
    calibration: Calibration  # for the rows that follow no rule of `shapes`
    shapes: Shapes | None
    zeros: Zeros | None
    outcomes: Outcomes

    def interval(self, rows: Rows, level: float) -> tuple[Floats, Floats]:
        """The lower and the upper end of a prediction interval."""
        tails = np.array([(1 - level) / 2, (1 + level) / 2])
        if self.outcomes.is_linked:
            lower, upper = self.quantiles(rows, tails).T
            return lower, upper
        below, above = self._offsets(rows, tails[None]).T
        extrapolation = -stdtrit(self.freedom, max(tails.min(), LEAST_TAIL)) * rows.unknown
        below = np.hypot(rows.multipliers * np.minimum(below, 0), extrapolation)
        above = np.hypot(rows.multipliers * np.maximum(above, 0), extrapolation)
        lower = rows.exposures * self.target.quantile(rows.fit - below)
        upper = rows.exposures * self.target.quantile(rows.fit + above)
        return lower, upper

    def quantiles(self, rows: Rows, probabilities: Floats) -> Floats:
        """(n, q) in the user's units. A higher probability never has a lower quantile."""
        if self.outcomes.is_binary:
            low, high = self.target.low, self.target.high
            chances = (self.target.mean(rows.fit) - low) / (high - low)
            return np.where(probabilities > 1 - chances[:, None], high, low)
        if self.zeros is None:
            values = self._above_zero(rows, probabilities[None])
            return np.maximum(np.rint(values), 0) if self.outcomes.is_whole else values
        chances = self.zeros.chances(rows.fit, rows.weights)[:, None]
        among_the_rest = 1 - (1 - probabilities) / chances
        # The mean is the chance times the mean of the rest, which is what the errors are about.
        values = self._above_zero(rows, np.maximum(among_the_rest, LEAST_TAIL)) / chances
        if self.outcomes.is_whole:
            values = np.maximum(np.rint(values), 1)
        return np.where(among_the_rest > 0, values, 0.0)

    def _above_zero(self, rows: Rows, probabilities: Floats) -> Floats:
        """The quantiles that the errors give, for (1, q) or (n, q) probabilities."""
        medians = rows.multipliers[:, None] * self._offsets(rows, np.full((1, 1), 0.5))
        departures = rows.multipliers[:, None] * self._offsets(rows, probabilities) - medians
        if rows.unknown.any():
            tails = np.maximum(np.minimum(probabilities, 1 - probabilities), LEAST_TAIL)
            extrapolation = stdtrit(self.freedom, tails) * rows.unknown[:, None]
            departures = np.sign(probabilities - 0.5) * np.hypot(departures, extrapolation)
        on_scale = rows.fit[:, None] + medians + departures
        return rows.exposures[:, None] * self.target.quantile(on_scale)

    def _offsets(self, rows: Rows, probabilities: Floats) -> Floats:
        """The errors' quantiles before the multipliers, (n, q)."""
        # Among the rows above 0, the weight has already had its say through their chance.
        weights = rows.weights if self.zeros is None else np.ones(len(rows.weights))
        offsets = self.calibration.offsets(probabilities, rows.variances, weights)
        if self.shapes is None:
            return offsets
        u = predictors(rows.columns, rows.fit, np.sqrt(1 + rows.variances))
        rules = self.shapes.rules_of(u)
        for rule in np.unique(rules[rules >= 0]):
            own = rules == rule
            theirs = probabilities if len(probabilities) == 1 else probabilities[own]
            calibration = self.shapes.calibrations[rule]
            offsets[own] = calibration.offsets(theirs, rows.variances[own], weights[own])
        return offsets
