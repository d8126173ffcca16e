"""Shows that a change to the engine changed no result.

    python -m benchmarks.same_results FILE [NAME...]

If FILE does not exist, the results of a spread of fits are recorded in it. If it does, the same
fits are made again and compared with it, bit for bit. Record on the machine that compares, since
the last bits differ between processors. Each NAME selects the fits whose names contain it.
"""

import dataclasses
import sys
import time
from pathlib import Path

import numpy as np

import engine
from engine import Feature
from engine.service_api import Background, Explainer, effects, from_arrays, to_arrays
from tests.support.data import example, friedman, wendelberger
from tests.support.fits import fit

DAY_2020 = 18262.0


def shop(rows, *, gaps=False):
    """(x, y, features) of a skewed target, with a date, a category and correlated numbers."""
    random = np.random.default_rng(1)
    day = np.sort(random.integers(0, 900, rows)).astype(float)
    city = random.integers(0, 5, rows)
    sizes = random.normal(size=(rows, 1)) + 0.4 * random.normal(size=(rows, 5))
    season = 0.3 * np.sin(2 * np.pi * day / 365.25) + 0.3 * (day % 7 > 4)
    noise = (0.1 + 0.05 * city) * random.normal(size=rows)
    y = np.exp(season + 0.2 * city + 0.5 * sizes[:, 0] + noise)
    x = np.column_stack([day, city, sizes])
    if gaps:
        x[:, 1:3][random.random((rows, 2)) < 0.1] = np.nan
    features = [Feature("day", origin=DAY_2020), Feature("city", 5), *"abcde"]
    return x, y, features


def bumpy(rows):
    """(x, y) with detail too fine for landmarks alone."""
    random = np.random.default_rng(2)
    x = random.random((rows, 2))
    return x, np.sin(60 * x[:, 0]) * np.sin(55 * x[:, 1]) + 0.1 * random.normal(size=rows)


def fits():
    """For each name, (x, y, settings and arguments)."""
    ozone = example("ozone")[:2]
    surface = wendelberger(300)[:2]
    x, y, features = shop(400)
    in_shop = {"features": features}
    gapped = shop(400, gaps=True)[0]
    learning = in_shop | {"missing": "learn"}
    weights = np.linspace(1, 4, 400)
    groups = np.arange(400) % 25
    wild = np.where(np.arange(300) == 7, 1e5, surface[1])
    copied = np.arange(500) % 250
    return {
        "kernel": (*ozone, {"df": 1.1}),
        "kernel, cross-validated": (*ozone, {"df": 1.2, "criterion": "rmse", "cv": {"folds": 5}}),
        "kernel, selected": (*ozone, {"df": 1.5, "selection": {}}),
        "kernel, total df": (*surface, {"df": 4, "df_scope": "total", "criterion": "aicc"}),
        "kernel, compact": (*surface, {"kernel": "epanechnikov"}),
        "kernel, gaps and log": (gapped, y, learning | {"df": 1.3, "target_scale": "log"}),
        "kernel, groups": (x, y, in_shop | {"df": 1.3, "groups": groups, "weights": weights}),
        "kernel, landmarks": (*friedman(4000)[:2], {"smoother": "kernel"}),
        "kernel, sweeps": (*friedman(120_000)[:2], {"smoother": "kernel"}),
        "thin plate": (*surface, {"smoother": "thin_plate", "df": 1.1, "search": "exhaustive"}),
        "thin plate, landmarks": (*wendelberger(5000)[:2], {"smoother": "thin_plate"}),
        "duchon, time": (x, y, in_shop | {"smoother": "duchon", "time": x[:, 0]}),
        "matern, cyclic": (*surface, {"smoother": "matern", "cyclic": {"x1": 1.0}}),
        "auto": (*ozone, {}),
        "auto, weights": (x, y, in_shop | {"weights": weights}),
        "auto, gaps": (gapped, y, learning),
        "auto, groups": (x, y, in_shop | {"groups": groups}),
        "auto, time": (x, y, in_shop | {"time": x[:, 0]}),
        "auto, time is no feature": (x[:, 1:], y, {"features": features[1:], "time": x[:, 0]}),
        "auto, square root": (x, np.floor(y), in_shop | {"target_scale": "sqrt"}),
        "auto, identity": (x, y, in_shop | {"target_scale": "identity", "max_df": 12}),
        "auto, 0 or 1": (ozone[0], (ozone[1] > 10) * 1.0, {}),
        "auto, wild target": (surface[0], wild, {}),
        "auto, copies": (surface[0][copied], surface[1][copied], {}),
        "auto, selected": (*friedman(200, features=6)[:2], {"selection": {}}),
        "auto, cross-validated": (*surface, {"criterion": "mae", "cv": {"folds": 3}}),
        "auto, cholesky": (*shop(1800)[:2], in_shop),
        "auto, cells": (*bumpy(7000), {}),
        "auto, landmarks": (*wendelberger(20_000)[:2], {}),
    }


