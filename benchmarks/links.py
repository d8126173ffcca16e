"""What a link costs: the default fit beside a Gaussian fit of the same table."""

import numpy as np
from scipy.special import expit

import engine
from benchmarks.family_tables import DESIGNED_ON, HELD_OUT
from benchmarks.measuring import heading, isolated, memory_mb, row, timed
from benchmarks.tables import for_engine, load
from engine.service_api import compile_loops
from tests.support.data import friedman, wendelberger

PUBLIC = (
    "AER/PhDPublications",
    "AER/HMDA",
    "Ecdat/Tobacco",
    "modeldata/mlc_churn",
    "AER/NMES1988",
    "ISLR/Default",
)
SIMULATED = "Friedman-1 as yes/no"
SIMULATED_ROWS = 1_000_000


def table(name):
    if name in PUBLIC:
        frame, y = load(name, (DESIGNED_ON | HELD_OUT)[name].table)
        return *for_engine(frame), y
    x, _, truth = friedman(SIMULATED_ROWS)
    random = np.random.default_rng(0)
    on_link = (truth - truth.mean()) / truth.std() - 1
    return x, None, random.random(len(x)) < expit(on_link)


def measure(name, family):
    """Rows, the family that was fitted, seconds and peak MB."""
    x, features, y = table(name)
    engine.fit(*wendelberger(30)[:2])  # as the service's worker does when it starts
    compile_loops()
    settings = engine.Settings(family=family)
    seconds, model = timed(lambda: engine.fit(x, y, settings, features=features, missing="learn"))
    return len(y), model.summary.family, seconds, memory_mb()


def against_gaussian():
    heading("Table", "Rows", "Family", "Seconds", "Gaussian, seconds", "Ratio", "Peak MB")
    for name in (*PUBLIC, SIMULATED):
        rows, family, seconds, megabytes = isolated(measure, name, None)
        _, _, gaussian_seconds, _ = isolated(measure, name, "gaussian")
        times = (f"{seconds:.1f}", f"{gaussian_seconds:.1f}", f"{seconds / gaussian_seconds:.2f}")
        row(name, f"{rows:,}", family, *times, f"{megabytes:,.0f}")
