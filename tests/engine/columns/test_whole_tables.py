"""Gaps, new levels, dates, cycles and awkward targets."""

import numpy as np
import pytest

from engine import DataError, Feature, SettingsError
from tests.support.data import rms
from tests.support.fits import assert_fair_intervals, covered, fit, warning, widths
from tests.support.public import monthly, public

each_smoother = pytest.mark.parametrize("smoother", ["auto", "kernel", "duchon"])
FEATURES = ["a", "b", Feature("kind", 4)]
pytestmark = pytest.mark.slow
DATE = [Feature("date", origin=0.0)]


def table(rows, seed=0, gaps=0.0):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.random((rows, 2)), random.integers(0, 4, rows)])
    y = 4 * x[:, 0] + np.sin(4 * x[:, 1]) + x[:, 2] - 4 + 0.2 * random.normal(size=rows)
    x[random.random(x.shape) < gaps] = np.nan
    return x, y


@each_smoother
@pytest.mark.parametrize("gaps", [0.0, 0.15], ids=["none in training", "some in training"])
def test_a_gap_or_a_new_level_is_answered_with_a_wider_interval_that_covers(smoother, gaps):
    model = fit(*table(400, gaps=gaps), features=FEATURES, missing="learn", smoother=smoother)
    new, y = table(1000, seed=1)
    assert model.summary.rows == 400
    assert 0.9 < covered(model, new, y).mean() < 0.995
    for column, value in ((0, np.nan), (1, np.nan), (2, np.nan), (2, -1)):
        lacking = new.copy()
        lacking[:, column] = value
        assert rms(y - model.predict(lacking).values) < 1.45
        assert (widths(model, lacking) > widths(model, new)).mean() > 0.97
        assert_fair_intervals(model, lacking, y, least=0.88)


@each_smoother
def test_learning_changes_nothing_on_a_complete_table(smoother):
    x, y = table(100)
    plain, learned = (
        fit(x, y, features=FEATURES, missing=m, smoother=smoother) for m in ("error", "learn")
    )
    found, expected = (model.predict(x, interval="prediction") for model in (learned, plain))
    assert [*found.values, *found.upper] == pytest.approx([*expected.values, *expected.upper])
    with pytest.raises(DataError, match="missing='learn'"):
        plain.predict([[np.nan, 0.5, 1]])


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_does_not_chase_the_larger_errors_of_rows_with_gaps(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack(
        [random.uniform(0, 10, 2300), random.normal(size=2300), random.integers(0, 2, 2300)]
    )
    y = x @ [2, 3, 10] + random.normal(size=2300)
    fitted = np.where(random.random((300, 3)) < [0.1, 0, 0.1], np.nan, x[:300])
    model = fit(fitted, y[:300], features=["a", "b", Feature("kind", 2)], missing="learn")
    for column, unexplained in ((0, np.hypot(20 / 12**0.5, 1)), (2, np.hypot(5, 1))):
        lacking = x[300:].copy()
        lacking[:, column] = np.nan
        assert rms(y[300:] - model.predict(lacking).values) < 1.1 * unexplained
        assert_fair_intervals(model, lacking, y[300:], least=0.92)


def test_being_missing_can_be_the_signal():
    x, y = table(300)
    absent = np.arange(300) % 10 > 0
    x = np.column_stack([x, np.where(absent, np.nan, 1.0), np.full(300, np.nan)])
    model = fit(x, y + 3 * absent, features=[*FEATURES, "ticked", "empty"], missing="learn")
    assert model.summary.features == ["a", "b", "kind", "ticked"]
    found = model.predict([[0.5, 0.5, 1, np.nan, 0], [0.5, 0.5, 1, 1, 0]], slopes=True)
    assert found.values[0] - found.values[1] == pytest.approx(3, abs=0.2)
    assert np.isnan(found.slopes[0]).tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    "settings", [{"bandwidths": [0.3, 0.3, 0.5]}, {"selection": {}}, {"df": 1.2, "selection": {}}]
)
def test_gaps_go_with_other_settings(settings):
    model = fit(*table(200, gaps=0.1), features=FEATURES, missing="learn", **settings)
    new, y = table(200, seed=1)
    assert rms(y - model.predict(new).values) < 0.45


@pytest.mark.parametrize(("smoother", "rows"), [("auto", 4000), ("auto", 12_000), ("matern", 4000)])
def test_a_category_of_thousands_of_levels(smoother, rows):
    random = np.random.default_rng(0)
    shares, effects = 1 / np.arange(1, 3001), random.normal(size=3000)
    codes = random.choice(3000, rows + 2000, p=shares / shares.sum())
    x = np.column_stack([random.random(len(codes)), codes])
    y = x[:, 0] + effects[codes] + 0.3 * random.normal(size=len(codes))
    features = ["size", Feature("postcode", 3000)]
    model = fit(x[:rows], y[:rows], features=features, missing="learn", smoother=smoother)
    errors = y[rows:] - model.predict(x[rows:]).values
    assert rms(errors[codes[rows:] < 50]) < 0.36
    assert rms(errors) < (0.65 if smoother == "auto" else 0.8)
    assert_fair_intervals(model, x[rows:], y[rows:], least=0.92)


