"""Warnings about a fit that is finished but should not be trusted blindly."""

import numpy as np

from engine.calibration import LeaveOneOut
from engine.errors import Notice
from engine.sample import Sample
from engine.search import Limit
from engine.solution import Solution
from engine.solver import rank_suffices

SUSPECT_ERROR_RATIO = 1.5  # of the leave-one-out error to the residual standard error
WILD_RANGES = 10  # of a feature's whole range to that of its central 90%
_TRY_AUTO = " The smoother 'auto' usually does better."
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


def diagnose(solution: Solution, left_out: LeaveOneOut, residual_std: float) -> list[Notice]:
    sample = solution.spectrum.sample
    if sample.total_ss == 0:
        message = "The target has one value only, and the model predicts it everywhere."
        return [Notice("constant_target", message)]
    named = solution.problem.settings.smoother != "auto"
    notices = _bound_notices(solution, named) + _rank_notices(solution)
    if not named:
        return notices
    material = left_out.rmse**2 > 1e-6 * sample.total_ss / sample.rows
    if material and not left_out.rmse <= SUSPECT_ERROR_RATIO * residual_std:
        sizes = (
            f"The leave-one-out error ({left_out.rmse:.3g}) is far above the residual standard "
            f"error ({residual_std:.3g})"
            if np.isfinite(left_out.rmse + residual_std)
            else "The fit passes through every row"
        )
        notices.append(
            Notice("unstable_fit", f"{sizes}, so it may predict new rows poorly.{_TRY_AUTO}")
        )
    return notices + _wild_value_notices(sample)


def _bound_notices(solution: Solution, named: bool) -> list[Notice]:
    bounds, settings = solution.bounds, solution.problem.settings
    if settings.iterations is not None:
        return []
    if bounds.limit == "max_df" and solution.spectrum.df(solution.k) > (settings.max_df or np.inf):
        message = (
            f"Already at k = {solution.k} the fit has more df than 'max_df'. Lower 'df' or "
            "'min_iterations', or use fewer features."
        )
    elif solution.k == bounds.high:
        message = _AT_LIMIT[bounds.limit]
    elif solution.k == bounds.low and named:
        message = (
            f"k stayed at its lower bound of {bounds.low}, so the pilot may be too rough already. "
            "Lower 'df' or 'min_iterations'."
        )
    else:
        return []
    if not named:
        message = _AT_LIMIT_FOR_AUTO.get(bounds.limit, message)
    advice = _TRY_AUTO if named and bounds.limit != "no_residuals" else ""
    return [Notice("iterations_at_bound", message + advice)]


def _rank_notices(solution: Solution) -> list[Notice]:
    spectrum, k = solution.spectrum, solution.k
    if rank_suffices(spectrum, k):
        return []
    message = (
        f"At rank {spectrum.rank:,}, up to {spectrum.lost_df(k):,.0f} degrees of freedom are "
        f"missing beside the fit's {spectrum.df(k):,.0f}, so it is smoother than the exact fit and "
        "may miss fine detail. Set a higher 'rank', or use fewer features."
    )
    return [Notice("rank_limited", message)]


def _wild_value_notices(sample: Sample) -> list[Notice]:
    central = np.ptp(
        np.quantile(sample.x[:: sample.rows // 5000 + 1], [0.05, 0.95], axis=0), axis=0
    )
    return [
        Notice(
            "outlying_value",
            f"{feature.name!r} has values far from the rest, which set its scale and blur what "
            f"the other rows show. Check them.{_TRY_AUTO}",
        )
        for feature, bulk, span in zip(
            sample.features, central, np.ptp(sample.x, axis=0), strict=True
        )
        if not feature.levels and 0 < WILD_RANGES * bulk < span
    ]
