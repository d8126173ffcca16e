"""The part of a model that answers at new points, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import stdtrit

from engine.columns.expansion import Expansion
from engine.inputs.sample import NEW_LEVEL
from engine.numerics.arrays import Bools, Floats
from engine.prediction.calibration import LEAST_TAIL, Calibration
from engine.prediction.forecast import Forecast
from engine.prediction.noise_scale import NoiseScale
from engine.prediction.scatter import Outcomes, Rows, Scatter, Shapes, Zeros
from engine.prediction.support import FAR, Support
from engine.prediction.surface import Surface
from engine.prediction.trend import Trend
from engine.targets.target_scale import IDENTITY, TargetScale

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
    quantiles: Floats | None = None  # (n, q) of a new observation, in the order asked for


@dataclass(frozen=True)
class GapVariances:
    """What not knowing each feature adds to the fit's variance, in units of the noise's."""

    missing: Floats  # (d,)
    new_level: Floats  # (d,), 0 for a number

    def at(self, x: Floats) -> Floats:
        """The sum over each row's gaps and new levels, (n,)."""
        return np.asarray(np.isnan(x) @ self.missing + (x == NEW_LEVEL) @ self.new_level)


@dataclass(frozen=True)
class Exposure:
    """Marks a model whose mean is each row's exposure times a rate."""

    mean: float  # of the training rows, weighted


