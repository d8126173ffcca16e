"""Warnings about a fit that is finished but should not be trusted blindly."""

import numpy as np

from engine.assessment.caveats import structure_notices, validation_notices
from engine.assessment.training_fit import TrainingFit
from engine.assessment.twins import twin_notices
from engine.assessment.validation import HeldOutRows
from engine.errors import Notice
from engine.inputs.defaults import default_max_df
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened
from engine.numerics.arrays import Floats, Ints
from engine.solvers.choice import rank_suffices
from engine.stopping.search import Limit
from engine.stopping.stopped_fit import StoppedFit

SUSPECT_ERROR_RATIO = 1.5  # of the leave-one-out error to the residual standard error
WILD_RANGES = 10  # of a feature's whole range to that of its central 96%
_TRY_AUTO = " The smoother 'auto' usually does better."
_SMOOTHER_PILOT = "For a smoother one, lower 'df', or raise 'bandwidths' or 'penalty'."
_AT_LIMIT: dict[Limit, str] = {
    "max_iterations": "k reached 'max_iterations' while the criterion was still improving. Raise "
    "it, or raise 'df' for a rougher pilot.",
    "max_df": "k stopped at 'max_df' while the criterion was still improving, so the fit may be "
    "following noise. Try the criterion 'aicc' or cross-validation.",
    "no_residuals": "k stopped where the residuals became negligible: the target is a nearly "
    "noiseless function of the features. Check that no feature gives the target away.",
    "divergence": "k stopped where this kernel's iteration starts to diverge. Use the gaussian "
    "kernel.",
    "solver": "k reached the most that this solver can follow while the criterion was still "
    "improving. Try another 'criterion'.",
}
_AT_LIMIT_FOR_AUTO = _AT_LIMIT | {
    "max_iterations": "k reached 'max_iterations' while the criterion was still improving. Raise "
    "it for a closer fit.",
    "max_df": "k stopped at 'max_df' while the criterion was still improving.",
}
MOST_NAMED_ROWS = 10


def diagnose(
    training: TrainingFit, held_out: HeldOutRows | None, screened: Screened, whole: Sample
) -> list[Notice]:
    """`whole` has the user's rows and features."""
    if whole.total_ss == 0:
        message = "The target has one value only, and the model predicts it everywhere."
        return [Notice("constant_target", message)]
    stopped = training.stopped
    named = stopped.problem.settings.smoother != "auto"
    notices = _bound_notices(stopped, named) + _rank_notices(stopped) + _copy_notices(whole, named)
    if len(screened.wild):
        notices.append(wild_target_notice(screened.wild, whole.y[screened.wild]))
    notices += _wild_value_notices(whole, named) + twin_notices(whole)
    if held_out is not None:
        notices += validation_notices(training.sample, held_out)
        if whole.scheme == "rows":
            notices += structure_notices(screened.sample.x, screened.sample.y, whole.features)
    return notices + _instability_notices(training) if named else notices


def wild_target_notice(rows: Ints, values: Floats) -> Notice:
    some = zip(rows[:MOST_NAMED_ROWS].tolist(), values.tolist(), strict=False)
    listed = ", ".join(f"row {row} ({value:g})" for row, value in some)
    more = f" and {len(rows) - MOST_NAMED_ROWS:,} more" * (len(rows) > MOST_NAMED_ROWS)
    return Notice(
        "outlying_value",
        f"The target is far beyond all its other values in {listed}{more}, counting rows from 0. "
        "The fit and its held-out error give such rows no weight. Correct them or, if they are "
        "real, name a smoother.",
    )


def _copy_notices(sample: Sample, named: bool) -> list[Notice]:
    if sample.originals is None:
        return []
    copies = sample.rows - 1 - int(sample.originals.max())
    effect = (
        "They can make the noise look smaller than it is, and the fit too rough."
        if named
        else "Each set of them counts as one row of greater weight, and is held out together."
    )
    message = (
        f"{copies:,} of {sample.rows:,} rows are copies of others, target and all. "
        f"{effect} If a join or an export repeated them, remove them."
    )
    return [Notice("duplicate_rows", message)]


