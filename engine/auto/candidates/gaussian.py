"""The Gaussian family under `auto`: the target is smoothed as it is, or after a transform."""

from dataclasses import dataclass, replace

import numpy as np

from engine.auto.candidates.candidate import K_CHOSEN_PROGRESS
from engine.auto.iteration import at_fixed_k, iterate
from engine.auto.job import Job
from engine.auto.tuning.tune import Tuning
from engine.inputs.defaults import resolve_for_fold
from engine.inputs.sample import Sample
from engine.inputs.settings import Settings
from engine.numerics.progress import Progress
from engine.solvers.composite_plan import MOST_CHOLESKY_ROWS
from engine.solvers.solver import Task
from engine.targets.target_scale import IDENTITY
from engine.validation.held_out import Fold, HeldOutRows
from engine.validation.training_fit import TrainingFit

# The pilot's penalty over the noise variance. It makes S too smooth, as the method needs, and a
# few iterations make up the difference.
OVERSMOOTHING = 3.0
# The first k that this penalty leaves too smooth. A higher `min_iterations` raises it in step.
USUAL_FIRST_K = 2
# A further factor with groups or time, whose held-out rows may want a far smoother fit than the
# likelihood does. A forecast needs none, since its covariance describes how its rows depend.
STRUCTURED_OVERSMOOTHING = 3.0
# A forecast stays at the first k unless its backtests gain this share of their error by another.
# They are a few strongly correlated errors, so a smaller gain is mostly chance. Found by trial.
LEAST_BACKTEST_GAIN = 0.25
# A target whose correlation with time is below this falls steadily.
STEADY_FALL = -0.9


@dataclass(frozen=True)
class GaussianCandidate:
    job: Job
    tunings: list[Tuning]
    held_out: HeldOutRows

    @classmethod
    def validated(cls, job: Job, tunings: list[Tuning], progress: Progress) -> "GaussianCandidate":
        def predict_fold(number: int, fold: Fold, own_progress: Progress) -> HeldOutRows:
            rows = job.sample.take(fold.train)
            settings = resolve_for_fold(job.asked, job.resolved, rows)
            settings = _without_backtests(job, settings)
            task = Task(sample=rows, settings=settings, budget=job.budget, brief=True)
            training = _fit(task, tunings[fold.tuning], job.asked.max_df, own_progress)
            return HeldOutRows.of(training, job.sample, fold.test, number)

        return cls(job, tunings, HeldOutRows.joined(job.in_each_fold(predict_fold, progress)))

    def validated_for(self, job: Job, progress: Progress) -> "GaussianCandidate":
        return self.validated(job, self.tunings, progress)

    @property
    def is_transformed(self) -> bool:
        return self.tunings[-1].scale != IDENTITY

    @property
    def settings(self) -> Settings:
        if not self.is_transformed:  # asking for "identity" would also lift the limits
            return self._final_settings
        return self._final_settings.model_copy(update={"target_scale": self.tunings[-1].scale.name})

    @property
    def _final_settings(self) -> Settings:
        job = self.job
        is_large = job.sample.rows > MOST_CHOLESKY_ROWS
        return _without_backtests(job, job.resolved) if is_large else job.resolved

    def fit_all_rows(self, progress: Progress) -> TrainingFit:
        job = self.job
        task = Task(sample=job.sample, settings=self._final_settings, budget=job.budget)
        return _fit(task, self.tunings[-1], job.asked.max_df, progress)


def _without_backtests(job: Job, settings: Settings) -> Settings:
    """A forecast's own search for k triples its time, and seldom moves k."""
    asked = job.asked
    if not job.sample.is_forecast or asked.criterion or asked.cv or asked.iterations:
        return settings
    return at_fixed_k(settings, settings.min_iterations or USUAL_FIRST_K)


def _fit(task: Task, tuning: Tuning, max_df: float | None, progress: Progress) -> TrainingFit:
    """Iterates an oversmoothed version of the tuned pilot on the task's rows."""
    sample = task.sample
    scaled = replace(tuning.weighted(sample), y=tuning.scale.transform(sample.y))
    penalty = _oversmoothing(sample, task.settings) * tuning.pilot.penalty
    stopped = iterate(
        replace(tuning.pilot, penalty=penalty),
        replace(task, sample=scaled),
        max_df,
        progress.part(0, K_CHOSEN_PROGRESS),
        least_gain=LEAST_BACKTEST_GAIN if sample.is_forecast else 0.0,
    )
    finishing = progress.part(K_CHOSEN_PROGRESS, 1, "finishing")
    asks_for_plain_fit = task.settings.target_scale == "identity"
    is_limited = not (asks_for_plain_fit or (tuning.scale == IDENTITY and _heads_below_0(sample)))
    return TrainingFit.of(stopped, sample, tuning.scale, finishing, is_limited=is_limited)


def _heads_below_0(sample: Sample) -> bool:
    """A series that falls steadily, and has never rested at 0, shows no sign of a floor there."""
    if (
        sample.times is None
        or sample.y.min() <= 0
        or not (np.ptp(sample.y) and np.ptp(sample.times))
    ):
        return False
    within = sample.y - sample.series_means
    return bool(within.any() and np.corrcoef(sample.times, within)[0, 1] < STEADY_FALL)


def _oversmoothing(sample: Sample, settings: Settings) -> float:
    """The penalty over the noise variance, such that the first k allowed is still too smooth."""
    first_k = settings.min_iterations or USUAL_FIRST_K
    factor = OVERSMOOTHING * max(first_k / USUAL_FIRST_K, 1)
    if sample.scheme != "rows" and not sample.is_forecast:
        factor *= STRUCTURED_OVERSMOOTHING
    return factor
