"""From a pilot to its spectrum and its k."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from engine.errors import SettingsError
from engine.inputs.sample import Sample
from engine.inputs.settings import LOSSES, Criterion, CrossValidation
from engine.inputs.splits import Splits, splits_of
from engine.monotone import MonotonePart
from engine.numerics.arrays import Floats, Ints
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.solvers.choice import decompose_like, solver_for
from engine.solvers.cost import Shape, check_cost
from engine.solvers.solver import Solver, Task
from engine.solvers.spectrum import Spectrum
from engine.stopping.criteria import Score, in_sample_score
from engine.stopping.cross_validation import DecomposedSplits
from engine.stopping.search import Bounds, best_k, best_k_of_all, search_bounds

# A diverging component may grow this much before a fixed k is refused.
MOST_GROWTH = 1e12
# The share of the progress bar that comes before the search for k. Only an exhaustive search is
# slow enough to need much of the bar.
PROGRESS_BEFORE_SEARCH = 0.98
PROGRESS_BEFORE_EXHAUSTIVE_SEARCH = 0.1


@dataclass(frozen=True, kw_only=True)
class Problem(Task):
    """A task with its pilot, which is only ever handed to its solver."""

    pilot: Pilot
    retuned: Callable[[Sample], Pilot] | None = None  # for a training set, under cv.retune
    least_gain: float = 0.0  # the share of a held-out loss that a k must save over the first

    @property
    def solver(self) -> Solver[Pilot]:
        return solver_for(self.pilot)


class DevianceCurve(NamedTuple):
    """The mean deviance of held-out rows, at each k that was tried."""

    ks: Ints
    deviances: Floats

    @property
    def best_k(self) -> int:
        return int(self.ks[self.deviances.argmin()])


@dataclass
class StoppedFit:
    """A decomposed pilot, and the iteration k at which its bias reduction stops."""

    problem: Problem
    spectrum: Spectrum
    bounds: Bounds
    cv: CrossValidation | None = None
    k: int = 1
    choices: dict[Criterion, int] = field(default_factory=dict)  # of which k is the median
    splits: DecomposedSplits | None = field(default=None, repr=False)
    deviance: DevianceCurve | None = None  # if that chose k, in place of the settings' criteria
    # If it has curves, the spectrum's target is what they leave.
    monotone: MonotonePart = field(default_factory=MonotonePart)

    @cached_property
    def smoothed(self) -> Sample:
        """The rows, with the whole target on the scale that was smoothed."""
        sample = self.spectrum.sample
        if not self.monotone.curves:
            return sample
        return replace(sample, y=sample.y + self.monotone.values(sample.x))

    def beta_and_fitted(self, progress: Progress) -> tuple[Floats, Floats]:
        """beta_k, and the whole fit at the training rows."""
        beta, fitted = self.spectrum.beta_and_fitted(self.k, progress)
        return beta, fitted + self.monotone.values(self.spectrum.sample.x)

    def score(self, criterion: Criterion, progress: Progress = SILENT) -> Score:
        """The criterion as a function of k. The first held-out loss decomposes the splits."""
        if criterion != "rmse" and criterion != "mae" and criterion != "mape":
            return in_sample_score(self.spectrum, criterion)
        if self.splits is None:
            self.splits = self._hold_out(progress)
        return self.splits.score(criterion)

    def value(self, criterion: Criterion) -> float:
        """The criterion at the chosen k."""
        (value,) = self.score(criterion)(np.array([self.k]))
        return float(value)

    def rank_suffices(self, k: int) -> bool:
        """Whether iteration k loses few enough df to the solver's landmarks."""
        return self.problem.solver.rank_suffices(self.spectrum, k)

    def _hold_out(self, progress: Progress) -> DecomposedSplits:
        problem = self.problem
        sample = problem.sample
        settings = problem.settings
        spectrum = self.spectrum
        cv = self.cv
        assert cv is not None
        one_fit = settings.model_copy(update={"selection": None, "cv": cv})
        shape = Shape.of(sample.rows, sample.features, settings)
        one_solve = problem.solver.estimate(one_fit, shape, problem.budget, spectrum.rank or 0)
        check_cost(one_solve, one_fit, shape, problem.budget)

        def decompose_fold(train: Sample, part: Progress) -> Spectrum:
            retuned = problem.retuned(train) if cv.retune and problem.retuned else None
            task = Task(sample=train, settings=settings, budget=problem.budget)
            return decompose_like(spectrum, task, part, retuned=retuned)

        return DecomposedSplits.of(
            sample, splits_of(cv, sample, settings.seed), decompose_fold, progress
        )


