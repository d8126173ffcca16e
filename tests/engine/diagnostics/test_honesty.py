"""Cases in which a fit could be confidently wrong."""

import numpy as np
import pytest

from engine import DataError, Feature, SettingsError
from engine.inputs.sample import checked_sample, with_groups_or_time
from engine.validation.held_out import ValidationPlan
from tests.support.data import friedman, rms
from tests.support.fits import assert_fair_intervals, covered, fit, warning, warning_codes, widths
from tests.support.public import public

pytestmark = pytest.mark.slow
DATE = [Feature("time", origin=0.0)]


def noisy(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((rows, 3))
    return x, np.sin(4 * x[:, 0]) + x[:, 1] + 0.7 * random.normal(size=rows)


def hourly_demand(hours, seed=0):
    """A daily and a weekly cycle on a wandering level."""
    random, t = np.random.default_rng(seed), np.arange(hours)
    level = np.zeros(hours)
    for hour in t[1:]:
        level[hour] = 0.99 * level[hour - 1] + 0.1 * random.normal()
    cycles = 2 * np.sin(2 * np.pi * t / 24) - 1.5 * ((t // 24 + 3) % 7 >= 5)
    return t / 24, 10 + cycles + level + 0.05 * random.normal(size=hours)


@pytest.mark.parametrize("rows", [3, 12, 100, 2000, 4000, 300_000])
@pytest.mark.parametrize("scheme", ["rows", "groups", "time"])
def test_no_tested_row_has_a_part_in_fitting_or_tuning_what_predicts_it(rows, scheme):
    labels = np.random.default_rng(0).permutation(rows) // min(max(rows // 4, 1), 7)
    sample = checked_sample(np.arange(rows), np.arange(rows), None, None)
    sample = with_groups_or_time(
        sample, *(labels if scheme == s else None for s in ("groups", "time"))
    )
    plan = ValidationPlan.of(sample, 0)
    tested = np.concatenate([fold.test for fold in plan.folds])
    assert 0 < len(tested) == len(set(tested.tolist()))
    for train, test, tuning in plan.folds:
        for used in (train, plan.tunings[tuning]):
            assert len(used) >= rows // 3
            assert not np.isin(test, used).any()
            assert scheme != "groups" or not np.isin(labels[test], labels[used]).any()
            assert scheme != "time" or labels[used].max() < labels[test].min()


@pytest.mark.parametrize("rows", [400, 4000])
def test_the_held_out_figures_are_those_of_new_rows(rows):
    model, (new, y, _) = fit(*friedman(rows)[:2]), friedman(4000, seed=1)
    errors, found = y - model.predict(new).values, model.summary.validation
    assert (found.scheme, warning_codes(model)) == ("rows", [])
    assert (found.rmse, found.mae) == pytest.approx(
        (rms(errors), abs(errors).mean()), rel=3 / rows**0.5
    )
    assert found.r_squared == pytest.approx(1 - errors.var() / y.var(), abs=0.015)
    assert found.coverage == pytest.approx(0.95, abs=0.02)


def test_a_named_smoother_has_no_validation_unless_asked():
    assert fit(*noisy(60), smoother="kernel").summary.validation is None


@pytest.mark.parametrize("repeats", [2, np.arange(150) % 4 + 1], ids=["twice", "unevenly"])
def test_copies_of_rows_do_not_make_the_noise_look_like_zero(repeats):
    x, y = (np.repeat(each, repeats, axis=0) for each in noisy(150))
    model, (new, new_y) = fit(x, y), noisy(2000, seed=1)
    assert model.summary.validation.rmse == pytest.approx(
        rms(new_y - model.predict(new).values), rel=0.15
    )
    assert model.summary.loo_rmse > 0.6
    assert 0.91 < covered(model, new, new_y).mean() < 0.99
    assert warning(model, "duplicate_rows").startswith(f"{len(y) - 150} of {len(y)} rows")
    assert model.summary.rows == len(model.beta) == len(y)
    assert model.fitted == pytest.approx(model.predict(x).values)


def test_cross_validation_never_trains_on_a_copy_of_a_tested_row():
    x, y = (np.tile(each.T, 2).T for each in noisy(100))
    model = fit(x, y, bandwidths=0.02, criterion="rmse", cv={"folds": 5}, max_df=190)
    assert model.summary.criterion_value > 0.7
    assert "duplicate_rows" in warning_codes(model)


def test_rows_that_are_equal_by_chance_are_no_copies():
    random = np.random.default_rng(0)
    x = random.integers(0, 5, (600, 2))
    model = fit(x, random.random(600) < 0.1 + 0.2 * x[:, 0])
    assert "duplicate_rows" not in warning_codes(model)
    assert model.predict([[0, 2], [4, 2]]).values == pytest.approx([0.1, 0.9], abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_called_that(seed):
    random = np.random.default_rng(seed)
    (x, new), (y, new_y) = (
        np.split(random.normal(size=(1040, 100)), [40]),
        np.split(random.normal(size=1040), [40]),
    )
    model = fit(x, y)
    assert "no_better_than_mean" in warning_codes(model)
    assert model.summary.validation.r_squared < 0.1
    assert model.summary.validation.rmse > 0.9 * y.std()
    assert rms(new_y - model.predict(new).values) < 1.2
    assert_fair_intervals(model, new, new_y)


def test_three_rows_on_a_line_are_too_few_to_tell():
    model = fit([1, 2, 3], [2.0, 4.001, 6.0])
    assert "too_few_rows" in warning_codes(model)
    assert widths(model, [2.5]) > 1


def test_a_wide_table_leads_with_its_real_error():
    x, y, features = public("modeldata/ames", "Sale_Price")
    fitted, others = np.split(np.random.default_rng(0).permutation(len(y)), [600])
    model = fit(x[fitted], y[fitted], features=features, missing="learn")
    assert model.summary.validation.rmse == pytest.approx(
        rms(y[others] - model.predict(x[others]).values), rel=0.3
    )
    assert "iterations_at_bound" not in warning_codes(model)
    assert 0.92 < covered(model, x[others], y[others]).mean() < 0.98


class TestChicks:
    x, y, features = public("datasets/ChickWeight", "weight", ["Time", "Diet", "Chick"])
    new = x[:, 2] % 5 == 0

    def test_without_groups_the_chicks_are_found(self):
        model = fit(self.x[~self.new], self.y[~self.new], features=self.features)
        assert model.summary.validation.found_in == ["Chick"]
        grid = np.array(np.meshgrid([0, 10, 21], [1, 2, 3, 4], np.arange(1, 51))).reshape(3, -1).T
        assert 0 <= model.predict(grid).values.min() < model.predict(grid).values.max() < 500

    @pytest.mark.parametrize("smoother", ["auto", "kernel", "duchon"])
    def test_with_groups_the_figure_is_for_new_chicks(self, smoother):
        x, y, new = self.x[:, :2], self.y, self.new
        model = fit(x[~new], y[~new], groups=self.x[~new, 2], smoother=smoother)
        found = model.summary.validation
        criterion = "rmse" if model.summary.family == "gaussian" else "deviance"
        assert (found.scheme, model.summary.criterion) == ("groups", criterion)
        assert 30 < found.rmse < 45
        assert_fair_intervals(model, x[new], y[new])


@pytest.mark.parametrize("smoother", ["auto", "matern"])
def test_groups_keep_the_fit_from_learning_subjects_by_heart(smoother):
    def subjects(count, seed):
        random = np.random.default_rng(seed)
        traits, groups = random.random((count, 3)), np.arange(count).repeat(8)
        y = (2 * traits[:, 0] + random.normal(size=count))[groups]
        return traits[groups], y + 0.1 * random.normal(size=len(y)), groups

    (x, y, groups), (new, new_y, _) = subjects(60, 0), subjects(400, 1)
    plain, grouped = (fit(x, y, smoother=smoother, groups=given) for given in (None, groups))
    errors = [rms(new_y - model.predict(new).values) for model in (plain, grouped)]
    assert errors[1] < min(errors[0], 1.15)
    # Without groups, `auto` takes a subject for short-range detail, which spares new rows a little.
    by_heart = fit(x, y, smoother="matern")
    assert errors[1] < 0.95 * rms(new_y - by_heart.predict(new).values)
    assert grouped.summary.df < 0.5 * plain.summary.df
    assert grouped.summary.validation.rmse == pytest.approx(errors[1], rel=0.25)
    assert_fair_intervals(grouped, new, new_y, least=0.88)


def test_a_series_is_validated_forward_unless_rows_are_asked_for():
    x, y = hourly_demand(24 * 7 * 9)
    past = x < 7 * 8
    plain, forward = (
        fit(x[past], y[past], features=DATE, validate=each) for each in ("rows", None)
    )
    assert plain.summary.validation.rmse < 0.15
    assert forward.summary.validation.scheme == "time"
    by_hand = []
    for start in np.arange(1, 4) * -150 + past.sum():
        refit = fit(x[:start], y[:start], features=DATE, time=x[:start])
        by_hand.append(y[start : start + 150] - refit.predict(x[start : start + 150]).values)
    assert forward.summary.validation.rmse == pytest.approx(rms(by_hand), rel=0.3)
    assert forward.summary.validation.rmse > 5 * plain.summary.validation.rmse
    assert_fair_intervals(forward, x[~past], y[~past], widest=2.5)  # for one path of a walk


@pytest.mark.parametrize("smoother", ["kernel", "matern"])
def test_time_steers_a_named_smoother_too(smoother):
    x, y = hourly_demand(300)
    summary = fit(x, y, smoother=smoother, time=x).summary
    assert (summary.validation.scheme, summary.validation.rows, summary.criterion) == (
        "time",
        100,
        "rmse",
    )
    assert summary.validation.rmse > 1


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"groups": np.arange(30) % 3, "time": np.arange(30)}, SettingsError, "Give x a column"),
        ({"time": np.r_[np.inf, np.arange(29)]}, DataError, "infinite"),
        ({"groups": np.arange(30) % 2}, DataError, "only 2 distinct"),
        ({"groups": np.arange(5)}, DataError, "one value for each row"),
        ({"time": np.full(30, np.nan)}, DataError, "no gaps"),
        ({"time": np.arange(30), "cv": {"type": "consecutive"}}, SettingsError, "cv.type"),
    ],
)
def test_groups_and_times_that_cannot_serve_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(*noisy(30), **arguments)


