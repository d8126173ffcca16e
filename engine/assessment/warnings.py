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
from engine.solvers.growing_rank import rank_suffices
from engine.stopping.search import Limit
from engine.stopping.stopped_fit import StoppedFit

# A fit is unstable when its leave-one-out error is so many times its residual standard error.
# Lower would warn of more fits that are merely flexible. Found by trial.
SUSPECT_ERROR_RATIO = 1.5
# A squared error below this share of the target's variance is too small to warn of.
NEGLIGIBLE_ERROR_SHARE = 1e-6
# If doubling k adds fewer df than this, more iterations could not change the fit.
SATURATED_DF_GAIN = 1e-3
# A fit with no more df than this is little more than the mean: it is stuck, not finished.
TRIVIAL_DF = 1.5
# A column has wild values when its range is so many times that of its bulk. Lower would also warn
# of columns that are merely skewed. Found by trial.
WILD_RANGES = 10
# The bulk is the central 96%, so that up to 2% on either side can be wild.
BULK_QUANTILES = (0.02, 0.98)
# Those quantiles come from at most so many rows, which spares sorting a long column.
BULK_ROWS = 5000
# A warning lists only so many rows, to stay readable.
MOST_NAMED_ROWS = 10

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


def diagnose(
    training: TrainingFit, held_out: HeldOutRows | None, screened: Screened, whole: Sample
) -> list[Notice]:
    """All the warnings about a finished fit. `whole` has the user's rows and features."""
    if whole.total_ss == 0:
        message = "The target has one value only, and the model predicts it everywhere."
        return [Notice("constant_target", message)]
    stopped = training.stopped
    named = stopped.problem.settings.smoother != "auto"
    notices = _bound_notices(stopped, named)
    notices += _rank_notices(stopped)
    notices += _copy_notices(whole, named)
    if len(screened.wild):
        notices.append(wild_target_notice(screened.wild, whole.y[screened.wild]))
    notices += _wild_value_notices(whole, named)
    notices += twin_notices(whole)
    if held_out is not None:
        notices += validation_notices(training.sample, held_out)
        if whole.scheme == "rows":
            notices += structure_notices(screened.sample.x, screened.sample.y, whole.features)
    if named:
        notices += _instability_notices(training)
    return notices


def wild_target_notice(rows: Ints, values: Floats) -> Notice:
    """The warning about rows that got no weight. `values` are their targets."""
    first_few = zip(rows[:MOST_NAMED_ROWS].tolist(), values.tolist(), strict=False)
    listed = ", ".join(f"row {row} ({value:g})" for row, value in first_few)
    if len(rows) > MOST_NAMED_ROWS:
        listed += f" and {len(rows) - MOST_NAMED_ROWS:,} more"
    return Notice(
        "outlying_value",
        f"The target is far beyond all its other values in {listed}, counting rows from 0. "
        "The fit and its held-out error give such rows no weight. Correct them or, if they are "
        "real, name a smoother.",
    )


def _copy_notices(sample: Sample, named: bool) -> list[Notice]:
    if sample.originals is None:
        return []
    distinct_rows = int(sample.originals.max()) + 1
    copies = sample.rows - distinct_rows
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
    """Warns if the fit is far closer to its own rows than it would be to new ones."""
    sample = training.sample
    residual_std = training.residual_std(sample.y - training.target.mean(training.fitted))
    material = training.loo_rmse**2 > NEGLIGIBLE_ERROR_SHARE * sample.total_ss / sample.rows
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
    """Warns if k ended at a bound of its search, and not at a minimum of the criterion."""
    if _bound_is_harmless(stopped, named):
        return []
    message = _named_bound_message(stopped) if named else _auto_bound_message(stopped)
    return [] if message is None else [Notice("iterations_at_bound", message)]


def _bound_is_harmless(stopped: StoppedFit, named: bool) -> bool:
    settings = stopped.problem.settings
    spectrum = stopped.spectrum
    limit = stopped.bounds.limit
    if settings.iterations is not None:
        return True
    df = spectrum.df(stopped.k)
    saturated = limit == "max_iterations" and spectrum.df(2 * stopped.k) - df < SATURATED_DF_GAIN
    if saturated and df > TRIVIAL_DF:
        return True
    # Nobody set auto's own bound on the df, and the held-out error says what the fit is worth.
    unasked = not named and settings.max_df == default_max_df("auto", spectrum.sample.rows)
    return unasked and (limit == "max_df" or df > (settings.max_df or np.inf))


def _named_bound_message(stopped: StoppedFit) -> str | None:
    bounds = stopped.bounds
    if too_rough := _too_rough_at_start(stopped):
        return f"{too_rough} {_SMOOTHER_PILOT}{_TRY_AUTO}"
    if stopped.k == bounds.high:
        advice = "" if bounds.limit == "no_residuals" else _TRY_AUTO
        return _AT_LIMIT[bounds.limit] + advice
    if stopped.k == bounds.low:
        return (
            f"k stayed at its lower bound of {stopped.k}: either the pilot already takes all that "
            f"it can see, or it is too rough. {_SMOOTHER_PILOT}{_TRY_AUTO}"
        )
    return None


def _auto_bound_message(stopped: StoppedFit) -> str | None:
    if too_rough := _too_rough_at_start(stopped):
        return f"{too_rough} Raise 'max_df'."
    if stopped.k == stopped.bounds.high:
        return _AT_LIMIT_FOR_AUTO[stopped.bounds.limit]
    return None


def _too_rough_at_start(stopped: StoppedFit) -> str | None:
    """A sentence that says so, if even the first k allowed has more df than `max_df`."""
    k = stopped.k
    df = stopped.spectrum.df(k)
    if k == stopped.bounds.low and df > (stopped.problem.settings.max_df or np.inf):
        return f"Already at k = {k} the fit has {df:,.1f} df, more than 'max_df'."
    return None


def _rank_notices(stopped: StoppedFit) -> list[Notice]:
    spectrum = stopped.spectrum
    k = stopped.k
    if rank_suffices(spectrum, k):
        return []
    message = (
        f"At rank {spectrum.rank:,}, up to {spectrum.lost_df(k):,.0f} degrees of freedom are "
        f"missing beside the fit's {spectrum.df(k):,.0f}, so it is smoother than the exact fit and "
        "may miss fine detail. Set a higher 'rank', or use fewer features."
    )
    return [Notice("rank_limited", message)]


def _has_wild_values(values: Floats) -> bool:
    values = values[~np.isnan(values)]
    stride = len(values) // BULK_ROWS + 1
    bulk = np.ptp(np.quantile(values[::stride], BULK_QUANTILES))
    return bool(0 < WILD_RANGES * bulk < np.ptp(values))


def _wild_value_notices(sample: Sample, named: bool) -> list[Notice]:
    """One for each number with values far from the rest. `auto` screens its target itself."""
    if named:
        ending = f", which set its scale and blur what the others show. Check them.{_TRY_AUTO}"
    else:
        ending = ". Check them."
    messages = [
        f"{feature.name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, with values "
        f"far from the rest{ending}"
        for feature, values in zip(sample.features, sample.x.T, strict=True)
        if not feature.levels and _has_wild_values(values)
    ]
    if named and _has_wild_values(sample.y):
        messages.append(
            f"The target runs from {sample.y.min():g} to {sample.y.max():g}, far beyond most of "
            "its values, and a few such rows can decide the whole fit. Correct them, or set "
            "'target_scale' to log."
        )
    return [Notice("outlying_value", message) for message in messages]
