"""The engine beside a dense NumPy fit and gradient boosting."""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import engine
from benchmarks.measuring import heading, isolated, median_seconds, memory_mb, row, timed
from benchmarks.tables import DESIGNED_ON, LARGE, for_engine, load, tested_rows
from engine.service_api import compile_loops
from tests.support.data import ROOT, example, friedman, rms, wendelberger

SURFACES = {"Friedman-1": friedman, "Wendelberger": wendelberger}
SURFACES["Friedman-1, 8 features"] = partial(friedman, features=8)
TABLES = DESIGNED_ON | LARGE
PLOT = ROOT / "docs/images/performance.png"
WITH_PEERS = ["auto", "lightgbm", "catboost"]
CASES = [
    ("Friedman-1, 8 features", 1000, WITH_PEERS),
    *((name, 0, WITH_PEERS) for name in ("Ecdat/Computers", "modeldata/hotel_rates", *LARGE)),
    ("Friedman-1", 4000, ["kernel"]),
    ("Friedman-1", 10_000, WITH_PEERS),
    ("Friedman-1", 100_000, ["kernel", *WITH_PEERS]),
    ("Friedman-1", 1_000_000, ["kernel", *WITH_PEERS]),
    ("Wendelberger", 100_000, ["thin_plate"]),
    ("Wendelberger", 1_000_000, ["kernel"]),
]
NAMES = {"dense": "dense NumPy", "lightgbm": "LightGBM", "catboost": "CatBoost"}
TESTED_ROWS = 20_000


def dense_fit(x, y):
    """The textbook way: bandwidths for df 1.5, one n x n eigendecomposition, and GCV."""

    def bandwidth(values):
        squares = (values[:, None] - values) ** 2
        return brentq(
            lambda h: np.sum(1 / np.exp(squares / (-2 * h * h)).sum(1)) - 1.5, 0.1, 1, xtol=1e-4
        )

    points = x / bandwidth(x[:, 0])  # the features are alike, which spares the baseline four solves
    kernel = np.exp(-0.5 * cdist(points, points, "sqeuclidean"))
    root = kernel.sum(axis=1) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(kernel * root * root[:, None])
    ks = np.unique(np.geomspace(1, 1e6, 200).round())
    shares = -np.expm1(np.outer(np.log1p(-eigenvalues.clip(0, 1 - 1e-15)), ks))
    fits = root[:, None] * (vectors @ (shares * (vectors.T @ (y / root))[:, None]))
    gcv = ((fits - y[:, None]) ** 2).mean(axis=0) / (1 - shares.sum(axis=0) / len(y)) ** 2
    return fits[:, gcv.argmin()]


def data(name, rows):
    """Training features and target; test features, and the truth or else the target there."""
    if name in SURFACES:
        (x, y, _), (new, _, truth) = SURFACES[name](rows), SURFACES[name](TESTED_ROWS, seed=1)
        return pd.DataFrame(x).add_prefix("x"), y, pd.DataFrame(new).add_prefix("x"), truth
    frame, y = load(name, TABLES[name])
    test = tested_rows(len(y))[0]
    return frame[~test], y[~test], frame[test], y[test]


def measure(name, rows, method):
    """Rows, seconds, peak MB, the error on new rows, and the solver."""
    frame, y, new, truth = data(name, rows)
    solver = ""
    if method == "dense":
        seconds, predicted = timed(lambda: dense_fit(frame.to_numpy(), y))
        truth = SURFACES[name](rows)[2]
    elif method in NAMES:
        from benchmarks import peers

        frame, new = peers.with_calendar(frame), peers.with_calendar(new)
        seconds, predictor = timed(lambda: getattr(peers, method)(frame, y))
        predicted = predictor(new)
    else:
        (x, features), settings = for_engine(frame), engine.Settings(smoother=method)
        engine.fit(*wendelberger(30)[:2], settings)  # as the service's worker does when it starts
        compile_loops()
        missing = "learn" if method == "auto" else "error"
        seconds, model = timed(
            lambda: engine.fit(x, y, settings, features=features, missing=missing)
        )
        predicted, summary = model.predict(for_engine(new)[0]).values, model.summary
        solver = summary.algorithm + (f", rank {summary.rank:,}" if summary.rank else "")
        solver += ", `rank_limited`" * any(each.code == "rank_limited" for each in summary.warnings)
    return len(y), seconds, memory_mb(), rms(predicted - truth), solver


