"""The short-range part, which carries local detail, as along a date or on a map."""

import numpy as np

from engine.auto.tuning.parameters import Array, Pooled, Values, log_deviation, log_share
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.auto.tuning.time_columns import TimeColumns
from engine.numerics.composite_formula import SHORT, SHORT_WEIGHT, ShortForm
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding

# It starts small, since many tables have no such detail. `short_range_choice.py` restarts it
# where the residuals show some.
START_VARIANCE = 0.01
# Its scales start at a quarter of the long-range ones. Found by trial.
START_INVERSE_SCALE = 2.0
# How far one log scale may stray from the others. Detail often lies along one or two
# coordinates only, which needs more room than the long range has. Found by trial.
SCALE_SPREAD = 1.2


class ShortRange(Part):
    """deviation^2 N(s), where s has a scale for each coordinate, and N is its `ShortForm`.

    The compiled loop evaluates it, from what `in_covariance` stores.
    """

    def __init__(self, base: CompositeEmbedding, time_columns: TimeColumns | None) -> None:
        # The rational form is as accurate and quicker. But a forecast's disturbance must pass, and
        # that form fades slowly.
        self._form: ShortForm = "rational" if time_columns is None else "matern"
        self.log_deviation = log_deviation(start_variance=START_VARIANCE)
        self.log_inverse_scales = Array(
            size=base.coordinates,
            start=log_share(base.coordinates) + np.log(START_INVERSE_SCALE),
            prior=Pooled(SCALE_SPREAD),
        )
        self.parameters = (self.log_deviation, self.log_inverse_scales)

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        return covariance.with_short_range(
            variance=np.exp(2 * values[self.log_deviation]),
            weights=np.exp(2 * values[self.log_inverse_scales]),
            form=self._form,
        )

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        covariance = evaluation.trial.covariance
        by_variance = sensitivity.radial.scalars[SHORT]
        by_weights = sensitivity.radial.weights[:, SHORT_WEIGHT]
        # Each stored value is exp(2 parameter), so its derivative is twice itself.
        gradient[self.log_deviation] = 2 * covariance.short_variance * by_variance
        gradient[self.log_inverse_scales] = 2 * covariance.short_weights * by_weights