def forecast(name, target="value"):
    """The model without the last 24 months, its forecast, and its error over the baseline's."""
    days, y = monthly(name, target)
    model, drift = fit(days[:-24], y[:-24], features=DATE), np.mean(y[12:-24] - y[:-36])
    baseline = np.tile(y[-36:-24], 2) + drift * np.repeat([1, 2], 12)
    found = model.predict(days[-24:], interval="confidence")
    return model, found, rms(y[-24:] - found.values) / rms(y[-24:] - baseline)


def test_trend_and_season_go_on_with_intervals_that_widen():
    model, found, ratio = forecast("Stat2Data/CO2Hawaii", "CO2")
    assert ratio < 1
    assert model.summary.validation.scheme == "time"
    assert (found.std_errors[12:] > found.std_errors[:12]).all()
    assert model.summary.auto.cycles == {"date": ["season"]}


def test_monthly_forecasts_beat_last_years_value_plus_drift_as_a_rule():
    names = [f"datasets/{name}" for name in ("AirPassengers", "nottem", "UKDriverDeaths")]
    names += [f"fpp2/{name}" for name in ("a10", "h02", "debitcards", "elecequip")]
    ratios = [forecast(name)[2] for name in names]
    assert np.exp(np.mean(np.log(ratios))) < 1
    assert max(ratios) < 2


def test_an_hourly_forecast_is_near_last_weeks_values():
    y = public("fpp2/elecdemand", "Demand")[1][::2][3000 : 3000 + 168 * 9]
    days = 16_196 + np.arange(len(y)) / 24
    model = fit(days[:-168], y[:-168], features=DATE)
    assert rms(y[-168:] - model.predict(days[-168:]).values) < 1.25 * rms(y[-168:] - y[-336:-168])
    assert model.summary.auto.cycles == {"date": ["hour", "weekday"]}


@pytest.mark.parametrize("asked", [{"validate": "rows"}, {}])
def test_a_date_brings_weekdays_and_holidays_and_stays_one_feature(asked):
    dates = np.arange("2010-01-01", "2017-01-01", dtype="datetime64[D]")
    days, years = (
        dates.astype(float),
        np.unique(dates.astype("datetime64[Y]")).astype("datetime64[M]"),
    )
    christmas = np.isin(dates, (years + 11).astype("datetime64[D]") + 24)
    last_monday_of_may = np.isin(dates, np.busday_offset(years + 5, -1, "forward", "Mon"))
    truth = days / 1000 - 2.0 * ~np.is_busday(dates) - 3 * christmas - 3 * last_monday_of_may
    past = dates < np.datetime64("2016-01-01")
    y = truth + 0.1 * np.random.default_rng(0).normal(size=len(days))
    model = fit(days[past] - 14_000, y[past], features=[Feature("date", origin=14_000)], **asked)
    found = model.predict(days[~past] - 14_000, slopes=True)
    assert abs(found.values - truth[~past]).max() < 0.5
    assert (model.summary.features, found.slopes.shape) == (["date"], (366, 1))
    assert np.median(found.slopes) == pytest.approx(1e-3, rel=0.3)


@each_smoother
def test_a_cyclic_feature_wraps_around(smoother):
    random = np.random.default_rng(0)
    x = np.column_stack([random.uniform(10, 350, 200), random.random(200)])
    y = np.cos(np.radians(x[:, 0])) + x[:, 1] + 0.1 * random.normal(size=200)
    model = fit(x, y, features=["wind", "b"], cyclic={"wind": 360}, smoother=smoother)
    found = model.predict([[0, 0.5], [360, 0.5], [-720, 0.5], [90, 0.5]], slopes=True)
    assert found.values[0] == found.values[1] == found.values[2] == pytest.approx(1.5, abs=0.1)
    assert found.slopes[3, 0] == pytest.approx(-np.pi / 180, rel=0.2)
    assert not found.extrapolated.any()
    assert model.summary.settings.cyclic == {"wind": 360}


@pytest.mark.parametrize("name", ["kind", "absent"])
def test_only_a_numeric_feature_can_be_cyclic(name):
    with pytest.raises(SettingsError, match=name):
        fit(*table(30), features=FEATURES, cyclic={name: 7})


