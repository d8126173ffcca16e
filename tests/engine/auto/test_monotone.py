"""Features with a fixed direction."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine import DataError, Feature, SettingsError
from engine.auto.direction_cost import COSTLY_RISE
from engine.prediction.serialization import from_arrays, to_arrays
from tests.support.data import rms
from tests.support.fits import covered, fit, warning, warning_codes

FEATURES = ["up", "down", "free", Feature("kind", 3)]
DIRECTIONS = {"up": "increasing", "down": "decreasing"}
FAMILIES = ["gaussian", "binomial", "poisson", "tweedie", "gamma"]
slow = pytest.mark.slow


def rows(count, seed=0):
    random = np.random.default_rng(seed)
    return np.column_stack([random.random((count, 3)), random.integers(0, 3, count)])


@cache
def model_of_data_that_turn_back(family):
    """Each constrained feature goes the wrong way somewhere, and by more at some other values."""
    random = np.random.default_rng(1)
    x = rows(150)
    up, down, free, kind = x.T
    mean = np.exp(up + np.sin(9 * up) * free - down * (kind - 0.5) + up * down)
    y = {
        "gaussian": mean + 0.1 * random.normal(size=150),
        "binomial": random.random(150) < mean / (1 + mean),
        "poisson": random.poisson(mean),
        "tweedie": random.poisson(mean) * random.gamma(4, size=150),
        "gamma": mean * random.gamma(9, size=150),
    }[family]
    x[:10, 2] = np.nan
    return fit(x, y, features=FEATURES, monotone=DIRECTIONS, family=family, missing="learn")


@cache
def imported(family):
    return from_arrays(to_arrays(model_of_data_that_turn_back(family).predictor))


numbers = st.floats(-0.2, 1.2) | st.floats(-1e12, 1e12)


@slow
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    others=st.tuples(
        numbers, numbers, numbers | st.just(np.nan), st.sampled_from([0, 1, 2, -1, np.nan])
    ),
    values=st.lists(numbers, max_size=5),
)
def test_the_direction_holds_everywhere_and_after_export(family, others, values):
    along = np.sort([*values, *np.linspace(-0.2, 1.2, 57)])
    for column, sign in ((0, 1), (1, -1)):
        x = np.tile(np.array(others, dtype=float), (len(along), 1))
        x[:, column] = along
        found = imported(family).predict(x, slopes=True)
        rounding = 1e-10 * np.abs(found.values).max()
        assert (sign * np.diff(found.values) >= -rounding).all()
        assert (sign * found.slopes[:, column] >= 0).all()
        assert found.values == pytest.approx(model_of_data_that_turn_back(family).predict(x).values)


@slow
def test_data_that_go_against_a_direction_get_a_warning():
    model = model_of_data_that_turn_back("gaussian")
    assert "raises the held-out error" in warning(model, "monotone_costly")


def truth(x):
    """A step for one kind alone, as a smoker's charges have."""
    up, down, free, kind = x.T
    return 2 * up + 3 * (up > 0.5) * (kind == 1) - down**2 + np.sin(5 * free)


def model_of_true_directions(count, **settings):
    x = rows(count)
    y = truth(x) + 0.3 * np.random.default_rng(1).normal(size=count)
    return fit(x, y, features=FEATURES, **settings), x


@slow
@pytest.mark.parametrize("count", [400, 3200])
def test_true_directions_cost_little_even_where_they_interact(count):
    model, x = model_of_true_directions(count, monotone=DIRECTIONS)
    free, _ = model_of_true_directions(400)
    new = rows(2000, seed=2)
    error, free_error = (rms(each.predict(new).values - truth(new)) for each in (model, free))
    assert error < (1 + COSTLY_RISE) * free_error
    assert "monotone_costly" not in warning_codes(model)
    assert model.fitted == pytest.approx(model.predict(x).values)
    new_y = truth(new) + 0.3 * np.random.default_rng(3).normal(size=2000)
    assert 0.92 < covered(model, new, new_y).mean() < 0.98
    assert model.summary.settings.monotone == DIRECTIONS


@slow
def test_slopes_are_those_of_the_predictions():
    model = model_of_data_that_turn_back("gaussian")
    new = rows(20, seed=2)
    slopes = model.predict(new, slopes=True).slopes
    for column, step in enumerate(1e-7 * np.eye(4)[:3]):
        rises = model.predict(new + step).values - model.predict(new - step).values
        assert slopes[:, column] == pytest.approx(rises / 2e-7, rel=1e-4, abs=1e-6)


@slow
def test_a_damaged_curve_is_refused():
    arrays = to_arrays(imported("gaussian"))
    for name in ("monotone_knots.0", "monotone_heights.0"):
        with pytest.raises(DataError, match="inconsistent"):
            from_arrays(arrays | {name: arrays[name][..., :0:-1]})


def test_the_only_feature_can_have_a_direction():
    x = np.linspace(0, 1, 40)
    model = fit(x, -x + 0.2 * np.sin(20 * x), monotone={"x1": "increasing"})
    assert np.diff(model.predict(np.linspace(-1, 2, 99)).values).min() > -1e-12


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"monotone": {"kind": "increasing"}}, "not a category"),
        ({"monotone": {"upp": "increasing"}}, r"choose among \['up', 'down', 'free'\]"),
        ({"monotone": DIRECTIONS, "cyclic": {"up": 1}}, "or a cycle"),
        ({"monotone": DIRECTIONS, "smoother": "kernel"}, "set 'smoother' to auto"),
        ({"monotone": DIRECTIONS, "time": rows(30)[:, 0]}, "which is the 'time'"),
    ],
)
def test_a_direction_that_cannot_hold_is_refused(arguments, words):
    with pytest.raises(SettingsError, match=words):
        fit(rows(30), np.arange(30), features=FEATURES, **arguments)
