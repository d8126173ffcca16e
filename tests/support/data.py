"""Example tables, R's results on them, and simulated surfaces."""

import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
CASES = json.loads((ROOT / "tests/reference/cases.json").read_text())
OZONE_TEST_ROWS = np.loadtxt(ROOT / "tests/reference/ozone-test-rows.csv", delimiter=",", dtype=int)
OZONE_ROW = dict(vh=5710, wind=4, humidity=28, temp=40, ibh=2693, dpg=-25, ibt=87, vis=250)  # noqa: C408


def example(name):
    """(x, y, feature names) of an example table, whose first column is the target."""
    table = np.genfromtxt(EXAMPLES / f"{name}.csv", delimiter=",", names=True)
    target, *features = table.dtype.names
    return np.column_stack([table[name] for name in features]), table[target], features


def wendelberger_surface(points):
    x, y = 9 * points.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2 / 49 + (y + 1) ** 2 / 10))
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2 + (y - 7) ** 2))
    )


def friedman_surface(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def wendelberger(rows, seed=0):
    """(x, y, truth)"""
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    truth = wendelberger_surface(x)
    return x, truth + 0.12 * random.normal(size=rows), truth


def friedman(rows, seed=0, features=5):
    """(x, y, truth) of Friedman's first function. Features past the fifth are idle."""
    random = np.random.default_rng(seed)
    x = random.random((rows, features))
    truth = friedman_surface(x)
    return x, truth + random.normal(size=rows), truth


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
