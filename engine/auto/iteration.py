"""Iterates a tuned pilot on a target, or on a working response."""

from dataclasses import replace

import numpy as np

from engine.auto.monotone_fit import fit_curves
from engine.inputs.settings import Settings
from engine.monotone import MonotonePart
from engine.numerics.progress import Progress
from engine.pilots.bandwidths import decreasing_root
from engine.pilots.composite import CompositePilot
from engine.solvers.solver import Task
from engine.solvers.spectrum import Spectrum, shares
from engine.stopping.stopped_fit import Problem, StoppedFit, choose_k

# A fit that passes `max_df` is solved again with a higher penalty. This bounds the solves.
MOST_SOLVES = 5
# The new penalty aims at this share of `max_df`. The df are often estimates, and aiming at the
# limit itself would often cost another solve.
AIMED_SHARE_OF_MAX_DF = 0.8
# An eigenvalue of exactly 1 would not shrink under any penalty.
LARGEST_EIGENVALUE = 1 - 1e-12
# The pilot is too smooth by about the k that will make up for it. Where k is yet to be chosen, the
# curves take that to be this.
USUAL_PENALTY_OVER_NOISE = 2


def iterate(
    pilot: CompositePilot,
    task: Task,
    max_df: float | None,
    progress: Progress,
    *,
    least_gain: float = 0.0,
) -> StoppedFit:
    """Decomposes the pilot and chooses k. `max_df` is the user's own limit, if there is one.

    `least_gain` is as in `Problem`. Features with a fixed direction get their curves first, and
    the pilot smooths what those leave.
    """
    monotone = MonotonePart()
    if signs := _signs(task):
        noise = pilot.penalty / (task.settings.iterations or USUAL_PENALTY_OVER_NOISE)
        monotone = fit_curves(pilot, task.sample, signs, noise=noise)
        pilot = pilot.blind_to(list(signs))
        rest = replace(task.sample, y=task.sample.y - monotone.values(task.sample.x))
        task = replace(task, sample=rest)

    for attempt in range(MOST_SOLVES):
        # Progress cannot go back, so it stands still during any further solve.
        solving = progress.part(1, 1) if attempt else progress
        stopped = choose_k(Problem(pilot=pilot, least_gain=least_gain, **vars(task)), solving)
        if max_df is None or stopped.spectrum.df(stopped.k) <= max_df:
            break
        factor = _penalty_factor(stopped.spectrum, stopped.k, AIMED_SHARE_OF_MAX_DF * max_df)
        pilot = replace(pilot, penalty=factor * pilot.penalty)
    stopped.monotone = monotone
    return stopped


def at_fixed_k(settings: Settings, k: int) -> Settings:
    """Resolved settings that make no search, and so hold no rows out."""
    return settings.model_copy(update={"iterations": k, "criterion": "aicc", "cv": None})


def _signs(task: Task) -> dict[int, float]:
    """For each column whose direction is fixed, 1 if it is increasing and -1 if not."""
    directions = task.settings.monotone or {}
    return {
        column: 1.0 if directions[feature.name] == "increasing" else -1.0
        for column, feature in enumerate(task.sample.features)
        if feature.name in directions
    }


def _penalty_factor(spectrum: Spectrum, k: int, df: float) -> float:
    """What the penalty must be multiplied by, for iteration k to have so many df."""
    eigenvalues, counts = spectrum.distribution()
    eigenvalues = np.minimum(eigenvalues, LARGEST_EIGENVALUE)

    def excess_df(log_factor: float) -> float:
        # An eigenvalue l = e / (e + penalty) becomes l / (l + factor (1 - l)).
        shrunk = eigenvalues / (eigenvalues + np.exp(log_factor) * (1 - eigenvalues))
        (kept,) = shares(shrunk, np.array([k]))
        return float(kept @ counts) - df

    return float(np.exp(decreasing_root(excess_df, 0.0)))
