"""Warnings about what a held-out error does not cover, or cannot tell."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.targets.families import GAUSSIAN, Family
from engine.validation.held_out import HeldOutRows
from engine.validation.scores import LEAST_EVENTS

# With fewer rows or groups, a held-out error is too unsure to judge a model by. Found by trial.
LEAST_ROWS_TO_TELL = 20
LEAST_GROUPS_TO_TELL = 8
# To count as better than the mean, a model must save this share of the mean's deviance, and
# so many standard errors of that saving. Higher values warn of more weak models. Found by trial.
LEAST_GAIN = 0.01
LEAST_GAIN_STANDARD_ERRORS = 0.9


def validation_notices(sample: Sample, held_out: HeldOutRows, family: Family) -> list[Notice]:
    """Warns if the held-out rows are too few to tell by, or show no clear gain over the mean."""
    if sample.rows < LEAST_ROWS_TO_TELL:
        return [_too_few_notice(f"{sample.rows} distinct rows", remedy="Add rows.")]
    if sample.groups is not None:
        groups = len(np.unique(sample.groups))
        if groups < LEAST_GROUPS_TO_TELL:
            return [_too_few_notice(f"{groups} groups", remedy="Add groups.")]
    if sample.events < LEAST_EVENTS:
        return [_too_few_notice(f"{sample.events} rows with the rarer outcome", remedy="Add rows.")]
    return _no_gain_notices(sample, held_out, family)


def _too_few_notice(counted: str, remedy: str) -> Notice:
    message = (
        f"There are only {counted}: too few to tell how well the model predicts, so its "
        f"held-out error and intervals are rough guesses. {remedy}"
    )
    return Notice("too_few_rows", message)


def _no_gain_notices(sample: Sample, held_out: HeldOutRows, family: Family) -> list[Notice]:
    """By the deviance, since a useful model of rare events hardly lowers the squared error."""
    tested = sample.take(held_out.rows)
    observed = tested.in_users_units()
    of_model, of_mean = (
        observed.weights * family.deviances(observed.y, tested.amounts(rates))
        for rates in (held_out.means, held_out.training_means)
    )
    # As shares of the mean's deviance, whose own variance cannot overflow.
    gains = (of_mean - of_model) / (of_mean.mean() or 1.0)
    if gains.mean() > max(LEAST_GAIN, LEAST_GAIN_STANDARD_ERRORS * gains.std() / tested.rows**0.5):
        return []
    figures = np.array([of_model.sum(), of_mean.sum()]) / observed.weights.sum()
    measure, (models, means) = (
        ("RMSE", figures**0.5) if family == GAUSSIAN else ("deviance", figures)
    )
    verdict = "worse" if models > (1 + LEAST_GAIN) * means else "not clearly better"
    message = (
        f"On held-out rows the model is {verdict} than the mean: its {measure} is {models:.3g}, "
        f"and the mean's is {means:.3g}. Look for better features, or more rows."
    )
    return [Notice("no_better_than_mean", message)]
