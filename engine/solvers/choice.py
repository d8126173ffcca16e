"""Chooses between the exact and the low-rank solver, and grows the rank until it suffices."""

from collections.abc import Callable
from math import ceil, log

from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.pilots.kernel import KernelPilot
from engine.pilots.spline import SplinePilot
from engine.solvers.cost import FIRST_RANK, TRIAL_RANK, Shape, must_be_exact
from engine.solvers.dense_kernel import dense_kernel
from engine.solvers.dense_spline import dense_spline
from engine.solvers.low_rank_kernel import low_rank_kernel
from engine.solvers.low_rank_spline import low_rank_spline
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, RankRequest, Spectrum

LOST_DF_SHARE = 0.05
GROWTH = 3
GAIN_PER_ROUND = 20  # how far one round of growth typically cuts the loss
MOST_ROUNDS = 10
# Aim under the allowed loss: k moves as the rank grows, and another round costs more.
AIM = 0.7


def decompose(
    pilot: Pilot,
    sample: Sample,
    settings: Settings,
    budget: Budget,
    likely_k: Callable[[Spectrum], int],
    progress: Progress,
) -> Spectrum:
    if must_be_exact(settings, sample.rows):
        return _dense(pilot, sample)
    if settings.rank is not None:
        return at_rank(pilot, sample, settings.rank, settings.seed, progress)
    shape = Shape.of(sample.rows, sample.features)
    limit = shape.affordable_rank(settings, budget)
    for_exact = shape.automatic_budget(settings, budget) if settings.smoother == "auto" else budget
    exact_is_open = settings.solver == "auto" and shape.cost(None).within(for_exact)
    if exact_is_open:
        # Past this rank, the rounds so far cost about as much as the exact solve.
        limit = min(limit, int(0.4 * sample.rows))
    # With several dimensions the first rank seldom suffices, and on few rows the next is cheap.
    skip_first = shape.dimensions > 3 and sample.rows <= 5000
    request, done = RankRequest(min(FIRST_RANK * GROWTH**skip_first, limit), settings.seed), 0.0
    rounds_left = min(shape.dimensions - 1, 3)
    for _ in range(MOST_ROUNDS):
        share = _share_of_remaining_work(shape, request.most, limit, rounds_left)
        stretch = progress.part(done, done + share * (1 - done))
        done += share * (1 - done)
        spectrum = _low_rank(pilot, sample, request, stretch)
        k = likely_k(spectrum)
        if rank_suffices(spectrum, k):
            return spectrum
        if spectrum.rank >= limit or (exact_is_open and _beyond_low_rank(spectrum, k, limit)):
            break
        request = _next_request(request, spectrum, k, limit)
        shortfall = spectrum.lost_df(k) / (LOST_DF_SHARE * spectrum.df(k))
        rounds_left = ceil(log(shortfall, GAIN_PER_ROUND))
    return _dense(pilot, sample) if exact_is_open else spectrum


def _share_of_remaining_work(shape: Shape, rank: int, limit: int, rounds_left: int) -> float:
    """For progress only. The count of rounds is a guess, so some is always held back."""
    ranks = {min(rank * GROWTH**later, limit) for later in range(max(rounds_left, 1))}
    return 0.85 * shape.cost(rank).seconds / sum(shape.cost(each).seconds for each in ranks)


def rank_suffices(spectrum: Spectrum, k: int) -> bool:
    df, lost = spectrum.df(k), spectrum.lost_df(k)
    clear_of_rank = spectrum.pilot.landmarks_per_df * df <= (spectrum.rank or 0) and lost <= df
    return spectrum.rank is None or lost <= LOST_DF_SHARE * df or clear_of_rank


def _next_request(last: RankRequest, spectrum: LowRankSpectrum, k: int, limit: int) -> RankRequest:
    df = spectrum.df(k)
    enough = AIM * LOST_DF_SHARE * df / k
    if last.enough_trace and spectrum.rank < last.most:
        enough = min(enough, AIM * last.enough_trace)  # the pool was too hopeful
    ample = max(spectrum.pilot.landmarks_per_df * df / AIM, 1.5 * spectrum.rank)
    most = max(int(min(GROWTH * spectrum.rank, ample)), FIRST_RANK)
    return RankRequest(limit if most > 0.7 * limit else most, last.seed, enough, spectrum)


def _beyond_low_rank(spectrum: LowRankSpectrum, k: int, limit: int) -> bool:
    return GROWTH * spectrum.rank > limit and spectrum.lost_df(k) > 5 * spectrum.df(k)


def at_rank(
    pilot: Pilot, sample: Sample, rank: int | None, seed: int, progress: Progress
) -> Spectrum:
    """One decomposition at a known rank, or an exact one."""
    if rank is None:
        return _dense(pilot, sample)
    # A cheap first try finds the outlying rows, which the real one then takes care of.
    trial = _low_rank(pilot, sample, RankRequest(min(TRIAL_RANK, rank), seed), SILENT)
    return _low_rank(pilot, sample, RankRequest(rank, seed, previous=trial), progress)


def _dense(pilot: Pilot, sample: Sample) -> ExactSpectrum:
    if isinstance(pilot, KernelPilot):
        return dense_kernel(pilot, sample)
    assert isinstance(pilot, SplinePilot)
    return dense_spline(pilot, sample)


def _low_rank(
    pilot: Pilot, sample: Sample, request: RankRequest, progress: Progress
) -> LowRankSpectrum:
    if isinstance(pilot, KernelPilot):
        return low_rank_kernel(pilot, sample, request, progress)
    assert isinstance(pilot, SplinePilot)
    return low_rank_spline(pilot, sample, request, progress)
