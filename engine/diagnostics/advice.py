"""The warnings that depend on who chose the pilot.

A user who named a smoother is told what to change in it. Under `auto` there is little to change,
and the held-out error already says what the fit is worth.
"""

from typing import Protocol

import numpy as np

from engine.errors import Notice
from engine.inputs.defaults import default_max_df
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats
from engine.stopping.search import Limit
from engine.stopping.stopped_fit import StoppedFit
from engine.validation.training_fit import TrainingFit

# A fit is unstable when its leave-one-out error is so many times its residual standard error.
# Lower would warn of more fits that are merely flexible. Found by trial.
SUSPECT_ERROR_RATIO = 1.5
# A squared error below this share of the target's variance is too small to warn of.
NEGLIGIBLE_ERROR_SHARE = 1e-6
# A column has wild values when its range is so many times that of its bulk. Lower would also warn
# of columns that are merely skewed. Found by trial.
WILD_RANGES = 10
# The bulk is the central 96%, so that up to 2% on either side can be wild.
BULK_QUANTILES = (0.02, 0.98)
# Those quantiles come from at most so many rows, which spares sorting a long column.
BULK_ROWS = 5000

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


class Advice(Protocol):
    @property
    def about_copies(self) -> str:
        """What repeated rows do to the fit."""

    @property
    def about_wild_feature(self) -> str:
        """The end of a sentence that reports a feature's wild values."""

    def about_bound(self, stopped: StoppedFit) -> str | None:
        """A warning if k is at an end of its search, and not at a minimum of the criterion."""

    def about_target(self, whole: Sample) -> list[Notice]:
        """About wild values that remain in the target."""

    def about_stability(self, training: TrainingFit) -> list[Notice]:
        """If the fit is far closer to its own rows than it would be to new ones."""


class NamedAdvice:
    about_copies = "They can make the noise look smaller than it is, and the fit too rough."
    about_wild_feature = (
        f", which set its scale and blur what the others show. Check them.{_TRY_AUTO}"
    )

    def about_bound(self, stopped: StoppedFit) -> str | None:
        bounds = stopped.bounds
        if too_rough := _too_rough_at_start(stopped):
            return f"{too_rough} {_SMOOTHER_PILOT}{_TRY_AUTO}"
        if stopped.k == bounds.high:
            advice = "" if bounds.limit == "no_residuals" else _TRY_AUTO
            return _AT_LIMIT[bounds.limit] + advice
        if stopped.k == bounds.low:
            return (
                f"k stayed at its lower bound of {stopped.k}: either the pilot already takes all "
                f"that it can see, or it is too rough. {_SMOOTHER_PILOT}{_TRY_AUTO}"
            )
        return None

    def about_target(self, whole: Sample) -> list[Notice]:
        if not has_wild_values(whole.y):
            return []
        message = (
            f"The target runs from {whole.y.min():g} to {whole.y.max():g}, far beyond most of "
            "its values, and a few such rows can decide the whole fit. Correct them, or set "
            "'target_scale' to log."
        )
        return [Notice("outlying_value", message)]

    def about_stability(self, training: TrainingFit) -> list[Notice]:
        sample = training.sample
        left_out = training.loo_rmse
        residual_std = training.residual_std(sample.y - training.target.mean(training.fitted))
        material = left_out**2 > NEGLIGIBLE_ERROR_SHARE * sample.total_ss / sample.rows
        if not material or left_out < SUSPECT_ERROR_RATIO * residual_std:
            return []
        sizes = "The fit passes through every row"
        if np.isfinite(left_out + residual_std):
            sizes = (
                f"The leave-one-out error ({left_out:.3g}) is far above the residual standard "
                f"error ({residual_std:.3g})"
            )
        return [Notice("unstable_fit", f"{sizes}, so it may predict new rows poorly.{_TRY_AUTO}")]


class AutoAdvice:
    about_copies = "Each set of them counts as one row of greater weight, and is held out together."
    about_wild_feature = ". Check them."

    def about_bound(self, stopped: StoppedFit) -> str | None:
        too_rough = _too_rough_at_start(stopped)
        own_max_df = default_max_df("auto", stopped.spectrum.sample.rows)
        nobody_set_it = stopped.problem.settings.max_df == own_max_df
        is_past_it = stopped.spectrum.df(stopped.k) > own_max_df
        if nobody_set_it and (stopped.bounds.limit == "max_df" or is_past_it):
            return None
        if too_rough:
            return f"{too_rough} Raise 'max_df'."
        if stopped.k == stopped.bounds.high:
            return _AT_LIMIT_FOR_AUTO[stopped.bounds.limit]
        return None

    def about_target(self, whole: Sample) -> list[Notice]:
        return []  # it has screened the target

    def about_stability(self, training: TrainingFit) -> list[Notice]:
        return []  # its validation measures that


def _too_rough_at_start(stopped: StoppedFit) -> str | None:
    """A sentence that says so, if even the first k allowed has more df than `max_df`."""
    k = stopped.k
    df = stopped.spectrum.df(k)
    if k == stopped.bounds.low and df > (stopped.problem.settings.max_df or np.inf):
        return f"Already at k = {k} the fit has {df:,.1f} df, more than 'max_df'."
    return None


def has_wild_values(values: Floats) -> bool:
    """Whether a column's range is far wider than that of its bulk."""
    values = values[~np.isnan(values)]
    stride = len(values) // BULK_ROWS + 1
    bulk = np.ptp(np.quantile(values[::stride], BULK_QUANTILES))
    return bool(0 < WILD_RANGES * bulk < np.ptp(values))