def results(x, y, settings):
    """All that a user can get from one fit, as arrays by name."""
    model = fit(x, y, **settings)
    inside = x[:: len(x) // 40]
    is_number = [not feature.levels for feature in model.offered]
    beyond = np.where(is_number, 1.3 * inside[:10], inside[:10])
    rows = np.vstack([inside, beyond])
    found = {
        "summary": model.summary.model_dump_json(),
        "path": model.path.model_dump_json(),
        "beta": model.beta,
        "fitted": model.fitted,
    }
    stored = to_arrays(model.predictor)
    found |= {f"stored {name}": array for name, array in stored.items()}
    for interval in ("confidence", "prediction"):
        found |= fields(interval, model.predict(rows, interval=interval, slopes=True))
    reloaded = from_arrays(stored)
    used = rows[:, model.columns]
    found |= fields("reloaded", reloaded.predict(used, interval="prediction"))
    found |= fields("one row", reloaded.predict(used[:1]))
    if len(x) <= 2000:  # explanations take the same path on larger tables, only for longer
        for position, effect in enumerate(effects(reloaded)):
            found |= fields(f"effect {position}", effect)
        found["contributions"] = Explainer(Background(reloaded)).contributions(used[:3])
    return model, {name: np.asarray(value) for name, value in found.items()}


def fields(name, value):
    """The leaves of nested dataclasses and dicts, by their paths."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if not isinstance(value, dict):
        return {} if value is None else {name: value}
    found = {}
    for key, member in value.items():
        found |= fields(f"{name} {key}", member)
    return found


def difference(before, after):
    """In words, or None where there is none."""
    if before is None or after is None:
        return "is new" if before is None else "is gone"
    if before.dtype.kind != "f":
        return None if np.array_equal(before, after) else "differs"
    if np.array_equal(before, after, equal_nan=True):
        return None
    if before.shape != after.shape:
        return f"had shape {before.shape}, and has {after.shape}"
    return f"differs by {np.nanmax(np.abs(after - before)) / np.nanmax(np.abs(before)):.1e}"


def main(path, *wanted):
    recorded = dict(np.load(path)) if path.exists() else None
    everything, changed = {}, 0
    for name, (x, y, settings) in fits().items():
        if wanted and not any(part in name for part in wanted):
            continue
        started = time.perf_counter()
        model, found = results(x, y, settings)
        print(f"{name}: {model.summary.algorithm}, {time.perf_counter() - started:.1f} s")
        found = {f"{name}: {part}": array for part, array in found.items()}
        everything |= found
        if recorded is not None:
            parts = sorted({*found, *(part for part in recorded if part.startswith(f"{name}: "))})
            changes = {part: difference(recorded.get(part), found.get(part)) for part in parts}
            changes = [f"  {part} {change}" for part, change in changes.items() if change]
            changed += bool(changes)
            print(*changes[:5], sep="\n", end="\n" if changes else "")
    if recorded is None:
        with path.open("wb") as file:
            np.savez(file, **everything)
        print(f"Recorded {len(everything)} arrays from {Path(engine.__file__).parent}.")
    elif changed:
        sys.exit(f"{changed} fits changed.")
    else:
        print(f"All {len(everything)} arrays are the same, from {Path(engine.__file__).parent}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
