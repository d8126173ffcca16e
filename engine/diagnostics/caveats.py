"""Warnings about what a held-out error does not cover, or cannot tell."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.targets.families import GAUSSIAN, Family
from engine.validation.held_out import HeldOutRows

# With fewer rows or groups, a held-out error is too unsure to judge a model by. Found by trial.
LEAST_ROWS_TO_TELL = 20
LEAST_GROUPS_TO_TELL = 8
# To count as better than the mean, a model must save this share of the mean's squared error, and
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
    if family != GAUSSIAN and _gains_in_deviance(sample, held_out, family):
        return []
    return _no_gain_notices(sample, held_out)


def _gains_in_deviance(sample: Sample, held_out: HeldOutRows, family: Family) -> bool:
    """Rare events are mostly noise, so a useful model of them hardly lowers the squared error."""
    y = sample.y[held_out.rows]
    gains = family.deviances(y, held_out.training_means) - family.deviances(y, held_out.means)
    gains *= sample.weights[held_out.rows]
    gains /= np.abs(gains).max() or 1.0  # which keeps their variance finite
    return bool(gains.mean() > LEAST_GAIN_STANDARD_ERRORS * gains.std() / np.sqrt(len(y)))


def _too_few_notice(counted: str, remedy: str) -> Notice:
    message = (
        f"There are only {counted}: too few to tell how well the model predicts, so its "
        f"held-out error and intervals are rough guesses. {remedy}"
    )
    return Notice("too_few_rows", message)


def _no_gain_notices(sample: Sample, held_out: HeldOutRows) -> list[Notice]:
    y = sample.y[held_out.rows]
    # Dividing by the target's range keeps the losses' own variance from overflowing.
    weights = sample.weights[held_out.rows] / (np.ptp(sample.y) or 1.0) ** 2
    model_losses = weights * (y - held_out.means) ** 2
    baseline_losses = weights * (y - held_out.training_means) ** 2
    gains = baseline_losses - model_losses
    material_gain = LEAST_GAIN * baseline_losses.mean()
    chance_gain = LEAST_GAIN_STANDARD_ERRORS * gains.std() / np.sqrt(len(y))
    if gains.mean() > max(material_gain, chance_gain):
        return []
    model_rmse = np.sqrt(model_losses.sum() / weights.sum())
    baseline_rmse = np.sqrt(baseline_losses.sum() / weights.sum())
    verdict = "worse" if model_rmse > (1 + LEAST_GAIN) * baseline_rmse else "not clearly better"
    message = (
        f"On held-out rows the model is {verdict} than the mean: it is off by "
        f"{model_rmse:.3g}, and the mean by {baseline_rmse:.3g}. Look for better features, or more "
        "rows."
    )
    return [Notice("no_better_than_mean", message)]
