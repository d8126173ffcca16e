"""The spectrum against the method as it is defined: k rounds of smoothing the residuals."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.support.data import wendelberger
from tests.support.fits import fit

X, Y, _ = wendelberger(60)
NEW = wendelberger(7, seed=1)[0]
WEIGHTS = np.random.default_rng(2).uniform(0.2, 5, len(Y))
KERNELS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "triangle": lambda u: np.clip(1 - abs(u), 0, None),
    "quartic": lambda u: np.clip(1 - u**2, 0, None) ** 2,
    "epanechnikov": lambda u: np.clip(1 - u**2, 0, None),
    "uniform": lambda u: 1.0 * (abs(u) <= 1),
}
SPLINES = {
    "thin_plate": lambda r: r**2 * np.log(np.where(r > 0, r, 1)),
    "duchon": lambda r: r**3,
    "matern": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}


def kernel_smoother(points, kernel, bandwidths, weights):
    values = KERNELS[kernel]((points[:, None] - X) / bandwidths).prod(axis=2) * weights
    return values / values.sum(axis=1, keepdims=True)


def spline_smoother(points, smoother, scales, penalty, weights):
    def polynomial(at):
        return np.column_stack([np.ones(len(at)), at])[:, : 1 if smoother == "matern" else 3]

    train, points = X / scales, points / scales
    terms = polynomial(train)
    radial = SPLINES[smoother](cdist(train, train)) + np.diag(penalty / weights)
    system = np.block([[radial, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    basis = np.hstack([SPLINES[smoother](cdist(points, train)), polynomial(points)])
    return basis @ np.linalg.inv(system)[:, : len(X)]


def assert_matches_iteration(model, smoother, k):
    pilot = smoother(X)
    beta = np.zeros(len(Y))
    for _ in range(k):
        beta += Y - pilot @ beta
    hat = np.eye(len(Y)) - np.linalg.matrix_power(np.eye(len(Y)) - pilot, k)
    assert model.beta == pytest.approx(beta, abs=1e-8)
    assert model.fitted == pytest.approx(hat @ Y, abs=1e-8)
    assert model.predict(NEW).values == pytest.approx(smoother(NEW) @ beta, abs=1e-8)
    assert model.summary.df == pytest.approx(np.trace(hat))
    assert model.summary.initial_df == pytest.approx(np.trace(pilot))


@pytest.mark.parametrize("weights", [np.ones(len(Y)), WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("k", [1, 25])
class TestAgainstTheDefinition:
    @pytest.mark.parametrize("kernel", KERNELS)
    def test_kernels(self, kernel, k, weights):
        model = fit(X, Y, kernel=kernel, iterations=k, weights=weights)
        bandwidths = list(model.summary.bandwidths.values())
        assert_matches_iteration(
            model, lambda at: kernel_smoother(at, kernel, bandwidths, weights), k
        )

    @pytest.mark.parametrize("smoother", SPLINES)
    def test_splines(self, smoother, k, weights):
        model = fit(X, Y, smoother=smoother, iterations=k, weights=weights)
        summary, relative = model.summary, weights / weights.mean()
        scales = list(summary.bandwidths.values()) if summary.bandwidths else X.std(axis=0, ddof=1)
        assert_matches_iteration(
            model, lambda at: spline_smoother(at, smoother, scales, summary.penalty, relative), k
        )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "triangle", "quartic", "epanechnikov"])
@pytest.mark.parametrize("df", [1.05, 4])
def test_a_bandwidth_gives_the_trace_asked_for_also_from_binned_values(kernel, df):
    x = np.random.default_rng(0).lognormal(size=1800)
    bandwidth = fit(x, x, kernel=kernel, df=df, iterations=1).summary.bandwidths["x1"]
    trace = np.sum(1 / KERNELS[kernel]((x[:, None] - x) / bandwidth).sum(axis=1))
    assert trace - 1 == pytest.approx(df - 1, rel=5e-4)


@pytest.mark.parametrize("loss", ["rmse", "mae", "mape"])
@pytest.mark.parametrize("retune", [False, True])
def test_cross_validation_equals_refitting_by_hand(loss, retune):
    cv = {"folds": 4, "type": "interleaved", "retune": retune}
    summary = fit(X, Y, df=2, criterion=loss, cv=cv).summary
    pilot = {"df": 2} if retune else {"bandwidths": summary.bandwidths}
    errors = np.empty(len(Y))
    for fold in range(4):
        test = np.arange(len(Y)) % 4 == fold
        refit = fit(X[~test], Y[~test], iterations=summary.iterations, **pilot)
        errors[test] = abs(refit.predict(X[test]).values - Y[test])
    by_hand = {"rmse": np.mean(errors**2) ** 0.5, "mae": errors.mean()}
    assert summary.criterion_value == pytest.approx(by_hand.get(loss, np.mean(errors / abs(Y))))
