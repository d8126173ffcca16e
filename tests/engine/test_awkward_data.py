"""Tables that break other smoothers."""

import numpy as np
import pytest

from engine import DataError, EngineError, Feature
from tests.support.data import rms
from tests.support.fits import fit, warning_codes

ROWS = 160
each_smoother = pytest.mark.parametrize(
    "smoother", [pytest.param("auto", marks=pytest.mark.slow), "kernel", "duchon"]
)


def table(seed=0):
    random = np.random.default_rng(seed)
    x = random.random((ROWS, 2))
    truth = np.sin(3 * x[:, 0]) + x[:, 1]
    return x, truth + 0.1 * random.normal(size=ROWS), truth


def beside(make_column):
    return lambda x: np.column_stack([x, make_column(x)])


RESHAPINGS = {
    "duplicated column": beside(lambda x: x[:, 0]),
    "collinear column": beside(lambda x: 2 * x[:, 0] - 3 * x[:, 1]),
    "binary column": beside(lambda x: np.arange(len(x)) % 2),
    "three values": beside(lambda x: np.arange(len(x)) % 3),
    "mostly one value": beside(lambda x: np.arange(len(x)) == 5),
    "huge offsets": lambda x: x * [86_400, 0.01] + [1.7e9, 4.5e6],
    "extreme units": lambda x: x * [1e-10, 1e10],
}


@each_smoother
@pytest.mark.parametrize("reshaping", RESHAPINGS)
def test_awkward_columns_do_not_spoil_the_fit(reshaping, smoother):
    (x, y, _), (new, _, truth) = table(), table(seed=1)
    model = fit(RESHAPINGS[reshaping](x), y, smoother=smoother)
    found = model.predict(RESHAPINGS[reshaping](new), interval="prediction", slopes=True)
    assert rms(found.values - truth) < 0.08
    assert np.isfinite([found.lower, found.upper]).all()
    assert np.isfinite(found.slopes).all()


@each_smoother
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize("distinct", [2, 3, 20])
def test_repeated_rows(smoother, solver, distinct):
    x, _, truth = table()
    rows = np.arange(ROWS) % distinct
    y = truth[rows] + 0.05 * np.random.default_rng(0).normal(size=ROWS)
    model = fit(x[rows], y, smoother=smoother, solver=solver)
    assert rms(model.predict(x[:distinct]).values - truth[:distinct]) < 0.04


@each_smoother
def test_a_constant_column_is_dropped_with_a_warning(smoother):
    x, y, _ = table()
    model = fit(np.insert(x, 1, 7, axis=1), y, smoother=smoother)
    assert model.summary.features == ["x1", "x3"]
    assert "constant_feature" in warning_codes(model)
    assert model.fitted == pytest.approx(fit(x, y, smoother=smoother).fitted)


def test_a_column_with_few_values_has_its_df_capped():
    x, y, _ = table()
    assert "df_capped" in warning_codes(fit(RESHAPINGS["binary column"](x), y, df=3))


@each_smoother
def test_categories(smoother):
    x, y, truth = table()
    kinds = np.arange(ROWS) % 4
    shift = np.array([0, 2, -1, 0.5])[kinds]
    features = ["a", Feature("kind", 4), "b"]
    model = fit(np.insert(x, 1, kinds, axis=1), y + shift, smoother=smoother, features=features)
    assert rms(model.fitted - truth - shift) < 0.08


@each_smoother
def test_one_wild_value(smoother):
    (x, y, _), (new, _, truth) = table(), table(seed=1)
    x[0, 0] = 1e6
    model = fit(x, y, smoother=smoother)
    error = rms(model.predict(new).values - truth)
    if smoother == "auto":
        assert error < 0.06
    else:
        assert error < truth.std()
        assert "outlying_value" in warning_codes(model)


@each_smoother
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_a_constant_target(smoother, solver):
    x = table()[0]
    model = fit(x, np.full(ROWS, 0.1), smoother=smoother, solver=solver)
    found = model.predict(x[:3] + 1, interval="prediction")
    assert [*found.values, *found.lower, *found.upper] == [0.1] * 9
    assert warning_codes(model) == ["constant_target"]


@each_smoother
@pytest.mark.parametrize("linear", [True, False])
def test_a_target_without_noise(smoother, linear):
    (x, _, truth), (new, _, new_truth) = table(), table(seed=1)
    if linear:
        truth, new_truth = x @ [1, 2], new @ [1, 2]
    found = fit(x, truth, smoother=smoother).predict(new, interval="prediction")
    assert rms(found.values - new_truth) < 0.01
    assert np.isfinite(found.upper).all()


