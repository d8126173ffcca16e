"""Prediction speed beside the last release's, with and without AVX-512.

Run as a script, this file measures whichever `engine` is first on the path.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import engine

ROWS = 20_000
# The two releases take turns, because a machine's speed drifts.
TURNS = 7


def rates(folder):
    """Rows a second: plain, with intervals, and from a kernel of rank 1,000; the model's MB."""

    def rate(model, rows, **options):
        model.predict(rows[:10], **options)
        times = []
        for _ in range(3):
            started = time.perf_counter()
            model.predict(rows, **options)
            times.append(time.perf_counter() - started)
        return len(rows) / np.median(times)

    def fitted(name, *arguments, **options):
        path = folder / f"{name}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps(engine.fit(*arguments, **options).predictor))
        return pickle.loads(path.read_bytes()), path.stat().st_size / 1e6

    with np.load(folder.parent / "table.npz") as table:
        x, y, new, levels = (table[name] for name in ("x", "y", "new", "levels"))
    features = [engine.Feature(f"x{at}", int(count)) for at, count in enumerate(levels)]
    model, size = fitted("auto", x, y, features=features)
    points = np.random.default_rng(0).random((10 * ROWS, 5))
    kernel, _ = fitted(
        "kernel", points[:ROWS], points[:ROWS, 0], engine.Settings(smoother="kernel", rank=1000)
    )
    new = np.resize(new, (ROWS, x.shape[1]))
    return rate(model, new), rate(model, new, interval="prediction"), rate(kernel, points), size


def against_the_release():
    from benchmarks.fitting import data
    from benchmarks.measuring import heading, row
    from benchmarks.tables import for_engine
    from tests.support.data import ROOT
    from tests.support.releases import COMMITS, LAST_RELEASE, check_out

    frame, y, new, _ = data("Ecdat/Computers", 0)
    x, features = for_engine(frame)
    heading(
        "Code", "AVX-512", "Computers", "With intervals", "Kernel, rank 1,000", "Computers model"
    )
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        np.savez(
            scratch / "table.npz",
            x=x,
            y=y,
            new=for_engine(new)[0],
            levels=[f.levels for f in features],
        )
        check_out(COMMITS[LAST_RELEASE], scratch / "source")
        sources = {"Last release": scratch / "source", "Today": ROOT}
        for avx_512, disabled in (("on", ""), ("off", "X86_V4")):
            turns = [
                [rates_of(source, scratch / code, disabled) for code, source in sources.items()]
                for _ in range(TURNS)
            ]
            medians = np.median(turns, axis=0)
            for code, (*speeds, size) in zip(sources, medians, strict=True):
                shown = (f"{round(each, -2):,.0f}" for each in speeds)
                row(code, avx_512, *shown, f"{size:.1f} MB")
            *gains, _ = medians[1] / medians[0]
            row("Ratio", avx_512, *(f"{gain:.2f}" for gain in gains), "")


def rates_of(source, folder, disabled_features):
    """Runs `rates` on the engine in `source`. Its models are kept in `folder`."""
    folder.mkdir(exist_ok=True)
    env = os.environ | {"PYTHONPATH": str(source), "NPY_DISABLE_CPU_FEATURES": disabled_features}
    return json.loads(subprocess.check_output([sys.executable, "-P", __file__, folder], env=env))


if __name__ == "__main__":
    print(json.dumps(rates(Path(sys.argv[1]))))
