"""What each of the engine's rules earns: it is switched off, beside the effect of the seed.

    python -m benchmarks.rules --arena FOLDER [WORD...]

Each WORD selects the rules whose names contain it. Every figure is a ratio to the engine as it is,
so above 1 the rule earns something. Time is the processor's, with one thread for each fit.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.measuring import heading, interval_score, row
from benchmarks.rule_cases import fitted, suites
from benchmarks.rule_switches import RULES
from tests.support.data import rms

SEEDS = (0, 1, 2)


class Result(NamedTuple):
    error: float
    interval_score: float
    seconds: float
    covered: float


@cache
def _case(folder, suite, name):
    return suites(folder)[suite][name]()


def measure(folder, rule, seed, place):
    case = _case(folder, *place)
    with ExitStack() as stack:
        for target, value in RULES[rule].off.items() if rule else ():
            stack.enter_context(patch(f"engine.{target}", value))
        started = time.process_time()
        model = fitted(case, seed)
        seconds = time.process_time() - started
    found, truth = model.predict(case.x[case.is_test], interval="prediction"), case.y[case.is_test]
    return Result(
        error=rms(found.values - truth),
        interval_score=interval_score(found.lower, found.upper, truth) or 1.0,
        seconds=seconds,
        covered=np.mean((found.lower <= truth) & (truth <= found.upper)),
    )


def report(title, names, changed, usual):
    errors, scores, seconds = (changed[:, :-1] / usual[:, :-1]).T
    is_arena = np.array([name.startswith("arena/") for name in names])
    row(
        title,
        *(
            f"{geometric_mean(errors[part]):.3f}" if part.any() else ""
            for part in (is_arena, ~is_arena)
        ),
        f"{errors.max():.2f} ({names[errors.argmax()]})",
        f"{np.mean(changed[:, -1] - usual[:, -1]):+.1%}",
        f"{geometric_mean(scores):.3f}",
        f"{geometric_mean(seconds):.2f}",
    )


def compare(pool, folder, suite_names, rules):
    places = [(suite, name) for suite in suite_names for name in suites(folder)[suite]]
    names = [name for _, name in places]

    def run(rule, seed):
        return np.array(list(pool.map(partial(measure, folder, rule, seed), places)))

    first, *others = SEEDS
    usual = run(None, first)
    print(f"\n{len(places)} tables ({', '.join(suite_names)}), {usual[:, -1].mean():.1%} covered")
    heading("Change", "TabArena", "Others", "Worst", "Covered", "Interval score", "Time")
    for seed in others:
        report(f"The seed {seed}", names, run(None, seed), usual)
    for rule in rules:
        report(f"Without {rule}", names, run(rule, first), usual)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--arena", type=Path, metavar="FOLDER", required=True)
    arguments = parser.parse_args()
    asked = [name for name in RULES if any(word in name for word in arguments.words or [""])]
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for suite_names in dict.fromkeys(RULES[name].suites for name in asked):
            own = [name for name in asked if RULES[name].suites == suite_names]
            compare(pool, arguments.arena, suite_names, own)
