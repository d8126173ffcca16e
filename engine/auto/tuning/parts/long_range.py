"""The long-range part, which carries interactions."""

from dataclasses import replace

import numpy as np

from engine.auto.tuning.parameters import (
    SWITCHED_OFF,
    Array,
    Pooled,
    Values,
    log_deviation,
    log_share,
)
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics.composite_formula import LONG_WEIGHT, ROUGH, SMOOTH
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding

# The shares of the target's variance that the rough and the smooth term start with. Found by trial.
START_VARIANCES = (0.3, 0.15)
# Under a link, whichever term is ahead takes all. The Laplace factor's follows thresholds better.
LINKED_START_VARIANCES = (0.03, 2.0)
# At the start, typical rows are less than one scale apart, so all of them correlate.
START_INVERSE_SCALE = 0.5
# How far one log scale may stray from the others. More discounts idle features sooner, and also
# follows chance more. Found by trial.
SCALE_SPREAD = 1.0


class LongRange(Part):
    """rough^2 Matérn(r) + smooth^2 exp(-r^2 / 2), where r has a scale for each coordinate.

    `LaplaceFactor` may reshape the second term. The compiled loop evaluates both, from what
    `in_covariance` stores.
    """

    def __init__(self, base: CompositeEmbedding, *, has_laplace: bool, is_linked: bool) -> None:
        rough, smooth = LINKED_START_VARIANCES if is_linked and has_laplace else START_VARIANCES
        self.log_rough_deviation = log_deviation(start_variance=rough)
        self.log_smooth_deviation = log_deviation(start_variance=smooth)
        if len(base.trends) and not has_laplace:
            # A Gaussian term forecasts wildly, and with narrow intervals. Where there is a
            # Laplace factor, the term stays, and `LaplaceFactor` switches off its Gaussian half.
            self.log_smooth_deviation = replace(self.log_smooth_deviation, start=SWITCHED_OFF)
        self.log_inverse_scales = Array(
            size=base.coordinates,
            start=log_share(base.coordinates) + np.log(START_INVERSE_SCALE),
            prior=Pooled(SCALE_SPREAD),
        )
        self.parameters = (
            self.log_rough_deviation,
            self.log_smooth_deviation,
            self.log_inverse_scales,
        )

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        return covariance.with_long_range(
            rough=np.exp(2 * values[self.log_rough_deviation]),
            smooth=np.exp(2 * values[self.log_smooth_deviation]),
            weights=np.exp(2 * values[self.log_inverse_scales]),
        )

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        covariance = evaluation.trial.covariance
        by_scalars = sensitivity.radial.scalars
        by_weights = sensitivity.radial.weights[:, LONG_WEIGHT]
        # Each stored value is exp(2 parameter), so its derivative is twice itself.
        gradient[self.log_rough_deviation] = 2 * covariance.rough_variance * by_scalars[ROUGH]
        gradient[self.log_smooth_deviation] = 2 * covariance.smooth_variance * by_scalars[SMOOTH]
        gradient[self.log_inverse_scales] = 2 * covariance.long_weights * by_weights