@pytest.mark.parametrize("smoother", ["auto", "kernel", "thin_plate"])
@pytest.mark.parametrize("structure", ["groups", "time"])
@pytest.mark.parametrize("size", [2, 10])
def test_the_fewest_groups_or_times_still_give_a_model(smoother, structure, size):
    x, y = noisy(3 * size)
    model = fit(x[:, 0], y, smoother=smoother, **{structure: np.arange(3).repeat(size)})
    assert np.isfinite([model.summary.validation.rmse, *widths(model, [0.5])]).all()


@pytest.mark.parametrize("smoother", ["auto", "thin_plate", "duchon", "kernel"])
def test_off_the_line_of_collinear_features_the_error_is_largest(smoother):
    random = np.random.default_rng(0)
    a = random.random(150)
    x = np.column_stack([a, 2 * a + 1])
    model = fit(x, np.sin(3 * a) + 0.1 * random.normal(size=150), smoother=smoother)
    on, off = (model.predict(rows, interval="confidence") for rows in (x, [[0.2, 2.6], [0.5, 1.8]]))
    assert off.extrapolated.all()
    assert not on.extrapolated.any()
    assert off.std_errors.min() > on.std_errors.max()


@pytest.mark.parametrize("smoother", ["auto", "thin_plate", "kernel"])
def test_a_hole_in_the_data_is_flagged_and_covered(smoother):
    t = np.arange(1000.0)
    y, seen = np.sin(t / 25) + 0.1 * np.random.default_rng(0).normal(size=1000), abs(t - 500) > 300
    model = fit(t[seen], y[seen], smoother=smoother)
    assert_fair_intervals(model, t[~seen], y[~seen], least=0.93)
    assert model.predict(t[abs(t - 500) < 150]).extrapolated.all()
    assert not model.predict(t[seen][1:-1] + 0.5).extrapolated.any()


