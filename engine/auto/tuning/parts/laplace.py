"""The Laplace factor, which lets an interaction change abruptly along one feature."""

from dataclasses import replace

import numpy as np

from engine.auto.tuning.parameters import (
    SWITCHED_OFF,
    Array,
    Independent,
    Pooled,
    Scalar,
    Values,
    log_share,
)
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics.composite_formula import GAUSSIAN_POWER, LAPLACE_WEIGHT
from engine.pilots.composite import CompositeCovariance, Laplace
from engine.pilots.composite_embedding import CompositeEmbedding

# The sum of all weights at the start. Typical rows are then about this far apart.
START_WEIGHT = 0.4
# How far the log of one weight's root may stray from the others. Found by trial.
WEIGHT_SPREAD = 0.7
# The Gaussian factor's power at the start. A smooth target soon raises it. Found by trial.
START_GAUSSIAN_POWER = 1.0
LINKED_START_GAUSSIAN_POWER = 0.01
# The prior standard deviation of the log of its root. It is wide, so that either factor can rule.
POWER_SPREAD = 1.5


class LaplaceFactor(Part):
    """Turns the long-range part's exp(-r^2 / 2) into exp(-power r^2 / 2 - sum_j weight_j |d_j|).

    Real tables often have thresholds and kinks that lie along single features, which a function of
    r alone would blur. The compiled loop evaluates it, from what `in_covariance` stores.
    """

    def __init__(self, base: CompositeEmbedding, *, is_linked: bool) -> None:
        self.log_root_weights = Array(
            size=base.coordinates,
            start=log_share(base.coordinates) + np.log(START_WEIGHT) / 2,
            prior=Pooled(WEIGHT_SPREAD),
        )
        # A Gaussian factor extrapolates a trend wildly, and with narrow intervals.
        power = LINKED_START_GAUSSIAN_POWER if is_linked else START_GAUSSIAN_POWER
        start = SWITCHED_OFF if len(base.trends) else np.log(power) / 2
        self.log_root_power = Scalar(start=start, prior=Independent(POWER_SPREAD))
        self.parameters = (self.log_root_weights, self.log_root_power)

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        laplace = Laplace(
            weights=np.exp(2 * values[self.log_root_weights]),
            gaussian_power=float(np.exp(2 * values[self.log_root_power])),
        )
        return replace(covariance, laplace=laplace)

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        laplace = evaluation.trial.covariance.laplace
        assert laplace is not None
        by_weights = sensitivity.radial.weights[:, LAPLACE_WEIGHT]
        by_power = sensitivity.radial.scalars[GAUSSIAN_POWER]
        # Each stored value is exp(2 parameter), so its derivative is twice itself.
        gradient[self.log_root_weights] = 2 * laplace.weights * by_weights
        gradient[self.log_root_power] = 2 * laplace.gaussian_power * by_power
