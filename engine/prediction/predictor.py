"""The part of a model that answers at new points. Its size follows the rank, not the rows."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import stdtrit

from engine.inputs.sample import LARGEST
from engine.numerics.arrays import Bools, Floats
from engine.numerics.parallel import ordered_map, row_blocks
from engine.pilots.basis import Basis, Variance
from engine.pilots.embedding import Embedding
from engine.prediction.calibration import Calibration

Interval: TypeAlias = Literal["confidence", "prediction"]


@dataclass(frozen=True)
class Prediction:
    """One entry for each row. A row with no training row in a compact kernel's reach is NaN."""

    values: Floats
    extrapolated: Bools
    lower: Floats | None = None
    upper: Floats | None = None
    std_errors: Floats | None = None
    slopes: Floats | None = None  # (n, d), NaN for a category


@dataclass(frozen=True)
class Predictor:
    embedding: Embedding
    basis: Basis
    coefficients: Floats  # (basis.size,)
    mean: float
    low: Floats  # (d,) the training range
    high: Floats
    variance: Variance
    noise: float  # standard deviation, for a row of average weight
    freedom: float  # the residual degrees of freedom
    calibration: Calibration
    mean_weight: float
    background: Floats  # (b, d) training rows over which effects are averaged

    def predict(
        self,
        x: Floats,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        weights: Floats | None = None,
    ) -> Prediction:
        """At finite rows x, (n, d), in blocks of bounded size."""
        values = np.empty(len(x))
        extrapolated = np.logical_or.reduce((x < self.low) | (x > self.high), axis=1)
        variances = np.empty(len(x)) if interval else None
        gradients = np.empty(x.shape) if slopes else None

        def fill(rows: slice) -> None:
            points = self.embedding(x[rows])
            design = self.basis.at(points)
            values[rows] = design.times(self.coefficients)
            if design.remote is not None:
                extrapolated[rows] |= design.remote
            if variances is not None:
                variances[rows] = self.variance.at(design)
            if gradients is not None:
                gradient = self.basis.gradient(points, design, self.coefficients)
                gradients[rows] = self.embedding.slopes(x[rows], gradient)

        blocks = row_blocks(len(x), self.basis.size, 128)
        if len(blocks) == 1:
            fill(blocks[0])
        else:
            for _ in ordered_map(fill, blocks):
                pass
        values += self.mean
        if variances is None:
            return Prediction(values, extrapolated, slopes=gradients)
        std_errors = self.noise * np.sqrt(variances)
        multiple = -stdtrit(self.freedom, max((1 - level) / 2, 1e-16))
        unfollowed = self._unfollowed_trend(x, extrapolated)
        if interval == "confidence":
            below, above = -multiple * std_errors, multiple * std_errors
        else:
            relative = np.full(len(x), np.nan) if weights is None else weights / self.mean_weight
            below, above = self.calibration.offsets(level, variances, relative)
        # Under very skewed noise the mean can lie outside the quantiles; the interval keeps it.
        lower = values - np.hypot(np.minimum(below, 0), multiple * unfollowed)
        upper = values + np.hypot(np.maximum(above, 0), multiple * unfollowed)
        std_errors = np.hypot(std_errors, unfollowed)
        return Prediction(values, extrapolated, lower, upper, std_errors, gradients)

    def _unfollowed_trend(self, x: Floats, extrapolated: Bools) -> Floats:
        """How far the fit would have moved, had it kept its slope where it is held level."""
        distances = np.zeros(len(x))
        if extrapolated.any():
            embedding, held = self.embedding, x[extrapolated]
            numbers = np.clip(held[:, embedding.numbers], -LARGEST, LARGEST)
            held[:, embedding.numbers] = np.clip(numbers, embedding.low, embedding.high)
            beyond = numbers - held[:, embedding.numbers]
            if beyond.any():
                slopes = self.predict(held, slopes=True).slopes
                assert slopes is not None
                rises = np.abs(np.nan_to_num(slopes[:, embedding.numbers]) * beyond)
                distances[extrapolated] = rises.sum(axis=1)
        return distances
