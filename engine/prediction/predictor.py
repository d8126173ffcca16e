"""The part of a model that answers at new points, in the user's units."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import stdtrit

from engine.inputs.expansion import Expansion
from engine.inputs.sample import NEW_LEVEL
from engine.inputs.target_scale import TargetScale
from engine.numerics.arrays import Bools, Floats
from engine.pilots.cell_basis import CellBasis
from engine.pilots.cell_variance import CellVariance
from engine.pilots.composite import CompositeEmbedding
from engine.pilots.embedding import Embedding
from engine.prediction.calibration import Calibration
from engine.prediction.noise_scale import NoiseScale
from engine.prediction.support import FAR, Support
from engine.prediction.surface import Surface

Interval: TypeAlias = Literal["confidence", "prediction"]


@dataclass(frozen=True)
class Prediction:
    """One entry for each row. A row with no training row in a compact kernel's reach is NaN."""

    values: Floats
    extrapolated: Bools
    lower: Floats | None = None
    upper: Floats | None = None
    std_errors: Floats | None = None
    slopes: Floats | None = None  # (n, d), NaN for a category or a gap


@dataclass(frozen=True)
class GapVariances:
    """What not knowing each feature adds to the fit's variance, in units of the noise's."""

    missing: Floats  # (d,)
    new_level: Floats  # (d,), 0 for a number

    def at(self, x: Floats) -> Floats:
        return np.asarray(np.isnan(x) @ self.missing + (x == NEW_LEVEL) @ self.new_level)


@dataclass(frozen=True)
class Predictor:
    surface: Surface
    low: Floats  # (d,) the training range
    high: Floats
    noise: float  # standard deviation on the surface's scale, for a row of average weight
    freedom: float  # the residual degrees of freedom
    calibration: Calibration
    mean_weight: float
    background: Floats  # (b, d) training rows over which effects are averaged
    target: TargetScale = field(default_factory=TargetScale)
    expansion: Expansion | None = None  # without one, the surface takes the features as they are
    support: Support | None = None
    noise_scale: NoiseScale | None = None
    gaps: GapVariances | None = None  # with these, x may hold NaN and new levels

    @cached_property
    def levels(self) -> dict[int, int]:
        """How many levels each category has."""
        if self.expansion is not None:
            return {column: len(codes) - 2 for column, codes in self.expansion.codes.items()}
        assert isinstance(self.surface.embedding, Embedding)
        return {column: len(table) for column, table in self.surface.embedding.tables.items()}

    def work(self, *, interval: bool, slopes: bool) -> int:
        """Roughly the operations for one row."""
        surface = self.surface
        values = surface.basis.width * (4 + len(self.low) * (1 + 4 * slopes))
        return values + surface.variance.work * interval

    @property
    def derived_bytes(self) -> int:
        """What predicting will hold beside the stored arrays."""
        basis, variance = self.surface.basis, self.surface.variance
        if not isinstance(basis, CellBasis) or not isinstance(variance, CellVariance):
            return 0
        held = len(variance.landmarks) + len(variance.members) * (variance.partition.cells == 1)
        packed = 2 * (len(basis.members) + len(basis.landmarks)) * basis.covariance.coordinates
        return 8 * (packed + held * (held + 2 * self.surface.embedding.dimensions))

    def outside_range(self, x: Floats) -> Bools:
        """(n, d)"""
        outside = (x < self.low) | (x > self.high)
        if self.expansion is not None and len(self.expansion.cyclic):
            outside[:, self.expansion.cyclic] = False
        return outside

    def continues_trend(self, feature: int) -> bool:
        """Whether the fit goes on beyond this feature's training range, as along a time."""
        embedding = self.surface.embedding
        if self.expansion is None or not isinstance(embedding, CompositeEmbedding):
            return False
        return feature in self.expansion.sources[embedding.numbers[embedding.trends]]

    def unknown_in(self, fit: Floats, excess: Floats) -> Floats:
        """The error that rows so far from the training ones may have, on the surface's scale."""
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
        """At rows x, (n, d)."""
        columns = x if self.expansion is None else self.expansion(x)
        fit, extrapolated, variances, gradients = self.surface.at(
            columns, variances=bool(interval), slopes=slopes
        )
        extrapolated |= np.logical_or.reduce(self.outside_range(x), axis=1)
        if self.support is not None:
            excess = self.support.excess(columns)
            extrapolated |= excess > FAR
        values = self.target.mean(fit)
        if gradients is not None:
            gradients = gradients if self.expansion is None else self.expansion.slopes(x, gradients)
            gradients *= self.target.slope(fit)[:, None]
        if variances is None:
            return Prediction(values, extrapolated, slopes=gradients)

        # What held-out rows could not show is added to what they did.
        unknown = self.surface.unfollowed_trend(columns)
        if self.support is not None:
            unknown = np.hypot(unknown, self.unknown_in(fit, excess))
        if self.gaps is not None:
            variances = variances + self.gaps.at(x)
        sizes: Floats | float = 1.0
        if self.noise_scale is not None:
            sizes = self.noise_scale.multipliers(columns, fit, np.sqrt(1 + variances))
        std_errors = np.hypot(self.noise * sizes * np.sqrt(variances), unknown)
        multiple = -stdtrit(self.freedom, max((1 - level) / 2, 1e-16))
        fit = self.target.within_limits(fit)
        if interval == "confidence":
            lower, upper = (
                self.target.mean(fit + sign * multiple * std_errors) for sign in (-1, 1)
            )
        else:
            relative = np.full(len(x), np.nan) if weights is None else weights / self.mean_weight
            below, above = self.calibration.offsets(level, variances, relative)
            # Under very skewed noise the mean can lie outside the quantiles; the interval keeps it.
            lower = self.target.inverse(
                fit - np.hypot(sizes * np.minimum(below, 0), multiple * unknown)
            )
            upper = self.target.inverse(
                fit + np.hypot(sizes * np.maximum(above, 0), multiple * unknown)
            )
            lower, upper = np.minimum(lower, values), np.maximum(upper, values)
        return Prediction(
            values, extrapolated, lower, upper, self.target.deviation(fit, std_errors), gradients
        )
