"""The engine beside a dense NumPy fit and scikit-learn."""

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import engine
from benchmarks.measuring import heading, isolated, median_seconds, memory_mb, row, timed
from tests.support.data import ROOT, example, friedman, rms, wendelberger

SURFACES = {"Friedman-1": friedman, "Wendelberger": wendelberger}
PLOT = ROOT / "docs/images/performance.png"
CASES = [
    ("Friedman-1", 4000, ["kernel", "boosting", "process"]),
    ("Friedman-1", 100_000, ["kernel", "auto", "boosting"]),
    ("Friedman-1", 1_000_000, ["kernel", "boosting"]),
    ("Wendelberger", 100_000, ["thin_plate", "boosting"]),
    ("Wendelberger", 1_000_000, ["kernel", "boosting"]),
]
NAMES = {"dense": "dense NumPy", "boosting": "histogram boosting", "process": "Gaussian process"}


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


def peer(method):
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if method == "boosting":
        return HistGradientBoostingRegressor(random_state=0)
    # Fixed hyperparameters: tuning them would repeat this fit dozens of times.
    kernel = 30 * kernels.RBF(1.0) + kernels.WhiteKernel(0.04)
    return GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None)


def measure(surface, rows, method):
    """Seconds, peak MB, error against the truth at up to 20,000 training rows, and the rank."""
    x, y, truth = SURFACES[surface](rows)
    rank = None
    if method == "dense":
        seconds, fitted = timed(lambda: dense_fit(x, y))
    elif method in NAMES:
        regressor = peer(method)
        seconds, _ = timed(lambda: regressor.fit(x, y))
        fitted = regressor.predict(x[:20_000])
    else:
        seconds, model = timed(lambda: engine.fit(x, y, engine.Settings(smoother=method)))
        fitted, rank = model.fitted, model.summary.rank
    return seconds, memory_mb(), rms(fitted[:20_000] - truth[:20_000]), rank


def multiply_rate():
    matrix = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / median_seconds(lambda: matrix @ matrix, 3)


def scale():
    rate = multiply_rate()
    baseline = isolated(measure, "Friedman-1", 4000, "dense")
    print(f"\nB = {baseline[0]:.1f} s; matrix multiplication runs at {rate / 1e9:.0f} GFLOP/s")
    heading(
        "Data", "Rows", "Method", "Seconds", "Of B", "Peak MB", "Error", "Rank", "Multiply rate"
    )
    results = {("Friedman-1", 4000, "dense"): baseline}
    for case in [*results, *((s, n, method) for s, n, methods in CASES for method in methods)]:
        results[case] = seconds, peak, error, rank = results.get(case) or isolated(measure, *case)
        surface, rows, method = case
        # The last round's products alone: whitening, and one Gram matrix (two for a kernel).
        share = rank and f"{rows * rank**2 * (2 + (method == 'kernel')) / seconds / rate:.0%}"
        figures = [f"{seconds:.1f}", f"{seconds / baseline[0]:.2f}", f"{peak:.0f}", f"{error:.3f}"]
        row(
            surface,
            f"{rows:,}",
            NAMES.get(method, f"**{method}**"),
            *figures,
            rank or "",
            share or "",
        )
    draw(results)


def draw(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    colours = {"kernel": "#0072B2", "auto": "#009E73", "boosting": "#D55E00", "dense": "#595959"}
    for method, colour in colours.items():
        found = {n: each for (s, n, m), each in results.items() if (s, m) == ("Friedman-1", method)}
        points = np.array([each[0:3:2] for each in found.values()])
        axes.loglog(
            *points.T, "o-", color=colour, label=NAMES.get(method, f"ibr-service, {method}")
        )
        for rows, point in zip(found, points, strict=True):
            axes.annotate(f"{rows:,}", point, (4, 5), textcoords="offset points", size=8)
    axes.set(xlabel="Seconds to fit", ylabel="Error against the truth", xmargin=0.18, ymargin=0.1)
    axes.set_title("Friedman-1, with the rows at each point", loc="left")
    axes.legend(frameon=False, loc="lower left")
    axes.set_yticks([0.03, 0.05, 0.1, 0.2, 0.5])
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
    x, y, _ = friedman(1_000_000)
    small, large = (timed(lambda n=n: kernel(x[:n], y[:n], rank=300))[0] for n in (10**5, 10**6))
    row("Rank 300: 1,000,000 rows against 100,000", f"{large / small:.1f} times as long")
    model = kernel(x[:20_000], y[:20_000], rank=1000)
    row(
        "Bulk prediction at rank 1,000",
        f"{len(x) / timed(lambda: model.predict(x))[0]:,.0f} rows/s",
    )
    x, y, _ = friedman(1000, features=8)
    row(
        "`auto` on 1,000 rows and 8 features",
        f"{median_seconds(lambda: engine.fit(x, y), 3):.1f} s",
    )

    heading("Ozone", "Seconds", "R's seconds", "Times faster")
    x, y, _ = example("ozone")
    for name, in_r, settings in [
        ("df 1.1", 0.117, {"df": 1.1}),
        (
            "Exhaustive to 100,000",
            9.8,
            {"df": 1.1, "search": "exhaustive", "max_iterations": 10**5},
        ),
        ("10-fold", 5.3, {"df": 1.1, "criterion": "rmse", "cv": {"folds": 10}}),
        ("Forward selection", 2.3, {"selection": {}}),
    ]:
        seconds = median_seconds(lambda settings=settings: kernel(x, y, **settings), 5)
        row(name, f"{seconds:.3f}", in_r, f"{in_r / seconds:.0f}")
