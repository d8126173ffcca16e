"""A fitted model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import DataError, SettingsError
from engine.inputs.sample import Feature, as_matrix, check_codes
from engine.numerics.arrays import Floats
from engine.prediction.predictor import Interval, Prediction, Predictor
from engine.summary import Path, Summary


@dataclass(frozen=True)
class Model:
    """`summary`, `path`, `beta`, `fitted` and `predict` are public; the rest may change."""

    summary: Summary
    path: Path
    beta: Floats  # (n,)
    fitted: Floats  # (n,)
    predictor: Predictor
    offered: tuple[Feature, ...]  # the columns of the x that was fitted
    columns: list[int]  # those in use, in order

    def predict(
        self,
        x: ArrayLike,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        weights: ArrayLike | None = None,
    ) -> Prediction:
        """At rows with the same columns as the x that was fitted.

        Slopes have one column for each of `summary.features`. `weights` are the new rows',
        on the scale of the fit's, and matter to prediction intervals only.
        """
        matrix = as_matrix(x)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.offered):
            raise DataError(
                "shape_mismatch",
                f"x has shape {matrix.shape}. Give it {len(self.offered)} columns.",
            )
        if interval not in (None, "confidence", "prediction") or not 0 < level < 1:
            raise SettingsError(
                "Set 'interval' to confidence or prediction, and 'level' between 0 and 1."
            )
        used = matrix[:, self.columns]
        if not np.isfinite(used).all():
            raise DataError("invalid_value", "x holds a missing or infinite value. Drop that row.")
        for column in self.columns:
            check_codes(self.offered[column], matrix[:, column])
        row_weights = None if weights is None else np.asarray(weights, dtype=float)
        if row_weights is not None and row_weights.shape != (len(used),):
            raise DataError("invalid_weights", "Give one weight for each row of x.")
        return self.predictor.predict(
            used, interval=interval, level=level, slopes=slopes, weights=row_weights
        )