def scale():
    # The host's speed drifts, so B is taken before, amid and after the rest.
    dense = ("Friedman-1", 4000, "dense")
    cases = [(name, rows, method) for name, rows, methods in CASES for method in methods]
    results, baselines = {}, []
    for number, case in enumerate(cases):
        if number in (0, len(cases) // 2, len(cases) - 1):
            baselines.append(isolated(measure, *dense))
        results[case] = isolated(measure, *case)
        print(*case, f"{results[case][1]:.1f} s", file=sys.stderr)
    results = {dense: sorted(baselines)[1]} | results
    baseline = results[dense][1]
    print(
        f"\nB = {baseline:.1f} s, the median of {', '.join(f'{each[1]:.1f}' for each in baselines)}"
    )
    heading("Data", "Rows", "Method", "Seconds", "Of B", "Peak MB", "Error", "Solver")
    for (name, _, method), (rows, seconds, peak, error, solver) in results.items():
        figures = [
            f"{seconds:.1f}",
            f"{seconds / baseline:.2g}",
            f"{peak:,.0f}",
            f"{error:.4g}" if error > 1 else f"{error:.3f}",
        ]
        row(name.split("/")[-1], f"{rows:,}", NAMES.get(method, f"**{method}**"), *figures, solver)
    draw(results)


def draw(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    colours = {"kernel": "#0072B2", "auto": "#009E73", "lightgbm": "#D55E00", "catboost": "#CC79A7"}
    for method, colour in colours.items():
        found = {n: each for (s, n, m), each in results.items() if (s, m) == ("Friedman-1", method)}
        points = np.array([each[1:4:2] for each in found.values()])
        axes.loglog(
            *points.T, "o-", color=colour, label=NAMES.get(method, f"ibr-service, {method}")
        )
        for rows, point in zip(found, points, strict=True):
            axes.annotate(f"{rows:,}", point, (4, 5), textcoords="offset points", size=8)
    axes.set(xlabel="Seconds to fit", ylabel="Error against the truth", xmargin=0.18, ymargin=0.1)
    axes.set_title("Friedman-1, with the rows at each point", loc="left")
    axes.legend(frameon=False, loc="best")
    axes.set_yticks([0.02, 0.05, 0.1, 0.2, 0.5])
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.savefig(PLOT, dpi=110)


def details():
    def kernel(x, y, **settings):
        return engine.fit(x, y, engine.Settings(smoother="kernel", **settings))

    heading("Measure", "Result")
    x, y, _ = friedman(4000)
    apart = rms(kernel(x, y).fitted - kernel(x, y, solver="exact").fitted) / y.std()
    row("Friedman-1, 4,000 rows: low rank against exact", f"{apart:.1e} sd(y)")
    x, y, _ = friedman(200_000)
    swept, finer = kernel(x, y), kernel(x, y, rank=1500)
    row(
        f"200,000 rows: rank {swept.summary.rank:,} against 1,500",
        f"{rms(swept.fitted - finer.fitted) / y.std():.1e} sd(y)",
    )
    x, y, _ = example("ozone")
    for name, settings in [
        ("df 1.1", {"df": 1.1}),
        ("exhaustive to 100,000", {"df": 1.1, "search": "exhaustive", "max_iterations": 10**5}),
        ("10-fold", {"df": 1.1, "criterion": "rmse", "cv": {"folds": 10}}),
        ("forward selection", {"selection": {}}),
    ]:
        seconds = median_seconds(lambda settings=settings: kernel(x, y, **settings), 5)
        row(f"Ozone, kernel, {name}", f"{seconds:.3f} s")
