"""From a pilot to its spectrum and its k."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from engine.errors import SettingsError
from engine.inputs.sample import Sample
from engine.inputs.settings import LOSSES, Budget, Criterion, CrossValidation, Settings
from engine.inputs.splits import Splits, splits_of
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.solvers.choice import decompose, decompose_like, rank_suffices
from engine.solvers.cost import Shape, check_cost
from engine.solvers.spectrum import Spectrum
from engine.stopping.criteria import Score, in_sample_score
from engine.stopping.cross_validation import HeldOut
from engine.stopping.search import Bounds, best_k, best_k_of_all, search_bounds

# A diverging component may grow this much before a fixed k is refused.
MOST_GROWTH = 1e12


@dataclass(frozen=True)
class Problem:
    """A pilot on a sample, with the rules for solving it."""

    sample: Sample
    settings: Settings  # resolved, with a criterion
    budget: Budget
    pilot: Pilot
    retuned: Callable[[Sample], Pilot] | None = None  # for a training set, under cv.retune
    brief: bool = False  # it serves only to predict held-out rows


@dataclass
class StoppedFit:
    problem: Problem
    spectrum: Spectrum
    bounds: Bounds
    cv: CrossValidation | None = None
    k: int = 1
    choices: dict[Criterion, int] = field(default_factory=dict)  # of which k is the median
    held_out: HeldOut | None = field(default=None, repr=False)

    def score(self, criterion: Criterion, progress: Progress = SILENT) -> Score:
        if criterion != "rmse" and criterion != "mae" and criterion != "mape":
            return in_sample_score(self.spectrum, criterion)
        if self.held_out is None:
            self.held_out = self._hold_out(progress)
        return self.held_out.score(criterion)

    def value(self, criterion: Criterion) -> float:
        return float(self.score(criterion)(np.array([self.k]))[0])

    def _hold_out(self, progress: Progress) -> HeldOut:
        problem, spectrum = self.problem, self.spectrum
        sample, settings, cv = problem.sample, problem.settings, self.cv
        assert cv is not None
        one_fit = settings.model_copy(update={"selection": None, "cv": cv})
        shape = Shape.of(sample.rows, sample.features, settings)
        check_cost(one_fit, shape, problem.budget, spectrum.rank or 0)

        def decompose_fold(train: Sample, part: Progress) -> Spectrum:
            pilot = problem.retuned(train) if cv.retune and problem.retuned else spectrum.pilot
            return decompose_like(spectrum, pilot, train, settings, problem.budget, part)

        return HeldOut.of(sample, splits_of(cv, sample, settings.seed), decompose_fold, progress)


def choose_k(problem: Problem, progress: Progress, *, expected_k: int | None = None) -> StoppedFit:
    """Decomposes the pilot, and stops. The rank is grown to suffice for `expected_k` too."""
    settings = problem.settings
    held_out = settings.cross_validates
    splits = Splits(settings.cv, problem.sample.rows).count if held_out and settings.cv else 0
    searching = 0.1 if settings.search == "exhaustive" else 0.98
    decomposed = searching / (1 + splits)

    def likely_k(spectrum: Spectrum) -> int:
        if settings.iterations is not None:
            return settings.iterations
        if held_out and settings.smoother == "auto":
            return expected_k or 1  # an in-sample criterion says little of that k
        trial = StoppedFit(problem, spectrum, search_bounds(spectrum, settings))
        stand_ins: set[Criterion] = {
            "gcv" if each in LOSSES else each for each in settings.criteria
        }
        return max(
            *(best_k(trial.score(each), trial.bounds) for each in stand_ins), expected_k or 1
        )

    spectrum = decompose(
        problem.pilot,
        problem.sample,
        settings,
        problem.budget,
        likely_k,
        progress.part(0, decomposed, "decomposing"),
        brief=problem.brief,
    )
    stopped = StoppedFit(problem, spectrum, search_bounds(spectrum, settings), settings.cv)
    stage = "cross-validating" if held_out else "searching"
    scoring = progress.part(decomposed, searching, stage)
    scores = {criterion: stopped.score(criterion, scoring) for criterion in settings.criteria}
    search_progress = progress.part(searching, 1, "searching")
    if settings.iterations is not None:
        stopped.k = _checked_fixed_k(spectrum, settings.iterations)
    else:
        for done, (criterion, score) in enumerate(scores.items()):
            part = search_progress.part(done / len(scores), (done + 1) / len(scores))
            stopped.choices[criterion] = (
                best_k_of_all(score, stopped.bounds, part)
                if settings.search == "exhaustive"
                else best_k(score, stopped.bounds)
            )
        stopped.k = int(np.median(list(stopped.choices.values())))
    if expected_k is None and held_out and _needs_higher_rank(stopped, likely_k(spectrum)):
        return choose_k(problem, progress.part(1, 1), expected_k=stopped.k + 1)
    return stopped


def _needs_higher_rank(stopped: StoppedFit, planned_k: int) -> bool:
    """Whether cross-validation chose a k beyond the one that the rank was grown for."""
    if stopped.bounds.limit == "solver":
        return stopped.k == stopped.bounds.high
    return (
        stopped.problem.settings.rank is None
        and stopped.problem.settings.smoother != "auto"
        and rank_suffices(stopped.spectrum, planned_k)
        and not rank_suffices(stopped.spectrum, stopped.k)
    )


def _checked_fixed_k(spectrum: Spectrum, k: int) -> int:
    if -spectrum.share(k).min() > MOST_GROWTH:
        raise SettingsError(
            f"This kernel is not positive definite, and by {k:,} iterations the fit has diverged. "
            "Lower or remove 'iterations', or use the gaussian kernel."
        )
    return k