def _instability_notices(training: TrainingFit) -> list[Notice]:
    sample = training.sample
    residual_std = training.residual_std(sample.y - training.target.mean(training.fitted))
    material = training.loo_rmse**2 > 1e-6 * sample.total_ss / sample.rows
    if not material or training.loo_rmse < SUSPECT_ERROR_RATIO * residual_std:
        return []
    sizes = (
        f"The leave-one-out error ({training.loo_rmse:.3g}) is far above the residual standard "
        f"error ({residual_std:.3g})"
        if np.isfinite(training.loo_rmse + residual_std)
        else "The fit passes through every row"
    )
    return [Notice("unstable_fit", f"{sizes}, so it may predict new rows poorly.{_TRY_AUTO}")]


def _bound_notices(stopped: StoppedFit, named: bool) -> list[Notice]:
    bounds, settings, k = stopped.bounds, stopped.problem.settings, stopped.k
    df, advice = stopped.spectrum.df(k), _TRY_AUTO * named
    saturated = bounds.limit == "max_iterations" and stopped.spectrum.df(2 * k) - df < 1e-3
    if settings.iterations is not None or (saturated and df > 1.5):
        return []
    unasked = not named and settings.max_df == default_max_df("auto", stopped.spectrum.sample.rows)
    if unasked and (bounds.limit == "max_df" or df > (settings.max_df or np.inf)):
        return []  # nobody set that bound, and the held-out error says what the fit is worth
    if k == bounds.low and df > (settings.max_df or np.inf):
        remedy = _SMOOTHER_PILOT + advice if named else "Raise 'max_df'."
        message = f"Already at k = {k} the fit has {df:,.1f} df, more than 'max_df'. {remedy}"
    elif k == bounds.high and bounds.limit == "no_residuals":
        message = _AT_LIMIT[bounds.limit]
    elif k == bounds.high:
        message = _AT_LIMIT[bounds.limit] + advice if named else _AT_LIMIT_FOR_AUTO[bounds.limit]
    elif k == bounds.low and named:
        message = (
            f"k stayed at its lower bound of {k}: either the pilot already takes all that it can "
            f"see, or it is too rough. {_SMOOTHER_PILOT}{advice}"
        )
    else:
        return []
    return [Notice("iterations_at_bound", message)]


def _rank_notices(stopped: StoppedFit) -> list[Notice]:
    spectrum, k = stopped.spectrum, stopped.k
    if rank_suffices(spectrum, k):
        return []
    message = (
        f"At rank {spectrum.rank:,}, up to {spectrum.lost_df(k):,.0f} degrees of freedom are "
        f"missing beside the fit's {spectrum.df(k):,.0f}, so it is smoother than the exact fit and "
        "may miss fine detail. Set a higher 'rank', or use fewer features."
    )
    return [Notice("rank_limited", message)]


def _wild_value_notices(sample: Sample, named: bool) -> list[Notice]:
    def is_wild(values: Floats) -> bool:
        values = values[~np.isnan(values)]
        bulk = np.ptp(np.quantile(values[:: len(values) // 5000 + 1], [0.02, 0.98]))
        return bool(0 < WILD_RANGES * bulk < np.ptp(values))

    effect = f", which set its scale and blur what the others show. Check them.{_TRY_AUTO}"
    messages = [
        f"{feature.name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, with values "
        f"far from the rest{effect if named else '. Check them.'}"
        for feature, values in zip(sample.features, sample.x.T, strict=True)
        if not feature.levels and is_wild(values)
    ]
    if named and is_wild(sample.y):
        messages.append(
            f"The target runs from {sample.y.min():g} to {sample.y.max():g}, far beyond most of "
            "its values, and a few such rows can decide the whole fit. Correct them, or set "
            "'target_scale' to log."
        )
    return [Notice("outlying_value", message) for message in messages]