@dataclass(frozen=True)
class Doubt:
    """Marks a fit whose size says little far from the rows: a logit of 20 is as sure as 8."""

    most: float  # the error that extrapolation may add, on the surface's scale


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
    shapes: Shapes | None = None
    zeros: Zeros | None = None
    outcomes: Outcomes = field(default_factory=Outcomes)
    exposure: Exposure | None = None  # with this, the surface gives a rate
    forecast: Forecast | None = None
    trend: Trend | None = None
    doubt: Doubt | None = None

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
        """Which values are outside their feature's training range, (n, d). A cycle has none.

        A forecast's time is inside for as far ahead as it was validated.
        """
        x = self.snapped(x)
        low, high = self._ordinary_range
        return (x < low) | (x > high)

    @cached_property
    def _ordinary_range(self) -> tuple[Floats, Floats]:
        ends = np.array([self.low, self.high])
        if self.expansion is not None:
            ends = self.expansion.snapped(ends)
            ends[:, self.expansion.cyclic] = [[-np.inf], [np.inf]]
        low, high = ends
        if self.forecast is not None:
            # Half a step keeps the last validated time clear of rounding error.
            high[self.forecast.time] += self.forecast.reach + self.forecast.step / 2
        return low, high

    def answers_new_level(self, feature: int) -> bool:
        """Whether this category may hold NEW_LEVEL. A panel always answers a new series."""
        is_series = self.forecast is not None and feature in self.forecast.series_features
        return is_series or self.gaps is not None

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
        return excess * self._bounded(np.hypot(self.support.deviation, fit - self.surface.mean))

    def _bounded(self, unknown: Floats) -> Floats:
        return unknown if self.doubt is None else np.minimum(unknown, self.doubt.most)

    def predict(
        self,
        x: Floats,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        weights: Floats | None = None,
        exposures: Floats | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> Prediction:
        """Answers at rows x, (n, d), which the caller has checked.

        `exposures` are positive. Without them, each row has one unit.
        """
        answer = self._answer(x, interval, level, slopes, weights, exposures, quantiles)
        return answer if self.forecast is None else self._on_calendar(x, answer)

    def snapped(self, x: Floats) -> Floats:
        """The rows, with one date for all those that mean the same period."""
        return x if self.expansion is None else self.expansion.snapped(x)

    def _on_calendar(self, x: Floats, answer: Prediction) -> Prediction:
        """Flags the phases that training lacked, and answers 0 where a series is closed."""
        forecast = self.forecast
        assert forecast is not None
        x = self.snapped(x)
        answer.extrapolated[forecast.are_unseen(x)] = True
        if len(forecast.closed):
            is_closed = forecast.are_closed(x)
            for name, values in vars(answer).items():
                if values is not None and name != "extrapolated":
                    values[is_closed] *= 0
        return answer

    def _answer(
        self,
        x: Floats,
        interval: Interval | None,
        level: float,
        slopes: bool,
        weights: Floats | None,
        exposures: Floats | None,
        quantiles: Sequence[float] | None,
    ) -> Prediction:
        columns = x if self.expansion is None else self.expansion(x)
        fit, extrapolated, variances, gradients = self.surface.at(
            columns, variances=bool(interval or quantiles), slopes=slopes
        )
        is_outside = np.logical_or.reduce(self.outside_range(x), axis=1)
        extrapolated |= is_outside
        if self.trend is not None and np.count_nonzero(is_outside):
            fit += self.trend.at(columns)
            gradients = None if gradients is None else gradients + self.trend.gradients(columns)
        excess = None
        if self.support is not None:
            excess = self.support.excess(columns)
            extrapolated |= excess > FAR
        values = self.target.mean(fit)
        if gradients is not None:
            if self.expansion is not None:
                gradients = self.expansion.slopes(x, gradients)
            gradients *= self.target.slope(fit)[:, None]
        if exposures is not None:
            values = values * exposures
            gradients = None if gradients is None else gradients * exposures[:, None]
        answer = Prediction(values, extrapolated, slopes=gradients)
        if variances is None:
            return answer

        if self.gaps is not None:
            variances = variances + self.gaps.at(x)
        rows = self._rows(x, columns, fit, variances, excess, weights=weights, exposures=exposures)
        if quantiles:
            answer = replace(answer, quantiles=self._scatter.quantiles(rows, np.array(quantiles)))
        return self._with_interval(answer, rows, interval, level) if interval else answer

    def mean_multipliers(self, multipliers: Floats) -> Floats:
        """What the noise scale's multipliers do to the standard error of the mean."""
        if not self.outcomes.is_linked:
            return multipliers
        if self.zeros is not None or self.noise_scale is None:
            return np.ones(len(multipliers))  # the family's variance is all that is known
        # The fit gave quiet rows no more weight, so they share the noisy ones' error. `noise`
        # pools all rows, and lies about halfway to the noisiest on the scale of the exponent.
        pooled = float(np.exp(self.noise_scale.most / 2))
        return np.maximum(multipliers / pooled, 1)

    @cached_property
    def _scatter(self) -> Scatter:
        return Scatter(
            target=self.target,
            freedom=self.freedom,
            calibration=self.calibration,
            shapes=self.shapes,
            zeros=self.zeros,
            outcomes=self.outcomes,
        )

    def _rows(
        self,
        x: Floats,
        columns: Floats,
        fit: Floats,
        variances: Floats,
        excess: Floats | None,
        *,
        weights: Floats | None,
        exposures: Floats | None,
    ) -> Rows:
        # The errors of held-out rows say nothing of extrapolation, so its error is added to theirs.
        unknown = self.surface.unfollowed_trend(columns)
        if excess is not None:
            unknown = np.hypot(unknown, self.unknown_in(fit, excess))
        multipliers = np.ones(len(fit))
        if self.noise_scale is not None:
            multipliers = self.noise_scale.multipliers(columns, fit, np.sqrt(1 + variances))
        if self.forecast is not None:
            multipliers = multipliers * self.forecast.noise_of(x)
        relative = np.full(len(fit), np.nan) if weights is None else weights / self.mean_weight
        exposures = np.ones(len(fit)) if exposures is None else exposures
        if self.exposure is not None:
            relative = np.where(relative > 0, relative, 1.0) * exposures / self.exposure.mean
        return Rows(
            columns=columns,
            fit=self.target.within_limits(fit),
            variances=variances,
            multipliers=multipliers,
            unknown=self._bounded(unknown),
            weights=relative,
            exposures=exposures,
        )

    def _with_interval(
        self, answer: Prediction, rows: Rows, interval: Interval, level: float
    ) -> Prediction:
        from_noise = self.noise * self.mean_multipliers(rows.multipliers) * np.sqrt(rows.variances)
        std_errors = np.hypot(from_noise, rows.unknown)
        if interval == "confidence":
            half_widths = -stdtrit(self.freedom, max((1 - level) / 2, LEAST_TAIL)) * std_errors
            lower = rows.exposures * self.target.mean(rows.fit - half_widths)
            upper = rows.exposures * self.target.mean(rows.fit + half_widths)
        else:
            lower, upper = self._scatter.interval(rows, level)
            # Under very skewed noise the mean can lie outside the quantiles; the interval keeps it.
            lower = np.minimum(lower, answer.values)
            upper = np.maximum(upper, answer.values)
        std_errors = rows.exposures * self.target.deviation(rows.fit, std_errors)
        return replace(answer, lower=lower, upper=upper, std_errors=std_errors)
