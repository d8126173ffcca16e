import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from engine import Feature
from tests.support.data import wendelberger
from tests.support.fits import PILOTS, fit

X, Y, _ = wendelberger(70)
NEW = wendelberger(5, seed=1)[0]
named = st.sampled_from([pilot | {"df": 2.0} for pilot in PILOTS.values() if pilot])
units = st.floats(-10, 10).map(lambda exponent: 10**exponent)


def assert_same(model, points, settings, target_unit=1.0):
    plain = fit(X, Y, **settings)
    assert model.summary.iterations == plain.summary.iterations
    assert model.predict(points).values / target_unit == pytest.approx(
        plain.predict(NEW).values, abs=1e-6
    )


@given(named, st.permutations(range(len(Y))))
def test_shuffling_rows_changes_nothing(settings, order):
    assert_same(fit(X[order], Y[order], **settings), NEW, settings)


@given(named, units, st.floats(-1e6, 1e6), st.sampled_from([-1, 1]))
def test_rescaling_and_shifting_a_feature_changes_nothing(settings, unit, shift, sign):
    def moved(points):
        return (points + np.array([shift, 0])) * [sign * unit, 1]

    assert_same(fit(moved(X), Y, **settings), moved(NEW), settings)


@given(named, units)
def test_rescaling_the_target_rescales_the_fit(settings, unit):
    assert_same(fit(X, Y * unit, **settings), NEW, settings, unit)


@pytest.mark.slow
@given(st.sampled_from(list(PILOTS.values())), units)
def test_equal_weights_of_any_size_give_the_unweighted_fit(settings, weight):
    assert_same(fit(X, Y, weights=np.full(len(Y), weight), **settings), NEW, settings)


def test_the_order_of_the_columns_does_not_change_the_default_fit():
    random = np.random.default_rng(0)
    rows = 150
    # The first two are spread exactly alike, as are the two categories.
    grid = [random.permutation(np.arange(rows) % levels) for levels in (15, 15, 3, 3)]
    x = np.column_stack([*grid, random.lognormal(size=(rows, 2))])
    y = np.sin(x[:, 0] / 3) * x[:, 2] + np.log(x[:, 4]) + 0.2 * random.normal(size=rows)
    x[::10, 5] = np.nan

    def answers(order):
        features = [Feature(f"x{place}", 3 * (at in (2, 3))) for place, at in enumerate(order)]
        model = fit(x[:, order], y, features=features, missing="learn")
        answer = model.predict(x[:20, order], interval="prediction")
        return np.r_[answer.values, answer.upper, model.summary.validation.rmse]

    assert answers([5, 3, 1, 4, 0, 2]) == pytest.approx(answers([0, 1, 2, 3, 4, 5]), abs=1e-9)
