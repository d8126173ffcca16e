"""A fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from engine.columns.series import NumberedSeries
from engine.errors import DataError, SettingsError
from engine.inputs.sample import NEW_LEVEL, Feature, as_matrix, check_codes, checked_exposures
from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Interval, Prediction, Predictor
from engine.summary import Path, Summary


@dataclass(frozen=True)
class Model:
    """What `engine.fit` returns: a report on the fit, and the means to predict.

    `summary`, `path`, `beta`, `fitted` and `predict` are public; the rest may change.
    """

    summary: Summary
    path: Path  # every criterion against k
    beta: Floats  # (n,) beta_k, on the scale that was smoothed
    fitted: Floats  # (n,) the means at the training rows, in the user's units
    predictor: Predictor
    offered: tuple[Feature, ...]  # the columns of the x that was fitted
    columns: list[int]  # the positions in `offered` of those that the predictor takes
    # The rows that got no weight, because their targets are far beyond all the others.
    wild_rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    held_out: Floats | None = None  # (m, 2): observed and predicted, for `summary.validation`
    numbered_series: list[NumberedSeries] = field(default_factory=list)

    def predict(
        self,
        x: ArrayLike,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        weights: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> Prediction:
        """Predicts at rows with the same columns as the x that was fitted.

        Slopes have one column for each of `summary.features`. `weights` are the new rows',
        on the scale of the fit's, and matter to prediction intervals only. After a fit with
        `missing="learn"`, NaN is a gap, and -1 a level that training did not have. In a panel,
        -1 is a new series under any `missing`.

        After a fit with `exposure`, the new rows need theirs. `quantiles` are probabilities,
        such as 0.9, at which to give the quantiles of a new observation.
        """
        used = self.features_of(x)
        if interval not in (None, "confidence", "prediction") or not 0 < level < 1:
            raise SettingsError(
                "Set 'interval' to confidence or prediction, and 'level' between 0 and 1."
            )
        row_weights = None if weights is None else np.asarray(weights, dtype=float)
        if row_weights is not None and row_weights.shape != (len(used),):
            raise DataError("invalid_weights", "Give one weight for each row of x.")
        probabilities = None if quantiles is None else list(quantiles)
        if probabilities is not None and not (
            probabilities and all(0 < p < 1 for p in probabilities)
        ):
            raise SettingsError("Give 'quantiles' as probabilities between 0 and 1, such as 0.9.")
        return self.predictor.predict(
            used,
            interval=interval,
            level=level,
            slopes=slopes,
            weights=row_weights,
            exposures=self._exposures(exposure, len(used)),
            quantiles=probabilities,
        )

    def features_of(self, x: ArrayLike) -> Floats:
        """The columns of x that the predictor takes, once they are known to be usable."""
        matrix = as_matrix(x)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.offered):
            raise DataError(
                "shape_mismatch",
                f"x has shape {matrix.shape}. Give it {len(self.offered)} columns.",
            )
        for recoding in self.numbered_series:
            matrix = recoding.coded(matrix)
        used = matrix[:, self.columns]
        self._check_values(used)
        return used

    def _exposures(self, exposure: ArrayLike | None, rows: int) -> Floats | None:
        if (exposure is None) != (self.predictor.exposure is None):
            raise DataError(
                "invalid_exposure",
                "Give 'exposure' if the fit had one, and only then. For rates, give ones.",
            )
        return None if exposure is None else checked_exposures(exposure, rows)

    def _check_values(self, used: Floats) -> None:
        """Refuses infinities, and any gap or level that the model cannot answer."""
        answers_gaps = self.predictor.gaps is not None
        is_invalid = np.isinf(used) if answers_gaps else ~np.isfinite(used)
        if is_invalid.any():
            raise DataError(
                "invalid_value",
                "x holds a missing or infinite value. Drop that row, or for a missing one, fit "
                "with missing='learn'.",
            )
        for feature, (column, values) in enumerate(zip(self.columns, used.T, strict=True)):
            known = values[~np.isnan(values)]
            if self.predictor.answers_new_level(feature):
                known = known[known != NEW_LEVEL]
            check_codes(self.offered[column], known)
