"""The ratios, jumps and scores of levels that `auto` adds to a row's coordinates."""

from functools import cache

import numpy as np
import pytest

from engine import DataError, Feature
from engine.auto.tuning.base_embedding import base_embedding
from engine.auto.tuning.derived.find import with_derived_coordinates
from engine.inputs.sample import NEW_LEVEL, checked_sample
from engine.prediction.serialization import from_arrays, to_arrays
from tests.support.data import rms
from tests.support.fits import fit

FEATURES = ["rooms", "households", "age", Feature("grade", 5)]
GRADE_EFFECTS = np.array([0.0, 2.0, 0.5, 1.5, 1.0])
THRESHOLD = 43.0
NOISE = 0.2


def districts(rows, seed):
    """x and the true mean, which follows rooms per household and jumps at an age."""
    random = np.random.default_rng(seed)
    households = random.lognormal(5, 1, rows)
    rooms_each = random.lognormal(1.5, 0.2, rows)
    age = random.uniform(18, 80, rows)
    grade = random.integers(0, 5, rows)
    truth = np.sin(6 * np.log(rooms_each)) + 2 * (age > THRESHOLD) + GRADE_EFFECTS[grade]
    return np.column_stack([rooms_each * households, households, age, grade]), truth


X, TRUTH = districts(600, seed=0)
Y = TRUTH + NOISE * np.random.default_rng(1).normal(size=len(X))
NEW, NEW_TRUTH = districts(500, seed=2)


@cache
def model():
    return fit(X, Y, features=FEATURES, missing="learn")


def found_in(x, y, features):
    sample = checked_sample(x, y, None, features)
    base = base_embedding(sample, is_trend=np.zeros(len(features), dtype=bool))
    return with_derived_coordinates(base, sample).derived


def test_the_ratio_the_jump_and_the_order_of_the_levels_are_found():
    derived = found_in(X, Y, FEATURES)
    assert derived.ratios.numbers.tolist() == [[0, 1]]
    assert derived.jumps.numbers.tolist() == [2]
    assert derived.jumps.knots[0] == pytest.approx(THRESHOLD, abs=0.3)
    (scores,) = derived.scores.scores
    assert np.argsort(scores[:5]).tolist() == np.argsort(GRADE_EFFECTS).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_none_is_found_in_a_smooth_table_of_independent_features(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.lognormal(size=(1000, 3)), random.integers(0, 5, 1000)])
    y = np.log(x[:, 0]) * np.log(x[:, 1]) + np.tanh(x[:, 2]) + 0.3 * random.normal(size=1000)
    assert found_in(x, y, FEATURES).count == 0


def test_the_fit_follows_them():
    errors = model().predict(NEW).values - NEW_TRUTH
    from_threshold = np.abs(NEW[:, 2] - THRESHOLD)
    assert rms(errors[from_threshold > 0.3]) < NOISE / 2
    # A smooth step would miss by half of the jump here.
    assert rms(errors[(from_threshold > 0.3) & (from_threshold < 1.5)]) < NOISE


def test_slopes_through_them_match_finite_differences():
    rows = NEW[:6].copy()
    (knot,) = model().predictor.surface.embedding.derived.jumps.knots
    rows[0, 2] = knot  # where the jump is steepest
    slopes = model().predict(rows, slopes=True).slopes
    for column in range(3):
        step = np.zeros(4)
        step[column] = 1e-5
        rise = model().predict(rows + step).values - model().predict(rows - step).values
        assert slopes[:, column] == pytest.approx(rise / 2e-5, rel=1e-4, abs=1e-6)


def test_a_zero_under_a_ratio_and_a_new_level_get_sane_answers():
    rows = np.array([[500, 0, 50, 1], [0, 100, 50, 1], [-5, -1, 50, 1], [500, 100, 50, NEW_LEVEL]])
    values = model().predictor.predict(rows.astype(float)).values
    assert ((values > Y.min() - 1) & (values < Y.max() + 1)).all()


def test_they_survive_as_arrays():
    after = from_arrays(to_arrays(model().predictor))
    assert after.surface.embedding.derived.count == 3
    assert after.predict(NEW).values == pytest.approx(model().predict(NEW).values, rel=1e-9)


@pytest.mark.parametrize(
    "name",
    ["ratios.numbers", "ratios.floors", "jumps.numbers", "jumps.widths", "level_scores.categories"],
)
def test_an_array_of_theirs_with_impossible_values_is_refused(name):
    arrays = to_arrays(model().predictor)
    with pytest.raises(DataError, match=name):
        from_arrays(arrays | {name: arrays[name] - 1000})


def test_a_direction_holds_through_a_ratio_and_keeps_a_jump_sharp():
    directions = {"rooms": "increasing", "age": "increasing"}
    constrained = fit(X, Y, features=FEATURES, monotone=directions)
    for row in NEW[:10]:
        x = np.tile(row, (200, 1))
        x[:, 0] *= np.geomspace(0.3, 3, 200)
        assert np.diff(constrained.predict(x).values).min() > -1e-10
    either_side = np.tile(NEW[0], (2, 1))
    either_side[:, 2] = [THRESHOLD - 0.4, THRESHOLD + 0.4]
    assert np.diff(constrained.predict(either_side).values) == pytest.approx(2, abs=0.3)