def multiplicative(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((rows, 4))
    logs = x @ [2, 1.5, 1, 1]
    return x, np.exp(logs + 0.3 * random.normal(size=rows)), np.exp(logs + 0.3**2 / 2)


@each_smoother
@pytest.mark.parametrize("scale", ["log", "sqrt"])
def test_on_another_scale_predictions_are_means_and_slopes_are_in_the_users_units(smoother, scale):
    (x, y, _), (new, new_y, means) = multiplicative(600), multiplicative(3000, seed=1)
    model = fit(x, y, target_scale=scale, smoother=smoother)
    found = model.predict(new, slopes=True)
    assert found.values.mean() == pytest.approx(means.mean(), rel=0.03)
    assert 0.92 < covered(model, new, new_y).mean() < 0.98
    step = np.array([1e-6, 0, 0, 0])
    rises = model.predict(new[:9] + step).values - model.predict(new[:9] - step).values
    assert found.slopes[:9, 0] == pytest.approx(rises / 2e-6, rel=1e-4)
    assert model.fitted == pytest.approx(model.predict(x).values)
    assert model.summary.target_scale == scale


def test_auto_chooses_the_scale_and_a_named_smoother_does_not():
    x, y, _ = multiplicative(600)
    assert fit(x, y).summary.target_scale != "identity"
    assert fit(x, y, smoother="duchon").summary.target_scale == "identity"
    additive = (
        0.2 + 30 * x[:, 0] ** 6 + 3 * x[:, 1] + 0.05 * np.random.default_rng(1).normal(size=600)
    )
    assert fit(x, additive).summary.target_scale == "identity"


@pytest.mark.parametrize(("scale", "least"), [("log", 0), ("sqrt", -1)])
def test_a_scale_that_the_target_rules_out_is_refused(scale, least):
    with pytest.raises(DataError, match=rf"down to {least}\. Use identity"):
        fit(np.arange(9), np.arange(9) + least, target_scale=scale)


def test_counts_and_their_bounds_are_never_negative_unless_the_scale_is_identity():
    random = np.random.default_rng(0)
    x, new = random.random((500, 2)), random.uniform(-0.5, 1.5, (3000, 2))
    y = random.poisson(np.exp(6 * x[:, 0] - 4))
    model = fit(x, y)
    for interval in ("confidence", "prediction"):
        assert model.predict(new, interval=interval).lower.min() >= 0
    assert model.fitted.mean() == pytest.approx(y.mean(), rel=0.04)
    assert rms(model.fitted - np.exp(6 * x[:, 0] - 4)) < 0.2
    assert fit(x, y, target_scale="identity").predict(new, interval="prediction").lower.min() < 0


def test_a_forecast_that_runs_into_zero_does_not_claim_to_be_sure():
    years = np.arange(40.0)
    model = fit(years, 100 - 2.4 * years + np.random.default_rng(0).normal(size=40), time=years)
    assert model.predict([50]).values < 1
    assert widths(model, [50]) > 1


def test_a_yes_or_no_target_stays_a_probability():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 2))
    model = fit(x, x[:, 0] + 0.3 * random.normal(size=300) > 0)
    for interval in ("confidence", "prediction"):
        found = model.predict(3 * x, interval=interval)
        assert 0 <= found.lower.min() <= found.values.min() <= found.upper.max() <= 1


@pytest.mark.parametrize(
    ("rows", "wild"), [(150, {40: 999}), (150, {3: -50, 77: 30, 120: 30}), (25, {7: 999})]
)
def test_wild_targets_that_are_dropped_are_named_and_do_not_move_the_curve(rows, wild):
    x = np.linspace(0, 6, rows)
    y = np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=rows)
    y[list(wild)] = list(wild.values())
    model = fit(x, y, wild_targets="drop")
    assert abs(model.fitted - np.sin(x)).max() < 0.2
    assert np.median(widths(model, x)) < 0.8
    assert all(
        f"row {row} ({value})" in warning(model, "outlying_value") for row, value in wild.items()
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tail", ["lognormal", "pareto", "mostly zero"])
def test_real_heavy_tails_keep_their_mean(tail, seed):
    random = np.random.default_rng(seed)
    x = random.random((300, 2))
    sizes = random.pareto(1.5, 300) if tail == "pareto" else random.lognormal(sigma=1.5, size=300)
    y = (1 + x[:, 0]) * sizes * (random.random(300) < (0.15 if tail == "mostly zero" else 1))
    model = fit(x, y)
    assert not len(model.wild_rows)
    assert model.fitted.mean() == pytest.approx(y.mean(), rel=0.1)


def test_large_targets_that_a_feature_explains_are_kept():
    x, y = table(300)
    x[:, 2] = 3 * (np.arange(300) < 4)
    model = fit(x, y + 100 * x[:, 2], features=FEATURES)
    assert model.predict([[0.5, 0.5, 3]]).values == pytest.approx([300], abs=10)
