"""Chooses between the exact and the low-rank solver, and grows the rank until it suffices."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, log

import numpy as np

from engine.inputs.defaults import DEFAULT_MAX_ITERATIONS
from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics.arrays import sample_rows
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.pilots.basis import MatrixDesign
from engine.pilots.composite import CompositePilot
from engine.pilots.kernel import KernelPilot
from engine.pilots.spline import SplinePilot
from engine.solvers.composite import decompose_composite
from engine.solvers.composite_plan import CompositePlan
from engine.solvers.cost import FIRST_RANK, TRIAL_RANK, Shape, must_be_exact
from engine.solvers.dense_kernel import dense_kernel
from engine.solvers.dense_spline import dense_spline
from engine.solvers.lanczos import KrylovSpectrum
from engine.solvers.low_rank_kernel import low_rank_kernel
from engine.solvers.low_rank_spline import low_rank_spline
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, RankRequest, Spectrum
from engine.solvers.sweeps import sweeps_pay

LOST_DF_SHARE = 0.05
LOST_DF_PER_ROW = 0.02
# On so many rows, what is lost is a long tail of components that are each barely kept.
LOST_DF_SHARE_WITH_SWEEPS = 1 / 3
FORESIGHT_ROWS, FORESIGHT_RANK, K_GROWTH = 10_000, 500, 0.85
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
    *,
    brief: bool = False,
) -> Spectrum:
    if isinstance(pilot, CompositePilot):
        plan = CompositePlan.of(sample.rows, settings, budget, brief=brief)
        return decompose_composite(pilot, sample, plan, settings.seed, likely_k, progress)
    if must_be_exact(settings, sample.rows):
        return _dense(pilot, sample)
    if settings.rank is not None:
        return _at_rank(pilot, sample, settings.rank, settings.seed, progress)
    shape = Shape.of(sample.rows, sample.features, settings)
    limit = shape.affordable_rank(budget)
    exact_is_open = settings.solver == "auto" and shape.cost(None).within(budget)
    if exact_is_open:
        # Past this rank, the rounds so far cost about as much as the exact solve.
        limit = min(limit, int(0.4 * sample.rows))
    # With several dimensions the first rank seldom suffices, and on few rows the next is cheap.
    skip_first = shape.dimensions > 3 and sample.rows <= 5000
    request, done = RankRequest(min(FIRST_RANK * GROWTH**skip_first, limit), settings.seed), 0.0
    foresees = isinstance(pilot, KernelPilot) and request.most < limit
    if foresees and skip_first:
        request = _foreseen(request, pilot, sample, likely_k, limit)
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
        if foresees and spectrum.rank <= FIRST_RANK and sweeps_pay(sample.rows, request.most):
            request = _foreseen(request, pilot, sample, likely_k, limit)
        shortfall = spectrum.lost_df(k) / (_allowed_share(spectrum) * spectrum.df(k))
        rounds_left = ceil(log(shortfall, GAIN_PER_ROUND))
    return _dense(pilot, sample) if exact_is_open else spectrum


def _share_of_remaining_work(shape: Shape, rank: int, limit: int, rounds_left: int) -> float:
    """For progress only. The count of rounds is a guess, so some is always held back."""
    ranks = {min(rank * GROWTH**later, limit) for later in range(max(rounds_left, 1))}
    return 0.85 * shape.cost(rank).seconds / sum(shape.cost(each).seconds for each in ranks)


def rank_suffices(spectrum: Spectrum, k: int) -> bool:
    df, lost = spectrum.df(k), spectrum.lost_df(k)
    if isinstance(spectrum.pilot, CompositePilot):
        # Cells make up for what landmarks miss. Without them, it adds to the noise.
        return spectrum.algorithm != "landmarks" or lost <= LOST_DF_PER_ROW * spectrum.sample.rows
    clear_of_rank = spectrum.pilot.landmarks_per_df * df <= (spectrum.rank or 0) and lost <= df
    return spectrum.rank is None or lost <= _allowed_share(spectrum) * df or clear_of_rank


def _allowed_share(spectrum: Spectrum) -> float:
    return LOST_DF_SHARE_WITH_SWEEPS if spectrum.algorithm == "sweeps" else LOST_DF_SHARE


def _next_request(last: RankRequest, spectrum: LowRankSpectrum, k: int, limit: int) -> RankRequest:
    df = spectrum.df(k)
    enough = AIM * _allowed_share(spectrum) * df / k
    if last.enough_trace and spectrum.rank < last.most:
        enough = min(enough, AIM * last.enough_trace)  # the pool was too hopeful
    ample = max(spectrum.pilot.landmarks_per_df * df / AIM, 1.5 * spectrum.rank)
    most = max(int(min(GROWTH * spectrum.rank, ample)), FIRST_RANK)
    return RankRequest.after(spectrum, limit if most > 0.7 * limit else most, last.seed, enough)


def _foreseen(
    request: RankRequest,
    pilot: Pilot,
    sample: Sample,
    likely_k: Callable[[Spectrum], int],
    limit: int,
) -> RankRequest:
    """Saves a kernel a round over all rows: its eigenvalues hardly depend on their number, and
    k grows almost in proportion to it. So a subsample foretells the trace that may be lost."""
    part = sample.take(
        sample_rows(sample.rows, min(sample.rows // 5, FORESIGHT_ROWS), request.seed)
    )
    trial = _low_rank(
        pilot, part, RankRequest(min(part.rows // 4, FORESIGHT_RANK), request.seed), SILENT
    )
    k = min(int(likely_k(trial) * (sample.rows / part.rows) ** K_GROWTH), DEFAULT_MAX_ITERATIONS)
    if request.previous is None:
        design = trial.design(sample.x)
        assert isinstance(design, MatrixDesign)
        assert design.totals is not None
        request = replace(
            request,
            row_mass=sample.weights
            / np.maximum(design.totals * sample.rows / part.rows, sample.weights),
        )
    # A small table's trial has so low a rank that it finds only about half of the df.
    share = (
        LOST_DF_SHARE_WITH_SWEEPS if sweeps_pay(sample.rows, request.most) else 2.2 * LOST_DF_SHARE
    )
    return replace(
        request,
        most=min(GROWTH * FORESIGHT_RANK, limit),
        enough_trace=AIM * share * trial.df(k) / k,
    )


def _beyond_low_rank(spectrum: LowRankSpectrum, k: int, limit: int) -> bool:
    return GROWTH * spectrum.rank > limit and spectrum.lost_df(k) > 5 * spectrum.df(k)


def decompose_like(
    whole: Spectrum,
    pilot: Pilot,
    sample: Sample,
    settings: Settings,
    budget: Budget,
    progress: Progress,
) -> Spectrum:
    """A training set's spectrum, which serves each k that the whole sample's does."""
    if not isinstance(pilot, CompositePilot):
        return _at_rank(pilot, sample, whole.rank, settings.seed, progress)
    plan = CompositePlan.of(whole.sample.rows, settings, budget, brief=whole.algorithm != "eigen")
    if isinstance(whole, KrylovSpectrum):
        plan = replace(plan, steps=whole.steps, probes=1)
    return decompose_composite(pilot, sample, plan, settings.seed, None, progress)


def _at_rank(
    pilot: Pilot, sample: Sample, rank: int | None, seed: int, progress: Progress
) -> Spectrum:
    """One decomposition at a known rank, or an exact one."""
    if rank is None:
        return _dense(pilot, sample)
    # A cheap first try finds the outlying rows, which the real one then takes care of.
    trial = _low_rank(pilot, sample, RankRequest(min(TRIAL_RANK, rank), seed), SILENT)
    return _low_rank(pilot, sample, RankRequest.after(trial, rank, seed), progress)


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
