"""The additive part, which carries trends, main effects and the levels of categories."""

from dataclasses import replace

import numpy as np

from engine.auto.tuning.parameters import Array, Pooled, Values, log_share
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics import lapack
from engine.numerics.arrays import Ints
from engine.numerics.composite_formula import LEVEL_VARIANCE
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding

# The starting deviation of a line, a rank, a component or a category's levels, before it is
# shared among the coordinates. Found by trial.
START_DEVIATION = 0.3
# The same for one step. It is smaller, because a number has many steps and they add up.
START_STEP_DEVIATION = 0.1
# How far one log deviation may stray from the others of its kind. More discounts idle features
# sooner, and also follows chance more. Found by trial.
DEVIATION_SPREAD = 1.0
# The constant's deviation is that of the standardised target, and is not tuned.
CONSTANT_DEVIATION = 1.0


class Additive(Part):
    """T T', where T holds the additive terms times their deviations, plus the levels.

    Several terms share a deviation: a number's line and rank have one, and all its steps another.
    The levels add a category's variance to each pair of rows that agree in it. The
    pilot's covariance evaluates both, from what this part stores in the pilot.
    """

    def __init__(self, base: CompositeEmbedding) -> None:
        self._numbers = len(base.numbers)
        self._components = base.components
        self._owners = _owners(base)

        def log_deviations(size: int, start: float) -> Array:
            log_start = log_share(base.coordinates) + np.log(start)
            return Array(size=size, start=log_start, prior=Pooled(DEVIATION_SPREAD))

        self.log_line_deviations = log_deviations(self._numbers, START_DEVIATION)
        self.log_step_deviations = log_deviations(self._numbers, START_STEP_DEVIATION)
        # The components and then the categories. They are one array since they share a prior.
        others = self._components + len(base.categories)
        self.log_other_deviations = log_deviations(others, START_DEVIATION)
        self.parameters = (
            self.log_line_deviations,
            self.log_step_deviations,
            self.log_other_deviations,
        )

    def in_embedding(self, embedding: CompositeEmbedding, values: Values) -> CompositeEmbedding:
        of_lines = values[self.log_line_deviations]
        of_steps = values[self.log_step_deviations]
        of_components = values[self.log_other_deviations][: self._components]
        deviations = np.exp(np.concatenate([of_lines, of_steps, of_components]))[self._owners]
        return replace(embedding, deviations=np.concatenate([[CONSTANT_DEVIATION], deviations]))

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        of_categories = values[self.log_other_deviations][self._components :]
        return covariance.with_level_variances(np.exp(2 * of_categories))

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        covariance = evaluation.trial.covariance
        numbers = self._numbers

        # A column t of T adds t t' to C, so the gradient by its log deviation is t'A t.
        # The first column is the constant, which has no parameter.
        terms = evaluation.points[:, covariance.coordinates + 1 :]
        by_terms = lapack.quadratic_forms(sensitivity.matrix, terms)
        # A deviation that several terms share gets the sum of their gradients.
        owners = 2 * numbers + self._components
        by_owners = np.asarray(np.bincount(self._owners, by_terms, minlength=owners), dtype=float)
        gradient[self.log_line_deviations] = by_owners[:numbers]
        gradient[self.log_step_deviations] = by_owners[numbers : 2 * numbers]
        by_components = by_owners[2 * numbers :]

        by_levels = sensitivity.radial.weights[covariance.numbers :, LEVEL_VARIANCE]
        by_categories = 2 * covariance.level_variances * by_levels
        gradient[self.log_other_deviations] = np.concatenate([by_components, by_categories])


def _owners(base: CompositeEmbedding) -> Ints:
    """(p - 1,): the deviation of each active term but the constant.

    It is a position among the deviations of the a lines, the a sets of steps and the q components.
    """
    numbers, steps_each = base.warp.knots.shape
    of_lines = np.arange(numbers)
    of_ranks = of_lines
    of_steps = numbers + of_lines.repeat(steps_each)
    of_components = 2 * numbers + np.arange(base.components)
    owners = np.concatenate([of_lines, of_ranks, of_steps, of_components])
    # `active` counts the constant as term 0.
    return owners[base.active[1:] - 1]