def test_ordinary_new_rows_are_seldom_called_far():
    random = np.random.default_rng(0)
    for x in (random.lognormal(size=(4000, 2)), random.normal(size=(4000, 12))):
        model = fit(x[:300], x[:300, 0], smoother="matern")
        within = ((x >= x[:300].min(axis=0)) & (x <= x[:300].max(axis=0))).all(axis=1)
        assert model.predict(x[within]).extrapolated.mean() < 0.02


def test_intervals_are_narrow_before_the_motorcycles_impact():
    x, y, _ = public("MASS/mcycle", "accel")
    model = fit(x, y)
    before, during = widths(model, [8, 30])
    assert before < 30 < 80 < during
    assert_fair_intervals(model, x, y, least=0.92)


@pytest.mark.parametrize("by", ["a feature", "the mean", "a level"])
def test_intervals_follow_the_noise(by):
    random = np.random.default_rng(0)
    x = np.column_stack([random.random((6000, 2)), random.integers(0, 5, 6000)])
    mean = 10 * x[:, 0] - 5
    noise = (
        0.1
        + {"a feature": 2 * x[:, 1], "the mean": 2 * x[:, 0] ** 2, "a level": 2.0 * (x[:, 2] == 3)}[
            by
        ]
    )
    y = mean + noise * random.normal(size=6000)
    model = fit(x[:1000], y[:1000], features=["a", "b", Feature("c", 5)])
    inside, found = covered(model, x[1000:], y[1000:]), widths(model, x[1000:])
    fifths = np.array_split(np.argsort(noise[1000:], kind="stable"), 5)
    assert min(inside[rows].mean() for rows in fifths) > 0.9
    assert 0.93 < inside.mean() < 0.97
    assert found[fifths[-1]].mean() > 3 * found[fifths[0]].mean()
