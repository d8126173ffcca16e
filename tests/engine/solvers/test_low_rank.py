import tracemalloc

import numpy as np
import pytest

from engine import Budget, CostError, Feature, Settings
from engine.fitting import check
from engine.solvers import sweeps
from tests.support.data import friedman, rms, wendelberger
from tests.support.fits import fit, warning_codes

pytestmark = pytest.mark.threaded

ROWS = 1100


def awkward(kind, rows=ROWS):
    random = np.random.default_rng(3)
    x = random.random((rows, 3))
    if kind == "skewed":
        x = random.lognormal(size=x.shape)
    elif kind == "clustered":
        x = random.integers(0, 2, x.shape) + 0.05 * x
    elif kind == "duplicated":
        x = x[random.integers(0, 150, rows)]
    elif kind == "sorted":
        x = x[np.argsort(x[:, 0])]
    elif kind == "outlying":
        x[-3:] += 6 * np.eye(3)
    y = np.sin(3 * np.tanh(x[:, 0])) + np.tanh(x[:, 1] * x[:, 2])
    return x, y + 0.2 * random.normal(size=rows)


@pytest.mark.parametrize(
    "kind", ["uniform", "skewed", "clustered", "duplicated", "sorted", "outlying"]
)
@pytest.mark.parametrize("smoother", ["kernel", "thin_plate", "duchon", "matern"])
@pytest.mark.slow
def test_low_rank_agrees_with_exact(smoother, kind):
    x, y = awkward(kind)
    weights = np.linspace(1, 3, ROWS) if kind == "sorted" else None
    low = fit(x, y, smoother=smoother, solver="low_rank", weights=weights)
    exact = fit(x, y, smoother=smoother, solver="exact", weights=weights)
    assert low.summary.solver == "low_rank"
    assert "rank_limited" not in warning_codes(low)
    assert rms(low.fitted - exact.fitted) < (3e-3 if smoother == "kernel" else 3e-2) * y.std()
    assert low.summary.residual_std == pytest.approx(exact.summary.residual_std, rel=0.01)
    errors = [model.predict(x[::50], interval="confidence").std_errors for model in (low, exact)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


@pytest.mark.parametrize("settings", [{"df": 2}, {"smoother": "duchon", "penalty": 30}], ids=str)
def test_the_bound_covers_the_df_really_lost(settings):
    x, y = awkward("uniform")
    low = fit(x, y, iterations=300, rank=60, **settings).summary
    exact = fit(x, y, iterations=300, solver="exact", **settings).summary
    assert low.rank == 60
    assert 0.5 < exact.df - low.df <= low.lost_df_bound


def test_beta_reproduces_the_fit_through_the_exact_kernel():
    x, y, _ = wendelberger(3000)
    model = fit(x, y, df=3)
    new = wendelberger(20, seed=1)[0]
    apart = (new[:, None] - x) / list(model.summary.bandwidths.values())
    kernel = np.exp(-0.5 * (apart**2).sum(axis=2))
    assert model.summary.solver == "low_rank"
    by_hand = kernel @ model.beta / kernel.sum(axis=1)
    assert model.predict(new).values == pytest.approx(by_hand, abs=1e-3 * y.std())


@pytest.mark.slow
def test_rare_outlying_rows_in_a_large_table_are_fitted():
    x, y, _ = wendelberger(60_000)
    rare = [7, 30_001, 59_999]
    x[rare], y[rare] = [[9, 0.5], [0.5, -8], [5, 5]], [3, -3, 2]
    model = fit(x, y, bandwidths=0.25)
    assert model.fitted[rare] == pytest.approx(y[rare], abs=1e-3)
    assert "rank_limited" not in warning_codes(model)


@pytest.mark.slow
def test_the_criterion_keeps_its_digits_on_a_large_noisy_table():
    x, y, _ = friedman(60_000)
    model = fit(x, y, df=1.5, rank=200)
    summary = model.summary
    gcv = np.log(np.mean((y - model.fitted) ** 2)) - 2 * np.log(1 - summary.df / len(y))
    assert summary.criterion_value == pytest.approx(gcv, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uniform", "skewed", "clustered", "sorted", "outlying"])
def test_sweeps_agree_with_the_sums_over_all_rows(kind, monkeypatch):
    x, y = awkward(kind, 60_000)
    weights = np.linspace(1, 3, len(y)) if kind == "sorted" else None
    asked = {
        "bandwidths": {"clustered": 0.02, "skewed": 2.0}.get(kind, 0.3),
        "rank": 300,
        "weights": weights,
    }
    swept = fit(x, y, **asked)
    monkeypatch.setattr(sweeps, "LEAST_SWEPT_ROWS", np.inf)
    plain = fit(x, y, **asked)
    assert (swept.summary.algorithm, plain.summary.algorithm) == ("sweeps", "landmarks")
    sampling_error = 0.2 * np.sqrt(plain.summary.df / len(y))
    assert rms(swept.fitted - plain.fitted) < sampling_error / 3
    assert swept.fitted[-3:] == pytest.approx(plain.fitted[-3:], abs=0.02)
    assert swept.summary.df == pytest.approx(plain.summary.df, rel=0.05)
    assert swept.summary.lost_df_bound == pytest.approx(plain.summary.lost_df_bound, rel=0.5)
    assert swept.path.criteria["gcv"][::10] == pytest.approx(
        plain.path.criteria["gcv"][::10], abs=1e-3
    )
    found, expected = (
        model.predict(x[::500], interval="confidence").std_errors for model in (swept, plain)
    )
    assert found == pytest.approx(expected, rel=0.1)


def test_a_rank_that_is_too_low_is_warned_of():
    assert "rank_limited" in warning_codes(fit(*friedman(1500)[:2], df=1.5, rank=40))


@pytest.mark.slow
def test_auto_is_exact_on_small_tables_and_where_no_low_rank_will_do():
    assert fit(*wendelberger(1000)[:2], df=1.5).summary.solver == "exact"
    assert fit(*wendelberger(1001)[:2], df=1.5).summary.solver == "low_rank"
    assert fit(*friedman(1200, features=10)[:2], df=1.5).summary.solver == "exact"


@pytest.mark.slow
def test_cross_validation_and_selection_agree_with_exact():
    x, y = awkward("uniform", 500)
    x = np.column_stack([x, np.random.default_rng(0).random(500)])
    asked = {"df": 1.3, "criterion": "mae", "cv": {"folds": 2}, "selection": {}}
    low, exact = (fit(x, y, solver=s, **asked).summary for s in ("low_rank", "exact"))
    assert low.features == exact.features
    assert low.criterion_value == pytest.approx(exact.criterion_value, rel=1e-3)


def test_large_test_sets_are_streamed():
    x, y, _ = wendelberger(6000)
    summary = fit(x, y, df=3, criterion="rmse", cv={"folds": 2}).summary
    assert summary.criterion_value == pytest.approx(0.12, rel=0.03)


@pytest.mark.slow
def test_a_fit_never_holds_rows_by_rank():
    x, y, _ = wendelberger(200_000)
    tracemalloc.start()
    fit(x, y, df=5, rank=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * 300 * 8 / 3


@pytest.mark.slow
def test_progress_rises_in_small_steps_and_can_cancel():
    x, y, _ = friedman(20_000)
    seen = []
    fit(x, y, df=1.5, progress=lambda stage, done: seen.append(done))
    assert -1e-12 <= np.diff(seen).min() <= np.diff(seen).max() < 0.4
    assert seen[-1] == 1

    def cancel(stage, done):
        if done > 0.05:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        fit(x, y, df=1.5, progress=cancel)


@pytest.mark.parametrize(
    ("rows", "mebibytes"), [(6000, 512), (50_000, 512), (10**6, 1024), (10**7, 4096)]
)
def test_the_default_fit_finds_a_way_within_its_memory(rows, mebibytes):
    features = [Feature(name) for name in "abcde"]
    assert check(Settings(), rows, features, Budget(mebibytes * 2**20))[0].smoother == "auto"


@pytest.mark.parametrize(
    ("rows", "settings", "remedy"),
    [
        (200_000, {"df": 1.5, "solver": "exact"}, "low_rank"),
        (200_000, {"kernel": "triangle"}, "gaussian"),
        (200_000, {"df": 1.5, "rank": 50_000}, "'rank'"),
        (50_000, {"df": 1.5, "criterion": "rmse", "cv": {"folds": 50_000}}, "'gcv'"),
        (900, {"df": 1.5, "search": "exhaustive", "max_iterations": 10**10}, "optimize"),
    ],
)
def test_what_is_out_of_reach_is_refused_with_the_alternative(rows, settings, remedy):
    with pytest.raises(CostError, match=remedy):
        check(Settings(**settings), rows, [Feature(name) for name in "abcde"], Budget())