def choose_k(problem: Problem, progress: Progress, *, expected_k: int | None = None) -> StoppedFit:
    """Decomposes the pilot, and chooses k.

    A solver that approximates S is only accurate up to some k, so it is told which k is likely.
    If cross-validation then chooses a k beyond its reach, all is done once more, with that k as
    `expected_k`.
    """
    settings = problem.settings
    cross_validates = settings.cross_validates
    splits = (
        Splits(settings.cv, problem.sample.rows).count if cross_validates and settings.cv else 0
    )
    is_exhaustive = settings.search == "exhaustive"
    scored = PROGRESS_BEFORE_EXHAUSTIVE_SEARCH if is_exhaustive else PROGRESS_BEFORE_SEARCH
    decomposed = scored / (1 + splits)

    likely_k = partial(_likely_k, problem, expected_k)
    decomposing = progress.part(0, decomposed, "decomposing")
    spectrum = problem.solver.decompose(problem.pilot, problem, likely_k, decomposing)
    bounds = search_bounds(spectrum, settings)
    stopped = StoppedFit(problem=problem, spectrum=spectrum, bounds=bounds, cv=settings.cv)

    stage = "cross-validating" if cross_validates else "searching"
    scoring_progress = progress.part(decomposed, scored, stage)
    scores = {name: stopped.score(name, scoring_progress) for name in settings.criteria}

    search_progress = progress.part(scored, 1, "searching")
    if settings.iterations is not None:
        stopped.k = _checked_fixed_k(spectrum, settings.iterations)
    else:
        stopped.choices = _best_ks(scores, bounds, search_progress, is_exhaustive=is_exhaustive)
        for name in stopped.choices.keys() & set(LOSSES):
            at_first, at_best = scores[name](np.array([bounds.low, stopped.choices[name]]))
            if problem.least_gain and at_best > (1 - problem.least_gain) * at_first:
                stopped.choices[name] = bounds.low
        stopped.k = int(np.median(list(stopped.choices.values())))

    is_first_try = expected_k is None
    if is_first_try and cross_validates and _needs_higher_rank(stopped, likely_k(spectrum)):
        return choose_k(problem, progress.part(1, 1), expected_k=stopped.k + 1)
    return stopped


def _likely_k(problem: Problem, expected_k: int | None, spectrum: Spectrum) -> int:
    """A cheap forecast of the k that will be chosen, in which GCV stands in for held-out losses."""
    settings = problem.settings
    if settings.iterations is not None:
        return settings.iterations
    least = expected_k or 1
    if settings.cross_validates and not problem.solver.grows_rank:
        return least  # an in-sample criterion says little of that k, and the plan allows for it
    trial = StoppedFit(problem, spectrum, search_bounds(spectrum, settings))
    stand_ins: set[Criterion] = {"gcv" if name in LOSSES else name for name in settings.criteria}
    return max(least, *(best_k(trial.score(name), trial.bounds) for name in stand_ins))


def _best_ks(
    scores: dict[Criterion, Score], bounds: Bounds, progress: Progress, *, is_exhaustive: bool
) -> dict[Criterion, int]:
    choices = {}
    for done, (criterion, score) in enumerate(scores.items()):
        part = progress.part(done / len(scores), (done + 1) / len(scores))
        if is_exhaustive:
            choices[criterion] = best_k_of_all(score, bounds, part)
        else:
            choices[criterion] = best_k(score, bounds)
    return choices


def _needs_higher_rank(stopped: StoppedFit, planned_k: int) -> bool:
    """Whether cross-validation chose a k beyond the one that the rank was grown for."""
    if stopped.bounds.limit == "solver":
        return stopped.k == stopped.bounds.high
    return (
        stopped.problem.settings.rank is None
        and stopped.problem.solver.grows_rank
        and stopped.rank_suffices(planned_k)
        and not stopped.rank_suffices(stopped.k)
    )


def _checked_fixed_k(spectrum: Spectrum, k: int) -> int:
    """The user's own k, unless the iteration has diverged by then."""
    if -spectrum.share(k).min() > MOST_GROWTH:
        raise SettingsError(
            f"This kernel is not positive definite, and by {k:,} iterations the fit has diverged. "
            "Lower or remove 'iterations', or use the gaussian kernel."
        )
    return k
