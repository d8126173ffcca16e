"""The effect that the rows of one group share, and that a new group will not have."""

import numpy as np

from engine.auto.tuning.parameters import Values, log_deviation
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics.arrays import Floats
from engine.numerics.pair_sums import sums_over_equal_codes

# The share of the target's variance that the groups start with. Found by trial.
START_VARIANCE = 0.1


class GroupEffect(Part):
    """One variance, added to each pair of rows of the same group. Without groups it is idle.

    It keeps the features from taking credit for what a group shares. It is no part of K: tuning
    counts it as noise in the pilot's penalty.
    """

    def __init__(self) -> None:
        self.log_deviation = log_deviation(start_variance=START_VARIANCE)
        self.parameters = (self.log_deviation,)

    def variance(self, values: Values) -> float:
        return float(np.exp(2 * values[self.log_deviation]))

    def add_to(self, matrix: Floats, evaluation: Evaluation) -> None:
        groups = evaluation.block.groups
        if groups is not None:
            matrix += self.variance(evaluation.trial.values) * (groups[:, None] == groups)

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        groups = evaluation.block.groups
        if groups is None:
            return
        # The term is the variance within groups and 0 elsewhere, so only those entries of A count.
        (within_groups,) = sums_over_equal_codes(sensitivity.matrix, groups[:, None].astype(float))
        gradient[self.log_deviation] = self.variance(evaluation.trial.values) * within_groups
