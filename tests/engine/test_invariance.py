import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
