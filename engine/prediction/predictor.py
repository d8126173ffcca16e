"""The part of a model that answers at new points, in the user's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import stdtrit

from engine.inputs.expansion import Expansion
from engine.inputs.sample import NEW_LEVEL
from engine.inputs.target_scale import IDENTITY, TargetScale
from engine.numerics.arrays import Bools, Floats
from engine.prediction.calibration import LEAST_TAIL, Calibration
from engine.prediction.noise_scale import NoiseScale
from engine.prediction.support import FAR, Support
from engine.prediction.surface import Surface

Interval: TypeAlias = Literal["confidence", "prediction"]

# Rough operations for one basis function at one row: its value, and its slope along one feature.
# They serve only to tell cheap requests from costly ones.
VALUE_WORK = 4
SLOPE_WORK = 4
BYTES_PER_NUMBER = 8


@dataclass(frozen=True)
class Prediction:
    """One entry for each row. A row with no training row in a compact kernel's reach is NaN."""

    values: Floats
    extrapolated: Bools  # outside the training range, or far from the training rows
    lower: Floats | None = None  # the interval's ends, if one was asked for
    upper: Floats | None = None
    std_errors: Floats | None = None  # of `values`; they come with an interval
    slopes: Floats | None = None  # (n, d), NaN for a category or a gap


@dataclass(frozen=True)
class GapVariances:
    """What not knowing each feature adds to the fit's variance, in units of the noise's."""

    missing: Floats  # (d,)
    new_level: Floats  # (d,), 0 for a number

    def at(self, x: Floats) -> Floats:
        """The sum over each row's gaps and new levels, (n,)."""
        return np.asarray(np.isnan(x) @ self.missing + (x == NEW_LEVEL) @ self.new_level)


@dataclass(frozen=True)
class Predictor:
    """All that is needed to answer at new rows.

    `expansion` turns a row's d features into columns, `surface` gives the fit there on the scale
    that was smoothed, and `target` brings that back to the user's units. The other fields serve
    intervals, effects and the flag for extrapolation.
    """

    surface: Surface
    low: Floats  # (d,) the training range
    high: Floats
    noise: float  # standard deviation on the surface's scale, for a row of average weight
    freedom: float  # the residual degrees of freedom
    calibration: Calibration
    mean_weight: float  # of the training rows, as the user gave them
    background: Floats  # (b, d) training rows over which effects are averaged
    target: TargetScale = IDENTITY
    expansion: Expansion | None = None  # without one, the surface takes the features as they are
    support: Support | None = None
    noise_scale: NoiseScale | None = None
    gaps: GapVariances | None = None  # with these, x may hold NaN and new levels

    @cached_property
    def levels(self) -> dict[int, int]:
        """How many levels each category has."""
        if self.expansion is not None:
            # The last two codes are for a gap and for a new level.
            return {column: len(codes) - 2 for column, codes in self.expansion.codes.items()}
        return {column: len(table) for column, table in self.surface.embedding.tables.items()}

    def work(self, *, interval: bool, slopes: bool) -> int:
        """Roughly the operations for one row."""
        per_feature = 1 + SLOPE_WORK if slopes else 1
        work = self.surface.basis.width * (VALUE_WORK + len(self.low) * per_feature)
        if interval:
            work += self.surface.variance.work
        return work

    @property
    def derived_bytes(self) -> int:
        """Roughly the memory that predicting will cache, beside the stored arrays."""
        numbers = self.surface.basis.derived_numbers + self.surface.variance.derived_numbers
        return BYTES_PER_NUMBER * numbers

    def outside_range(self, x: Floats) -> Bools:
        """Which values are outside their feature's training range, (n, d). A cycle has none."""
        outside = (x < self.low) | (x > self.high)
        if self.expansion is not None and len(self.expansion.cyclic):
            outside[:, self.expansion.cyclic] = False
        return outside

    def continues_trend(self, feature: int) -> bool:
        """Whether the fit goes on beyond this feature's training range, as along a time."""
        if self.expansion is None:
            return False
        return feature in self.expansion.sources[self.surface.embedding.trend_columns]

    def unknown_in(self, fit: Floats, excess: Floats) -> Floats:
        """The error that comes of being far from the training rows, on the surface's scale.

        `excess` is the support's. At 1, the error is the root mean square distance between the
        fit and the training targets.
        """
        assert self.support is not None
        return excess * np.hypot(self.support.deviation, fit - self.surface.mean)

    def predict(
        self,
        x: Floats,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        weights: Floats | None = None,
    ) -> Prediction:
        """Answers at rows x, (n, d), which the caller has checked."""
        columns = x if self.expansion is None else self.expansion(x)
        fit, extrapolated, variances, gradients = self.surface.at(
            columns, variances=bool(interval), slopes=slopes
        )
        extrapolated |= np.logical_or.reduce(self.outside_range(x), axis=1)
        excess = None
        if self.support is not None:
            excess = self.support.excess(columns)
            extrapolated |= excess > FAR
        values = self.target.mean(fit)
        if gradients is not None:
            if self.expansion is not None:
                gradients = self.expansion.slopes(x, gradients)
            gradients *= self.target.slope(fit)[:, None]
        if variances is None:
            return Prediction(values, extrapolated, slopes=gradients)

        # The errors of held-out rows say nothing of extrapolation, so its error is added to theirs.
        unknown = self.surface.unfollowed_trend(columns)
        if excess is not None:
            unknown = np.hypot(unknown, self.unknown_in(fit, excess))
        if self.gaps is not None:
            variances = variances + self.gaps.at(x)
        multipliers: Floats | float = 1.0
        if self.noise_scale is not None:
            multipliers = self.noise_scale.multipliers(columns, fit, np.sqrt(1 + variances))
        std_errors = np.hypot(self.noise * multipliers * np.sqrt(variances), unknown)

        t_quantile = -stdtrit(self.freedom, max((1 - level) / 2, LEAST_TAIL))
        fit = self.target.within_limits(fit)
        if interval == "confidence":
            half_widths = t_quantile * std_errors
            lower = self.target.mean(fit - half_widths)
            upper = self.target.mean(fit + half_widths)
        else:
            relative = np.full(len(x), np.nan) if weights is None else weights / self.mean_weight
            below, above = self.calibration.offsets(level, variances, relative)
            below = np.hypot(multipliers * np.minimum(below, 0), t_quantile * unknown)
            above = np.hypot(multipliers * np.maximum(above, 0), t_quantile * unknown)
            # Under very skewed noise the mean can lie outside the quantiles; the interval keeps it.
            lower = np.minimum(self.target.quantile(fit - below), values)
            upper = np.maximum(self.target.quantile(fit + above), values)
        return Prediction(
            values=values,
            extrapolated=extrapolated,
            lower=lower,
            upper=upper,
            std_errors=self.target.deviation(fit, std_errors),
            slopes=gradients,
        )
