"""The short-range part, which carries local detail, as along a date or on a map."""

import numpy as np

from engine.auto.parameters import Array, Pooled, Values, log_deviation, log_share
from engine.auto.parts.distances import through_distance
from engine.auto.parts.part import Evaluation, Part, Sensitivity
from engine.pilots.composite import CompositeCovariance, CompositeEmbedding

# It starts small, since many tables have no such detail. `short_range_choice.py` restarts it
# where the residuals show some.
START_VARIANCE = 0.01
# Its scales start at a quarter of the long-range ones. Found by trial.
START_INVERSE_SCALE = 2.0
# How far one log scale may stray from the others. Detail often lies along one or two
# coordinates only, which needs more room than the long range has. Found by trial.
SCALE_SPREAD = 1.2


class ShortRange(Part):
    """deviation^2 Matérn(s), where s has a scale for each coordinate.

    The compiled loop evaluates it, from what `in_covariance` stores.
    """

    def __init__(self, base: CompositeEmbedding) -> None:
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
        )

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        # The gradient by a log deviation is sum(A * term).
        gradient[self.log_deviation] = sensitivity.radial_sums.short
        # The scales act through s^2.
        gradient[self.log_inverse_scales] = through_distance(
            evaluation.planes.by_short,
            sensitivity,
            weights=evaluation.trial.covariance.short_weights,
            codes=evaluation.block.terms.codes,
        )
