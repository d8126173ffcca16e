"""The noise of each row, and the noise that a row gains when it lacks a feature."""

import numpy as np

from engine.auto.tuning.parameters import Array, Pooled, Values, log_deviation
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics.arrays import Bools, Floats

# The share of the target's variance that starts as noise. Found by trial.
START_VARIANCE = 0.15
# What a row that lacks every feature with gaps gains at the start. Found by trial.
START_GAP_VARIANCE = 0.03
# How far one gap's log deviation may stray from the others. It is wide, because a gap costs
# nothing in an idle feature and much in a strong one. Found by trial.
GAP_SPREAD = 1.5


class RowNoise(Part):
    """A diagonal: variance / w, plus a further variance for each feature that the row lacks.

    It is no part of K. Tuning turns it into the pilot's penalty and the rows' weights.
    """

    def __init__(self, gap_codes: dict[int, int], *, is_weighted: bool) -> None:
        """`gap_codes` is as `Expansion.gap_codes`. Under a link, the family takes the weights."""
        self._weight_power = float(is_weighted)
        self._gap_codes = gap_codes
        self.log_deviation = log_deviation(start_variance=START_VARIANCE)
        self.log_gap_deviations = Array(
            size=len(gap_codes),
            start=np.log(START_GAP_VARIANCE / max(len(gap_codes), 1)) / 2,
            prior=Pooled(GAP_SPREAD),
        )
        self.parameters = (self.log_deviation, self.log_gap_deviations)

    def gaps(self, x: Floats) -> Bools:
        """(n, g): which row lacks which of the g features that have gaps."""
        is_gap: Bools = x[:, list(self._gap_codes)] == list(self._gap_codes.values())
        return is_gap

    def variance(self, values: Values) -> float:
        """Of a row with weight 1 and no gaps."""
        return float(np.exp(2 * values[self.log_deviation]))

    def gap_variances(self, values: Values) -> Floats:
        """(g,)"""
        return np.exp(2 * values[self.log_gap_deviations])

    def row_variances(self, evaluation: Evaluation) -> Floats:
        values = evaluation.trial.values
        block = evaluation.block
        weights = block.weights**self._weight_power
        return self.variance(values) / weights + block.gaps @ self.gap_variances(values)

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        values = evaluation.trial.values
        block = evaluation.block
        # The noise adds variance / w to the diagonal of C, so only the diagonal of A counts.
        diagonal = np.diag(sensitivity.matrix)
        gradient[self.log_deviation] = self.variance(values) * (
            diagonal @ block.weights**-self._weight_power
        )
        # A gap's variance is on the diagonal too, in the rows that have that gap.
        gradient[self.log_gap_deviations] = self.gap_variances(values) * (diagonal @ block.gaps)
