"""Warnings about a fit that is finished but should not be trusted blindly."""

import numpy as np

from engine.diagnostics.advice import Advice, has_wild_values
from engine.diagnostics.caveats import validation_notices
from engine.diagnostics.forecast_warnings import baseline_notices
from engine.diagnostics.leaks import leak_notices
from engine.diagnostics.twins import twin_notices
from engine.errors import Notice, RowNotice
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened, named_rows
from engine.numerics.arrays import Ints
from engine.stopping.stopped_fit import StoppedFit
from engine.validation.held_out import HeldOutRows
from engine.validation.totals import Totals
from engine.validation.training_fit import TrainingFit

# If doubling k adds fewer df than this, more iterations could not change the fit.
SATURATED_DF_GAIN = 1e-3
# A fit with no more df than this is little more than the mean: it is stuck, not finished.
TRIVIAL_DF = 1.5


def diagnose(
    training: TrainingFit,
    held_out: HeldOutRows | None,
    screened: Screened,
    whole: Sample,
    advice: Advice,
) -> list[Notice]:
    """All the warnings about a finished fit. `whole` has the user's rows and features."""
    if whole.total_ss == 0:
        message = "The target has one value only, and the model predicts it everywhere."
        return [Notice("constant_target", message)]
    stopped = training.stopped
    notices = _bound_notices(stopped, advice)
    notices += _rank_notices(stopped)
    notices += _copy_notices(whole, advice)
    if len(screened.wild):
        notices.append(_wild_target_notice(whole, screened.wild))
    notices += _wild_feature_notices(whole, advice)
    notices += advice.about_target(screened.sample)
    notices += leak_notices(whole.in_users_units())
    notices += twin_notices(whole)
    if held_out is not None:
        notices += validation_notices(training.sample, held_out, training.family)
        notices += baseline_notices(training.sample, held_out)
        # A backtest's total is off whenever the level moved, which is no bias of the model.
        if screened.sample.y.min() >= 0 and not training.sample.is_series:
            notices += Totals(screened.sample, held_out).notices()
    return notices + advice.about_stability(training)


def _wild_target_notice(sample: Sample, rows: Ints) -> Notice:
    """The warning about rows that got no weight."""
    sizes = sample.weights * np.abs(sample.y)
    share = sizes[rows].sum() / (sizes.sum() or 1.0)
    listed, named = named_rows(sample, rows)
    return RowNotice(
        "outlying_value",
        f"The target is far beyond all its other values in {listed}, counting rows from 0. "
        f"Such rows hold {share:.1%} of the target's total. They were left out of the fit, and "
        "'validation' omits them too. If they are real, set 'wild_targets' to keep.",
        rows=named,
    )


def _copy_notices(sample: Sample, advice: Advice) -> list[Notice]:
    if sample.originals is None:
        return []
    distinct_rows = int(sample.originals.max()) + 1
    copies = sample.rows - distinct_rows
    message = (
        f"{copies:,} of {sample.rows:,} rows are copies of others, target and all. "
        f"{advice.about_copies} If a join or an export repeated them, remove them."
    )
    return [Notice("duplicate_rows", message)]


def _bound_notices(stopped: StoppedFit, advice: Advice) -> list[Notice]:
    if stopped.problem.settings.iterations is not None or _is_saturated(stopped):
        return []
    message = advice.about_bound(stopped)
    return [] if message is None else [Notice("iterations_at_bound", message)]


def _is_saturated(stopped: StoppedFit) -> bool:
    """Whether more iterations could not change a fit that is more than the mean."""
    if stopped.bounds.limit != "max_iterations":
        return False
    df = stopped.spectrum.df(stopped.k)
    return df > TRIVIAL_DF and stopped.spectrum.df(2 * stopped.k) - df < SATURATED_DF_GAIN


def _rank_notices(stopped: StoppedFit) -> list[Notice]:
    spectrum = stopped.spectrum
    k = stopped.k
    if stopped.rank_suffices(k):
        return []
    message = (
        f"At rank {spectrum.rank:,}, up to {spectrum.lost_df(k):,.0f} degrees of freedom are "
        f"missing beside the fit's {spectrum.df(k):,.0f}, so it is smoother than the exact fit and "
        "may miss fine detail. Set a higher 'rank', or use fewer features."
    )
    return [Notice("rank_limited", message)]


def _wild_feature_notices(sample: Sample, advice: Advice) -> list[Notice]:
    return [
        Notice(
            "outlying_value",
            f"{feature.name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, with "
            f"values far from the rest{advice.about_wild_feature}",
        )
        for feature, values in zip(sample.features, sample.x.T, strict=True)
        if not feature.levels and has_wild_values(values)
    ]