@pytest.mark.slow
@pytest.mark.parametrize("smoother", ["auto", "kernel"])
@pytest.mark.parametrize("shape", [(12, 40), (3, 1), (4, 2), (30, 200)])
def test_few_rows_give_a_finite_fit(smoother, shape):
    x = np.random.default_rng(0).random(shape)
    found = fit(x, x[:, 0], smoother=smoother).predict(x / 2, interval="prediction")
    assert np.isfinite([found.values, found.lower, found.upper]).all()


def test_a_spline_on_more_features_than_rows_is_refused():
    x = np.random.default_rng(0).random((12, 40))
    with pytest.raises(DataError, match=r"41 polynomial terms.*'auto'"):
        fit(x, x[:, 0], smoother="duchon")


@each_smoother
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_points_very_far_from_the_data_get_finite_values(smoother, solver):
    model = fit(*table()[:2], smoother=smoother, solver=solver)
    far = [[50, 0.5], [1e9, -1e9], [1e308, 1e308]]
    found = model.predict(far, interval="prediction", slopes=True)
    assert np.isfinite([found.values, found.lower, found.upper, *found.slopes.T]).all()
    assert found.extrapolated.all()


def test_a_fit_that_predicts_left_out_rows_badly_says_so():
    x = np.random.default_rng(0).normal(size=(80, 12))
    model = fit(x, x[:, 0] + x[:, 1] ** 2, smoother="kernel", df=2)
    assert "unstable_fit" in warning_codes(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [[1.0], [2.0]], "y": [1.0, 2.0]}, "at least 3"),
        ({"y": np.full(ROWS, np.nan)}, "missing or infinite"),
        ({"y": np.linspace(0, 1e200, ROWS)}, "Change its unit"),
        ({"y": np.zeros(5)}, "one row for each"),
        ({"x": np.ones((ROWS, 2))}, "constant"),
        ({"weights": -np.ones(ROWS)}, "positive"),
        ({"y": np.arange(ROWS), "criterion": "mape"}, "Use mae"),
        ({"df": 2, "bandwidths": 1}, "same thing"),
        ({"smoother": "duchon", "kernel": "triangle"}, "does not apply"),
        ({"smoother": "auto", "df": 2}, "does not apply"),
        ({"smoother": "thin_plate", "order": 1}, "too low"),
        ({"smoother": "duchon", "power": 1}, "strictly between"),
        ({"bandwidths": [1, 2, 3]}, "3 values for 2"),
        ({"min_iterations": 9, "max_iterations": 8}, "above"),
        ({"cv": {"folds": 5}}, "applies only"),
        ({"criterion": "mae", "cv": {"folds": 500}}, "Choose from 2"),
        ({"solver": "exact", "rank": 5}, "not 'exact'"),
        ({"kernel": "quartic", "solver": "low_rank"}, "no low-rank form"),
    ],
)
def test_refusals_name_the_cause(change, message):
    x, y, _ = table()
    with pytest.raises(EngineError, match=message):
        fit(**{"x": x, "y": y} | change)


@each_smoother
def test_a_wild_target_is_warned_of_and_the_interval_keeps_its_prediction(smoother):
    x, y, _ = table()
    y[0] = 99_999
    model = fit(x, y, smoother=smoother, wild_targets="drop" if smoother == "auto" else None)
    found = model.predict(x, interval="prediction")
    assert "outlying_value" in warning_codes(model)
    assert np.all((found.lower <= found.values) & (found.values <= found.upper))


def test_a_trend_goes_on_only_at_an_edge_that_it_reaches():
    x = np.random.default_rng(0).uniform(0, 200, 200)
    model = fit(x, np.maximum(x, 80) + np.random.default_rng(1).normal(size=200))
    found = model.predict([-100, 365], interval="prediction", slopes=True)
    assert found.values == pytest.approx([80, 365], abs=10)
    assert found.slopes[:, 0] == pytest.approx([0, 1], abs=0.05)
    assert found.lower[1] < 365 < found.upper[1]


def test_a_pilot_that_interpolates_is_blamed_and_the_data_is_not():
    model = fit(*table()[:2], bandwidths=1e-4)
    assert "raise 'bandwidths'" in model.summary.warnings[0].message
    assert "unstable_fit" in warning_codes(model)


def test_auto_keeps_to_max_df():
    assert fit(*table()[:2], max_df=4.5).summary.df <= 4.5
