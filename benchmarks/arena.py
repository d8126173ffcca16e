"""The default fit on six of TabArena's regression tables, beside the errors that it publishes.

docs/performance.md says where the tables come from, and how to write their files.
"""

import json
from functools import partial
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.measuring import heading, row, significant, timed
from tests.support.data import rms

PUBLISHED_PEERS = ("CatBoost", "CatBoost, tuned", "RealMLP, tuned", "AutoGluon", "TabPFN-3")
# The first is the default. The others show how far chance moves the error, and steady the times.
SEEDS = (0, 1, 2)


class Task(NamedTuple):
    published: tuple[float, ...]  # the RMSE of each of PUBLISHED_PEERS, on the same split
    categories: tuple[str, ...] = ()  # columns of numbers that TabArena takes as categories


TASKS = {
    "fish": Task((0.91691, 0.91084, 0.90148, 0.89531, 0.88867)),
    "insurance": Task((4089.3, 4099.4, 4071.2, 4028.4, 4084.9)),
    "airfoil": Task((1.4743, 1.1943, 1.0119, 0.89514, 0.86796), categories=("angle",)),
    "wine": Task((0.6114, 0.59515, 0.58408, 0.58022, 0.5814)),
    "houses": Task((0.21302, 0.21239, 0.20022, 0.2038, 0.18986)),
    "diamonds": Task((530.73, 529.64, 511.28, 513.9, 495.29)),
}


class Result(NamedTuple):
    rows: int  # that were trained on
    errors: list[float]  # for each seed
    covered: float  # by the 95% prediction intervals of the default seed
    seconds: float
    catboost_seconds: float


def measure(api, path, task):
    """Our fits and CatBoost's take turns, because a machine's speed drifts."""
    frame = pd.read_csv(path)
    is_test = frame.pop("test").to_numpy() == 1
    target = frame.columns[0]
    y = frame[target].to_numpy(float)
    truth = y[is_test]

    features = frame.drop(columns=target)
    categories = [*features.select_dtypes(exclude="number"), *task.categories]
    features = features.astype(dict.fromkeys(categories, "category"))
    types = json.dumps(dict.fromkeys(task.categories, "category"))
    dataset = api.upload(frame[~is_test].to_csv(index=False), types=types)
    test_file = {"file": features[is_test].to_csv(index=False).encode()}

    answers, seconds, catboost_seconds = [], [], []
    for seed in SEEDS:
        took, model = timed(partial(api.fit, dataset, target, seed=seed, missing="learn"))
        seconds.append(took)
        route = f"/models/{model['id']}/predict?interval=prediction"
        answers.append(api.ok("POST", route, files=test_file))
        took, _ = timed(lambda: peers.catboost(features[~is_test], y[~is_test]))
        catboost_seconds.append(took)
    default, *_ = answers
    return Result(
        rows=int((~is_test).sum()),
        errors=[rms(answer["predictions"] - truth) for answer in answers],
        covered=float(np.mean((default["lower"] <= truth) & (truth <= default["upper"]))),
        seconds=median(seconds),
        catboost_seconds=median(catboost_seconds),
    )


def compare(api, folder):
    api.fit(api.example(), "O3")  # the worker is then ready, as it is on a running service
    results = {name: measure(api, folder / f"{name}.csv.gz", task) for name, task in TASKS.items()}
    _print_errors(results)
    _print_times(results)


def _print_errors(results):
    """Each error over that of the first published peer."""
    _, *others = PUBLISHED_PEERS
    heading("Table", "Training rows", "Our RMSE", "auto", *others, "Other seeds", "Covered")
    table = []
    for name, result in results.items():
        catboost, *published = TASKS[name].published
        ours, *other_seeds = result.errors
        table.append(np.array([ours, *published, *other_seeds]) / catboost)
        cells = _ratio_cells(table[-1])
        row(name, f"{result.rows:,}", significant(ours), *cells, f"{result.covered:.1%}")
    for name, average in (("Geometric mean", geometric_mean), ("Median", median)):
        row(name, "", "", *_ratio_cells(map(average, np.transpose(table))), "")


def _ratio_cells(ratios):
    """The other seeds share the last cell."""
    cells = [f"{ratio:.3f}" for ratio in ratios]
    methods = len(PUBLISHED_PEERS)
    return [*cells[:methods], ", ".join(cells[methods:])]


def _print_times(results):
    heading("Table", "auto, seconds", "CatBoost, seconds", "Ratio")
    ratios = []
    for name, result in results.items():
        ratios.append(result.seconds / result.catboost_seconds)
        row(name, f"{result.seconds:.1f}", f"{result.catboost_seconds:.1f}", f"{ratios[-1]:.1f}")
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}; median {median(ratios):.2f}")
