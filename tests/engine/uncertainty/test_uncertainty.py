import numpy as np
import pytest

from engine import Feature
from tests.support.data import rms, wendelberger
from tests.support.fits import PILOTS, fit

NOISES = {
    "normal": lambda random, n: random.normal(size=n),
    "skewed": lambda random, n: random.exponential(size=n) - 1,
}


def smooth_truth(x):
    return np.sin(4 * x[:, 0]) + 4 * (x[:, 1] - 0.5) ** 2


def simulated(random, rows, noise):
    x = random.random((rows, 2))
    return x, smooth_truth(x) + 0.3 * NOISES[noise](random, rows)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    "settings",
    [*PILOTS.values(), *({"smoother": s, "solver": "low_rank"} for s in ("kernel", "duchon"))],
    ids=[*PILOTS, "low_rank_kernel", "low_rank_duchon"],
)
@pytest.mark.slow
def test_intervals_cover(settings, noise):
    random = np.random.default_rng(7)
    below, above, truth_inside = [], [], []
    for _ in range(20):
        model = fit(*simulated(random, 250, noise), **settings)
        x, y = simulated(random, 500, noise)
        new = model.predict(x, interval="prediction")
        mean = model.predict(x, interval="confidence")
        below.append(y < new.lower)
        above.append(y > new.upper)
        truth_inside.append((mean.lower <= smooth_truth(x)) & (smooth_truth(x) <= mean.upper))
    assert 0.93 <= 1 - np.mean(below) - np.mean(above) <= 0.97
    assert 0.01 < np.mean(above) < 0.04, "each tail holds its share, also under skew"
    assert 0.90 <= np.mean(truth_inside) < 0.999


@pytest.mark.parametrize("smoother", ["thin_plate", "matern"])
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_a_splines_variance_at_a_training_row_is_its_leverage(smoother, solver):
    x, y, _ = wendelberger(40)
    fixed = {"smoother": smoother, "iterations": 200, "solver": solver}
    leverages = [fit(x, unit, **fixed).fitted @ unit for unit in np.eye(40)]
    model = fit(x, y, **fixed)
    variances = (
        model.predict(x, interval="confidence").std_errors / model.summary.residual_std
    ) ** 2
    assert variances == pytest.approx(leverages, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_a_kernels_standard_error_is_a_little_above_the_sampling_error(solver):
    x, y, _ = wendelberger(80)
    new = wendelberger(30, seed=1)[0]
    fixed = {"df": 2, "iterations": 100, "solver": solver}
    weights = np.array([fit(x, unit, **fixed).predict(new).values for unit in np.eye(80)])
    model = fit(x, y, **fixed)
    sampling = model.summary.residual_std * np.linalg.norm(weights, axis=0)
    ratios = model.predict(new, interval="confidence").std_errors / sampling
    assert 0.99 < ratios.min() <= ratios.max() < 1.4


def test_a_known_weight_sets_the_width_of_a_prediction_interval():
    random = np.random.default_rng(0)
    x, weights = random.random((3000, 2)), random.choice([10.0, 160.0], 3000)
    y = smooth_truth(x) + random.normal(size=3000) / np.sqrt(weights)
    model = fit(x[:900], y[:900], weights=weights[:900], smoother="duchon")
    for given in (weights[900:], None):
        found = model.predict(x[900:], interval="prediction", weights=given)
        inside = (found.lower < y[900:]) & (y[900:] < found.upper)
        assert 0.93 < inside.mean() < 0.97
        if given is not None:
            assert 0.92 < inside[given == 160].mean() < 0.98
    plain = fit(x[:900], y[:900], smoother="duchon")
    assert rms(model.fitted - smooth_truth(x[:900])) < rms(plain.fitted - smooth_truth(x[:900]))


def test_intervals_keep_widening_past_what_the_rows_have_seen():
    model = fit(*wendelberger(30)[:2], smoother="duchon")
    ends = [
        model.predict([[0.5, 0.5]], interval="prediction", level=q) for q in (0.9, 0.99, 0.9999)
    ]
    assert np.all(np.diff([end.upper[0] - end.lower[0] for end in ends]) > 0)


@pytest.mark.parametrize(
    "settings",
    [
        *PILOTS.values(),
        {"kernel": "quartic"},
        {"smoother": "thin_plate", "order": 3},
        {"smoother": "duchon", "power": -0.5},
        {"smoother": "kernel", "df": 3, "rank": 60},
        {"smoother": "duchon", "rank": 60},
    ],
    ids=str,
)
def test_slopes_match_finite_differences(settings):
    units = np.array([1e3, 1e-2])
    x, y, _ = wendelberger(150)
    model = fit(x * units, y, **settings)
    new = wendelberger(12, seed=1)[0] * units
    slopes = model.predict(new, slopes=True).slopes
    for column, step in enumerate(np.diag(1e-5 * units)):
        rise = model.predict(new + step).values - model.predict(new - step).values
        assert slopes[:, column] * units[column] == pytest.approx(rise / 2e-5, abs=2e-3)


def test_a_category_has_no_slope():
    x, y, _ = wendelberger(90)
    x = np.column_stack([np.arange(90) % 3, x])
    slopes = fit(x, y, features=[Feature("kind", 3), "a", "b"]).predict(x, slopes=True).slopes
    assert np.isnan(slopes).all(axis=0).tolist() == [True, False, False]
