"""Warnings about a fit that is finished but should not be trusted blindly."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.prediction.calibration import LeaveOneOut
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
}
_AT_LIMIT_FOR_AUTO: dict[Limit, str] = {
    "max_iterations": "k reached 'max_iterations' while the criterion was still improving. Raise "
    "it for a closer fit.",
    "max_df": "k stopped at 'max_df'. By default, that means the target has very little noise.",
}


def diagnose(stopped: StoppedFit, left_out: LeaveOneOut, residual_std: float) -> list[Notice]:
    sample = stopped.spectrum.sample
    if sample.total_ss == 0:
        message = "The target has one value only, and the model predicts it everywhere."
        return [Notice("constant_target", message)]
    named = stopped.problem.settings.smoother != "auto"
    notices = _bound_notices(stopped, named) + _rank_notices(stopped)
    notices += _wild_value_notices(sample, named)
    if not named:
        return notices
    material = left_out.rmse**2 > 1e-6 * sample.total_ss / sample.rows
    if material and not left_out.rmse < SUSPECT_ERROR_RATIO * residual_std:
        sizes = (
            f"The leave-one-out error ({left_out.rmse:.3g}) is far above the residual standard "
            f"error ({residual_std:.3g})"
            if np.isfinite(left_out.rmse + residual_std)
            else "The fit passes through every row"
        )
        notices.append(
            Notice("unstable_fit", f"{sizes}, so it may predict new rows poorly.{_TRY_AUTO}")
        )
    return notices


def _bound_notices(stopped: StoppedFit, named: bool) -> list[Notice]:
    bounds, settings, k = stopped.bounds, stopped.problem.settings, stopped.k
    df, advice = stopped.spectrum.df(k), _TRY_AUTO * named
    saturated = bounds.limit == "max_iterations" and stopped.spectrum.df(2 * k) - df < 1e-3
    if settings.iterations is not None or (saturated and df > 1.5):
        return []
    if k == bounds.low and df > (settings.max_df or np.inf):
        remedy = _SMOOTHER_PILOT + advice if named else "Raise 'max_df', if you set it."
        message = f"Already at k = {k} the fit has {df:,.1f} df, more than 'max_df'. {remedy}"
    elif k == bounds.high and bounds.limit == "no_residuals":
        message = _AT_LIMIT[bounds.limit]
    elif k == bounds.high:
        message = (_AT_LIMIT if named else _AT_LIMIT | _AT_LIMIT_FOR_AUTO)[bounds.limit] + advice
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
        bulk = np.ptp(np.quantile(values[:: sample.rows // 5000 + 1], [0.02, 0.98]))
        return bool(0 < WILD_RANGES * bulk < np.ptp(values))

    effect = f", which set its scale and blur what the others show. Check them.{_TRY_AUTO}"
    messages = [
        f"{feature.name!r} has values far from the rest{effect if named else '. Check them.'}"
        for feature, values in zip(sample.features, sample.x.T, strict=True)
        if not feature.levels and is_wild(values)
    ]
    if is_wild(sample.y):
        messages.append(
            f"The target runs from {sample.y.min():g} to {sample.y.max():g}, far beyond most of "
            "its values, and a few such rows can decide the whole fit. Correct them, or fit the "
            "target's logarithm."
        )
    return [Notice("outlying_value", message) for message in messages]
