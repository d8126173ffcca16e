"""A family with a link under `auto`: the iteration smooths working residuals.

A sketch of the pilot gives a first fit. From there, each step of Fisher
scoring is an ordinary weighted fit of the working response, by iterative bias reduction. The last
step is the model, so it has one S and one beta_k. The folds' held-out deviance chooses k.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from engine.auto.candidates.candidate import K_CHOSEN_PROGRESS
from engine.auto.candidates.sketch import sketched_fit
from engine.auto.iteration import at_fixed_k, iterate
from engine.auto.job import Job
from engine.auto.tuning.tune import Tuning
from engine.inputs.defaults import resolve_for_fold
from engine.inputs.sample import Sample
from engine.inputs.settings import Settings
from engine.numerics.arrays import Floats, Ints
from engine.numerics.progress import SILENT, Progress
from engine.pilots.composite import CompositePilot
from engine.solvers.solver import Task
from engine.solvers.spectrum import gains
from engine.stopping.stopped_fit import DevianceCurve, StoppedFit
from engine.targets.families import LinkedFamily
from engine.validation.held_out import Fold, HeldOutRows
from engine.validation.training_fit import LinkedFit

# The pilot's penalty over the tuned one, for each iteration that must at least be made. So twice
# the least k about makes up the difference, and k is searched up to twice that again.
OVERSMOOTHING = 2
# The search tries at most so many values of k.
MOST_KS = 8
# Each step decomposes the pilot again, so few are allowed, and they are brief. One is usual. The
# final fit then takes a full one.
MOST_BRIEF_STEPS = 2
# A step is the last if what its straight line leaves out is below this share of the noise.
NEGLIGIBLE_CURVATURE = 0.1
# The next step starts from no farther than this, on the link's scale. A longer one overshoots.
LONGEST_STEP = 1.5


class _FoldFit(NamedTuple):
    rows: Sample
    stopped: StoppedFit
    deviances: Floats  # the test rows' weighted total, for each k that is tried


@dataclass(frozen=True, kw_only=True)
class LinkedCandidate:
    job: Job
    tunings: list[Tuning]
    held_out: HeldOutRows
    family: LinkedFamily
    curve: DevianceCurve | None  # None if the user chose what stops the iteration

    @classmethod
    def validated(
        cls, job: Job, family: LinkedFamily, tunings: list[Tuning], progress: Progress
    ) -> "LinkedCandidate":
        ks = _ks(job.resolved)

        def fit_fold(number: int, fold: Fold, own_progress: Progress) -> _FoldFit:
            rows = job.sample.take(fold.train)
            settings = resolve_for_fold(job.asked, job.resolved, rows)
            if _stops_by_deviance(job.asked):
                settings = at_fixed_k(settings, _likely_k(job.resolved))
            task = Task(sample=rows, settings=settings, budget=job.budget, brief=True)
            stopped = _scored(task, family, tunings[fold.tuning].pilot, job, own_progress)
            test = job.sample.take(fold.test)
            return _FoldFit(rows, stopped, _deviances(family, stopped, rows, test, ks))

        fits = job.in_each_fold(fit_fold, progress)
        deviances = np.sum([fit.deviances for fit in fits], axis=0)

        def predict_fold(number: int, fold: Fold, _: Progress) -> HeldOutRows:
            fit = fits[number]
            if _stops_by_deviance(job.asked) and len(fits) > 1:
                # The other folds choose, so that its own test rows have no part in it.
                fit.stopped.k = int(ks[np.argmin(deviances - fit.deviances)])
            training = LinkedFit.with_family(family, fit.stopped, fit.rows, SILENT)
            return HeldOutRows.of(training, job.sample, fold.test, number)

        held_out = HeldOutRows.joined(job.in_each_fold(predict_fold, SILENT))
        curve = None
        if _stops_by_deviance(job.asked):
            curve = DevianceCurve(ks, deviances / job.sample.weights[held_out.rows].sum())
        return cls(job=job, tunings=tunings, held_out=held_out, family=family, curve=curve)

    def validated_for(self, job: Job, progress: Progress) -> "LinkedCandidate":
        return self.validated(job, self.family, self.tunings, progress)

    @property
    def settings(self) -> Settings:
        if self.curve is None:
            return self.job.resolved
        return self.job.resolved.model_copy(update={"criterion": None, "cv": None})

    def fit_all_rows(self, progress: Progress) -> LinkedFit:
        job = self.job
        settings = job.resolved
        if self.curve is not None:
            settings = at_fixed_k(settings, self.curve.best_k)
        task = Task(sample=job.sample, settings=settings, budget=job.budget)
        pilot = self.tunings[-1].pilot
        stopped = _scored(task, self.family, pilot, job, progress.part(0, K_CHOSEN_PROGRESS))
        stopped.deviance = self.curve
        finishing = progress.part(K_CHOSEN_PROGRESS, 1, "finishing")
        return LinkedFit.with_family(self.family, stopped, job.sample, finishing)


def _stops_by_deviance(asked: Settings) -> bool:
    """Any criterion that the user names is applied to the working response instead."""
    return asked.criterion is None


def _likely_k(resolved: Settings) -> int:
    least = resolved.min_iterations or 1
    return min(OVERSMOOTHING * least, resolved.max_iterations or least)


def _ks(resolved: Settings) -> Ints:
    least = resolved.min_iterations or 1
    most = min(2 * _likely_k(resolved), resolved.max_iterations or least)
    return np.unique(np.rint(np.linspace(least, most, MOST_KS)).astype(np.int64))


def _scored(
    task: Task, family: LinkedFamily, pilot: CompositePilot, job: Job, progress: Progress
) -> StoppedFit:
    """Takes steps of Fisher scoring from the sketch's fit, and gives the last."""
    sample = task.sample
    penalty = _likely_k(job.resolved) * pilot.penalty
    fit = sketched_fit(family, pilot, sample, job.asked.seed)

    def step_from(fit: Floats, task: Task, progress: Progress) -> StoppedFit:
        working = family.working(sample, fit)
        # Solvers take weights of mean 1, so the penalty is divided by the same factor.
        mean_weight = float(working.weights.mean())
        smoothed = replace(sample, y=working.response, weights=working.weights / mean_weight)
        scaled = replace(pilot, penalty=penalty / mean_weight)
        return iterate(scaled, replace(task, sample=smoothed), job.asked.max_df, progress)

    for _ in range(MOST_BRIEF_STEPS):
        stopped = step_from(fit, replace(task, brief=True), progress.part(0, 0))
        _, fitted = stopped.beta_and_fitted(SILENT)
        step = fitted - fit
        fit = fit + np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        if _has_settled(stopped.smoothed, fitted, step):
            break
    return stopped if task.brief else step_from(fit, task, progress)


def _has_settled(smoothed: Sample, fitted: Floats, step: Floats) -> bool:
    """A step takes the mean to be straight along the link. That leaves out about step^2 / 2."""
    weights = smoothed.weights
    left_out = np.sqrt(np.average((step**2 / 2) ** 2, weights=weights))
    noise = np.sqrt(np.average((smoothed.y - fitted) ** 2, weights=weights))
    # Under a long tail the noise is huge, and must not excuse one row's leap.
    longest = np.abs(step * np.sqrt(np.minimum(weights, 1))).max()
    return bool(left_out <= NEGLIGIBLE_CURVATURE * noise and longest <= LONGEST_STEP)


def _deviances(
    family: LinkedFamily, stopped: StoppedFit, rows: Sample, test: Sample, ks: Ints
) -> Floats:
    """The test rows' weighted total for each k. `rows` are those that were fitted."""
    spectrum = stopped.spectrum
    coefficients = spectrum.transform @ (gains(spectrum.eigenvalues, ks) * spectrum.coordinates).T
    fits = spectrum.fits(test.x, coefficients) + stopped.monotone.values(test.x)[:, None]
    constant = family.constant_fit(rows)
    return np.array([family.deviances_at(test, fit, constant).sum() for fit in fits.T])
