"""Solves a named smoother's pilot: exactly, or at a rank that grows until it suffices.

The rank is the number of landmarks. What they miss of the pilot's trace, times k, bounds the df
that the fit loses. Each round solves at one rank, finds the likely k, and checks that bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, log
from typing import Generic, TypeVar

from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.solvers.cost import (
    FIRST_RANK,
    TRIAL_RANK,
    Shape,
    SolveEstimate,
    must_be_exact,
    named_estimate,
)
from engine.solvers.solver import LikelyK, Task
from engine.solvers.spectrum import LowRankSpectrum, RankRequest, Spectrum

# A rank suffices when at most this share of the df is lost. Less costs more landmarks.
LOST_DF_SHARE = 0.05
# Sweeps run on so many rows that what is lost is a long tail of components, each barely kept.
# Those hardly move the fit, so more may go.
LOST_DF_SHARE_WITH_SWEEPS = 1 / 3
# Aim at this share of the allowed loss: k moves as the rank grows, and another round costs more.
AIM = 0.7

# A round multiplies the rank by at most this. More saves rounds, and may overshoot the need.
RANK_GROWTH = 3
# A round asks for at least this multiple, so that it is worth its cost. Found by trial.
LEAST_RANK_GROWTH = 1.5
# A rank past this share of the limit goes straight to the limit, to save a last small round.
NEAR_LIMIT = 0.7
# A backstop. Growth normally reaches the limit in fewer rounds.
MOST_ROUNDS = 10
# Past this rank for each row, the rounds so far cost about as much as the exact solve.
BREAK_EVEN_RANK_PER_ROW = 0.4
# With more than this times the df lost, one last round is unlikely to help. Found by trial.
HOPELESS_LOSS = 5

# For progress only: how far one round of growth typically divides the loss.
GAIN_PER_ROUND = 20
# The rounds to expect at the start: one for each dimension after the first, up to this.
MOST_EXPECTED_ROUNDS = 3
# The count of rounds is a guess, so those expected get only this share of the remaining progress.
EXPECTED_ROUNDS_SHARE = 0.85


NamedPilot = TypeVar("NamedPilot", bound=Pilot)


@dataclass(frozen=True, kw_only=True)
class GrowingRankSolver(Generic[NamedPilot]):
    """The solver of any pilot that has an exact decomposition, and one by landmarks."""

    dense: Callable[[NamedPilot, Sample], Spectrum]
    low_rank: Callable[[NamedPilot, Sample, RankRequest, Progress], LowRankSpectrum]
    grows_rank: bool = True

    def decompose(
        self, pilot: NamedPilot, task: Task, likely_k: LikelyK, progress: Progress
    ) -> Spectrum:
        if must_be_exact(task.settings, task.sample.rows):
            return self.dense(pilot, task.sample)
        if task.settings.rank is not None:
            return self._at_rank(pilot, task, task.settings.rank, progress)
        return self._at_sufficient_rank(pilot, task, likely_k, progress)

    def decompose_like(
        self, whole: Spectrum, pilot: NamedPilot, task: Task, progress: Progress
    ) -> Spectrum:
        if whole.rank is None:
            return self.dense(pilot, task.sample)
        return self._at_rank(pilot, task, whole.rank, progress)

    def rank_suffices(self, spectrum: Spectrum, k: int) -> bool:
        df = spectrum.df(k)
        lost = spectrum.lost_df(k)
        if spectrum.rank is None or lost <= _allowed_share(spectrum) * df:
            return True
        # With the rank far above the df, a spline loses only a tail that hardly moves the fit.
        return spectrum.pilot.landmarks_per_df * df <= spectrum.rank and lost <= df

    def estimate(
        self, settings: Settings, shape: Shape, budget: Budget, rank: int | None
    ) -> SolveEstimate:
        return named_estimate(settings, shape, budget, rank)

    def _at_rank(self, pilot: NamedPilot, task: Task, rank: int, progress: Progress) -> Spectrum:
        # A cheap first try finds the outlying rows, which the real one then takes care of.
        seed = task.settings.seed
        first_try = RankRequest(most=min(TRIAL_RANK, rank), seed=seed)
        trial = self.low_rank(pilot, task.sample, first_try, SILENT)
        request = RankRequest(most=rank, seed=seed, previous=trial)
        return self.low_rank(pilot, task.sample, request, progress)

    def _at_sufficient_rank(
        self,
        pilot: NamedPilot,
        task: Task,
        likely_k: LikelyK,
        progress: Progress,
    ) -> Spectrum:
        """Grows the rank. If none suffices, solves exactly if that is allowed and affordable."""
        sample = task.sample
        settings = task.settings
        budget = task.budget
        shape = Shape.of(sample.rows, sample.features, settings)
        limit = shape.affordable_rank(budget)
        exact_is_open = settings.solver == "auto" and shape.cost(None).within(budget)
        if exact_is_open:
            limit = min(limit, int(BREAK_EVEN_RANK_PER_ROW * sample.rows))

        request = RankRequest(most=min(FIRST_RANK, limit), seed=settings.seed)
        done = 0.0
        rounds_left = min(shape.dimensions - 1, MOST_EXPECTED_ROUNDS)
        for _ in range(MOST_ROUNDS):
            share = _share_of_remaining_work(
                shape, request.most, limit=limit, rounds_left=rounds_left
            )
            stretch = progress.part(done, done + share * (1 - done))
            done += share * (1 - done)

            spectrum = self.low_rank(pilot, sample, request, stretch)
            k = likely_k(spectrum)
            if self.rank_suffices(spectrum, k):
                return spectrum
            if spectrum.rank >= limit or (exact_is_open and _beyond_low_rank(spectrum, k, limit)):
                break

            request = _next_request(request, spectrum, k=k, limit=limit)
            lost_over_allowed = spectrum.lost_df(k) / (_allowed_share(spectrum) * spectrum.df(k))
            rounds_left = ceil(log(lost_over_allowed, GAIN_PER_ROUND))
        return self.dense(pilot, sample) if exact_is_open else spectrum


def _share_of_remaining_work(shape: Shape, rank: int, *, limit: int, rounds_left: int) -> float:
    """The share of the remaining progress to give to a round at this rank."""
    ranks = {min(rank * RANK_GROWTH**later, limit) for later in range(max(rounds_left, 1))}
    remaining_seconds = sum(shape.cost(expected).seconds for expected in ranks)
    return EXPECTED_ROUNDS_SHARE * shape.cost(rank).seconds / remaining_seconds


def _allowed_share(spectrum: Spectrum) -> float:
    return LOST_DF_SHARE_WITH_SWEEPS if spectrum.algorithm == "sweeps" else LOST_DF_SHARE


def _next_request(
    last: RankRequest, spectrum: LowRankSpectrum, *, k: int, limit: int
) -> RankRequest:
    """What to ask of the next round, given that `last` gave a `spectrum` that does not suffice."""
    df = spectrum.df(k)
    enough_trace = AIM * _allowed_share(spectrum) * df / k
    if last.enough_trace and spectrum.rank < last.most:
        # The last round stopped early, on an estimate of the lost trace that proved too low.
        enough_trace = min(enough_trace, AIM * last.enough_trace)
    ample_rank = max(spectrum.pilot.landmarks_per_df * df / AIM, LEAST_RANK_GROWTH * spectrum.rank)
    most = max(int(min(RANK_GROWTH * spectrum.rank, ample_rank)), FIRST_RANK)
    if most > NEAR_LIMIT * limit:
        most = limit
    return RankRequest(most=most, seed=last.seed, enough_trace=enough_trace, previous=spectrum)


def _beyond_low_rank(spectrum: LowRankSpectrum, k: int, limit: int) -> bool:
    """Whether the limit is less than a full round away, and the loss is still far too high."""
    near_limit = RANK_GROWTH * spectrum.rank > limit
    return near_limit and spectrum.lost_df(k) > HOPELESS_LOSS * spectrum.df(k)
