"""Fits with `time`, used as people use them: to forecast."""

from functools import cache

import numpy as np
import pytest

from engine import DataError, Feature
from engine.columns.date_periods import DatePeriod
from engine.prediction.serialization import from_arrays, to_arrays
from engine.sklearn.inspection import contributions
from engine.uncertainty.series import quantiles_of_totals
from tests.support.data import rms
from tests.support.fits import assert_fair_intervals, covered, fit, warning, warning_codes, widths

DATE = Feature("date", origin=0.0)
DAYS = 19_000.0 + np.arange(500)
SEASON = 100 + 10 * np.array([0, -1, 1, 2, 3, 1, -2, -3, 0, 2, 4, 9])
slow = pytest.mark.slow


def days(*dates):
    return np.array(dates, dtype="datetime64[D]").astype(float)


def month_starts(count):
    return (np.datetime64("2015-01") + np.arange(count)).astype("datetime64[D]").astype(float)


def forecaster(times, y, *, feature=DATE, **settings):
    return fit(times, y, features=[feature], time=times, **settings)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


SALES = np.tile(SEASON, 7) + 0.5 * np.arange(84) + 2 * noise(84)


@cache
def monthly_model():
    return forecaster(month_starts(72), SALES[:72])


@slow
def test_intervals_of_a_random_walk_widen_as_its_variance_does():
    inside, ends = [], []
    for seed in range(12):
        y = noise(130, seed).cumsum()
        model = forecaster(DAYS[:100], y[:100])
        inside.append(covered(model, DAYS[100:130], y[100:]))
        ends.append(widths(model, DAYS[[100, 129]]))
    assert np.mean(inside) >= 0.9
    # The true intervals are 3.92 sqrt(horizon) wide.
    assert np.median(ends, axis=0) == pytest.approx(3.92 * np.sqrt([1, 30]), rel=0.3)


@slow
@pytest.mark.parametrize("times", [DAYS[:330], month_starts(96)], ids=["daily", "monthly"])
def test_a_level_that_shifted_stays(times):
    past = len(times) * 3 // 4
    y = np.where(np.arange(past) < 0.8 * past, 100, 160) + 4 * noise(past)
    model = forecaster(times[:past], y)
    assert model.predict(times[past:]).values == pytest.approx(160, abs=6)
    assert widths(model, times[past:]).max() < 60


@slow
def test_a_shop_that_is_closed_at_weekends_sells_nothing_then():
    is_closed = (DAYS[:228] + 3) % 7 >= 5
    y = np.where(is_closed, 0, 200 + 20 * noise(228) + 3 * noise(228, 1).cumsum())
    model = forecaster(DAYS[:200], y[:200])
    found = model.predict(DAYS[200:228], interval="prediction")
    assert found.upper[is_closed[200:]].max() < 1
    assert found.values[~is_closed[200:]].mean() == pytest.approx(y[200:].sum() / 20, rel=0.1)
    assert_fair_intervals(model, DAYS[200:228], y[200:], widest=2.5)  # for one path of a walk


def test_a_monthly_series_keeps_its_season_and_its_trend():
    model = monthly_model()
    assert rms(model.predict(month_starts(84)[72:]).values - SALES[72:]) < 3.5
    assert model.summary.auto.cycles == {"date": ["season"]}
    assert warning_codes(model) == []


def test_validation_compares_with_the_last_season_at_each_horizon():
    validation = monthly_model().summary.validation
    # Three windows of a year each.
    errors = (SALES[36:72] - SALES[24:60]).reshape(3, 12)
    assert (validation.baseline, validation.rows) == ("last_season", 36)
    assert validation.baseline_rmse == pytest.approx(rms(errors))
    assert validation.step == pytest.approx(30.44, abs=0.05)
    bands = [(band.first_step, band.last_step) for band in validation.by_horizon]
    assert bands == [(1, 1), (2, 2), (3, 4), (5, 8), (9, 12)]
    for band in validation.by_horizon:
        theirs = errors[:, band.first_step - 1 : band.last_step]
        assert (band.rows, band.baseline_rmse) == (theirs.size, pytest.approx(rms(theirs)))
    squares = sum(band.rows * band.rmse**2 for band in validation.by_horizon)
    assert squares == pytest.approx(36 * validation.rmse**2)


def test_a_model_that_loses_to_the_last_season_says_so():
    model = forecaster(month_starts(72), SALES[:72], smoother="kernel")
    assert "worse than repeating the last season" in warning(model, "worse_than_baseline")


def test_a_forecast_is_flagged_only_beyond_the_horizon_that_was_validated():
    flags = monthly_model().predict(month_starts(90)[72:]).extrapolated
    assert flags.tolist() == [False] * 12 + [True] * 6
    assert monthly_model().predict(days("2014-12-01")).extrapolated.all()


def test_every_day_of_a_month_gets_that_months_answer():
    model = monthly_model()
    found = model.predict(days("2021-12-01", "2021-12-15", "2021-12-31"), interval="prediction")
    assert np.ptp([found.values, found.lower, found.upper], axis=1).max() < 1e-9
    assert not found.extrapolated.any()
    assert found.values[0] == pytest.approx(SALES[83], abs=8)


def test_dates_mean_their_periods_without_time_too():
    model = fit(month_starts(73)[1:] - 1, SALES[:72], features=[DATE])
    first, last = model.predict(days("2019-12-01", "2019-12-31")).values
    assert first == pytest.approx(last)
    assert first == pytest.approx(SALES[59], abs=8)


@pytest.mark.parametrize(
    ("marks", "asked", "start"),
    [
        (("2020-01-31", "2020-02-28", "2020-03-31", "2020-04-30"), "2021-06-02", "2021-06-01"),
        (("2020-03-31", "2020-06-30", "2020-09-30", "2020-12-31"), "2021-04-01", "2021-04-01"),
        (("2020-02-15", "2020-05-15", "2020-08-15", "2020-11-15"), "2021-03-31", "2021-01-01"),
        (("2020-02-01", "2020-05-01", "2020-08-01", "2020-11-01"), "2021-01-31", "2020-11-01"),
        (("1966-12-31", "1967-12-31", "1968-12-31", "1970-12-31"), "1960-07-04", "1960-01-01"),
        (("2020-01-01", "2020-01-08", "2020-01-15", "2020-01-22"), None, None),
        (("2020-01-09", "2020-02-17", "2020-03-11", "2020-04-25"), None, None),
    ],
    ids=["months", "quarters", "middles", "fiscal", "years", "weeks", "chance"],
)
def test_the_period_that_dates_mark(marks, asked, start):
    period = DatePeriod.marked_by(days(*marks))
    if asked is None:
        assert period is None
    else:
        assert period.snapped(days(asked)) == days(start)


@slow
@pytest.mark.parametrize(
    ("times", "settings"),
    [((2015 + np.arange(84) / 12).round(2), {}), (np.arange(84.0), {"cyclic": {"t": 12}})],
    ids=["decimal years", "cyclic"],
)
def test_a_time_in_numbers_can_have_a_season(times, settings):
    model = forecaster(times[:72], SALES[:72], feature="t", **settings)
    assert rms(model.predict(times[72:]).values - SALES[72:]) < 3.5


def test_a_season_that_the_times_do_not_show_is_found_in_the_target():
    model = forecaster(np.arange(72.0), SALES[:72], feature="t")
    assert rms(model.predict(np.arange(72.0, 84)).values - SALES[72:]) < 3.5
    assert forecaster(np.arange(72.0), noise(72).cumsum(), feature="t").summary.auto.cycles == {}


@slow
@pytest.mark.parametrize("named", [[1, 2], [1], None])
def test_series_that_two_columns_name_are_told_apart(named):
    month, shop, product = np.indices((30, 2, 3)).reshape(3, -1)
    x = np.column_stack([month_starts(30)[month], shop, product])
    y = SEASON[month % 12] * (1 + shop * product) + noise(len(x))
    features = [DATE, Feature("shop", 2), Feature("product", 3)]
    model = fit(x, y, features=features, time=x[:, 0], groups=named and x[:, named])
    assert model.predictor.forecast.series_keys.shape == (6, 2)
    assert model.summary.validation.baseline_rmse < 2


def shops(count):
    """Rows and sales by shop and month, with a shared season and 5% noise."""
    x = np.stack(np.meshgrid(month_starts(60), np.arange(count)), axis=-1)
    sizes = np.geomspace(0.5, 10, count)[:, None]
    return x, sizes * np.tile(SEASON, 5) * np.exp(0.05 * noise((count, 60)))


def panel_of(x, y, **settings):
    features = [DATE, Feature("shop", int(x[:, 1].max()) + 1)]
    return fit(x, y, features=features, time=x[:, 0], groups=x[:, 1], **settings)


@slow
@pytest.mark.parametrize("closed", [slice(42), slice(20, 26), slice(45, None)], ids=str)
def test_a_shop_that_opens_or_closes_harms_no_other(closed):
    x, y = shops(6)
    y[0, closed] = 0
    model = panel_of(x[:, :54].reshape(-1, 2), y[:, :54].ravel())
    new, truth = x[:, 54:].reshape(-1, 2), y[:, 54:].ravel()
    assert model.predict(new).values == pytest.approx(truth, rel=0.17)
    assert covered(model, new, truth).mean() > 0.88
    assert np.median(widths(model, new) / np.maximum(truth, 1)) < 0.3
    assert warning_codes(model) == ["series_closed"]


@slow
def test_intermittent_sales_are_no_closures():
    x, y = shops(6)
    y = np.random.default_rng(0).poisson(y / 1000)
    assert "series_closed" not in warning_codes(panel_of(x.reshape(-1, 2), y.ravel()))


@pytest.mark.parametrize("months", [26, 50])
def test_a_shop_that_closes_each_winter_opens_each_summer(months):
    y = np.tile(SEASON * (np.arange(12) > 2), 6) * np.exp(0.05 * noise(72))
    model = forecaster(month_starts(months), y[:months])
    later = slice(months, months + 12)
    assert model.predict(month_starts(72)[later]).values == pytest.approx(y[later], abs=25)


@slow
def test_a_young_shop_is_less_sure_than_an_old_one():
    x, y = shops(8)
    is_past = (np.arange(60) < 54) & ((np.arange(8)[:, None] > 1) | (np.arange(60) == 53))
    model = panel_of(x[is_past], y[is_past])
    relative = widths(model, x[:, 56]) / model.predict(x[:, 56]).values
    assert relative[:2].min() > relative[2:].max()


@slow
def test_weekends_that_stopped_leave_the_weekdays_intervals_alone():
    is_closed = ((DAYS[:392] + 3) % 7 >= 5) & (np.arange(392) > 280)
    y = np.where(is_closed, 0, 100 + 10 * noise(392))
    model = forecaster(DAYS[:364], y[:364])
    found = model.predict(DAYS[364:392], interval="prediction")
    baseline, parts = contributions(model, DAYS[364:392, None])
    assert baseline + parts[:, 0] == pytest.approx(found.values, abs=1e-9)
    is_open = ~is_closed[364:]
    assert found.upper[~is_open].max() == 0
    assert found.lower[is_open] == pytest.approx(80, abs=7)
    assert found.upper[is_open] == pytest.approx(120, abs=7)


def test_a_month_that_was_sent_again_is_asked_about():
    times = month_starts(72)[[*range(72), 71]]
    y = np.r_[SALES[:71], SALES[71] / 2, SALES[71]]
    with pytest.raises(DataError, match=r"row 71 .*row 72 .*'repeated_times'"):
        forecaster(times, y)
    revised = forecaster(times, y, repeated_times="last")
    later = month_starts(84)[72:]
    assert revised.predict(later).values == pytest.approx(monthly_model().predict(later).values)


@slow
@pytest.mark.parametrize("shared", [0.0, 0.05])
def test_a_total_allows_for_the_errors_that_series_share(shared):
    x, y = shops(30)
    y *= np.exp(shared * noise(60, seed=1))
    model = panel_of(x[:, :48].reshape(-1, 2), y[:, :48].ravel())
    found = model.predict(x[:, 48:].reshape(-1, 2), interval="prediction")
    ends = np.column_stack([found.lower, found.upper])
    lower, upper = quantiles_of_totals(
        found.values,
        wanted=ends,
        opposite=ends[:, ::-1],
        labels=np.tile(np.arange(12), 30),
        correlation=model.predictor.forecast.correlation,
    ).T
    totals = y[:, 48:].sum(axis=0)
    assert np.mean((lower < totals) & (totals < upper)) > 0.9
    # A total of these sizes has 0.235 of each shop's own noise.
    needed = 3.92 * np.hypot(shared, 0.235 * 0.05)
    assert 0.8 < np.mean((upper - lower) / totals) / needed < 1.6


@slow
class TestPanel:
    """Eight shops, numbered from 100, whose sizes differ a thousandfold."""

    sizes = np.geomspace(3, 3000, 8)
    months, shops = np.meshgrid(month_starts(48), 100 + np.arange(8))
    offers = np.random.default_rng(1).random(shops.shape) < 0.2
    means = sizes[:, None] * np.tile(SEASON, 4) / 100 * (1 + 0.3 * offers)
    means *= np.exp(0.02 * noise(shops.shape, 2).cumsum(axis=1))
    y = means * np.exp(0.05 * noise(shops.shape))
    x = np.stack([months, shops, offers], axis=-1)
    past, future = x[:, :36].reshape(-1, 3), x[:, 36:].reshape(-1, 3)

    @pytest.fixture(scope="class")
    @classmethod
    def model(cls):
        return fit(
            cls.past,
            cls.y[:, :36].ravel(),
            features=[DATE, "shop", "offer"],
            time=cls.past[:, 0],
            groups=cls.past[:, 1],
        )

    def test_every_shop_has_its_own_level_and_shares_the_rest(self, model):
        found = model.predict(self.future, interval="prediction")
        ratios = found.values.reshape(8, 12) / self.means[:, 36:]
        assert np.sqrt(np.mean(np.log(ratios) ** 2, axis=1)).max() < 0.15
        assert not found.extrapolated.any()
        # Eight walks are too few to measure coverage by shop, so each width is held to the truth.
        true_width = 3.92 * np.sqrt(0.05**2 + 0.02**2 * np.arange(1, 13)).mean()
        log_widths = np.log(found.upper / found.lower).reshape(8, 12).mean(axis=1)
        assert log_widths == pytest.approx(true_width, rel=0.2)
        assert_fair_intervals(model, self.future, self.y[:, 36:].ravel(), least=0.88)
        validation = model.summary.validation
        assert validation.scheme == "time"
        assert validation.rmse < validation.baseline_rmse

    def test_a_new_shop_is_answered_with_a_wide_interval_and_a_flag(self, model):
        found = model.predict([[self.future[0, 0], 999, 0]], interval="prediction")
        assert found.lower < 10 < found.values < 1000 < found.upper
        assert found.extrapolated.all()

    def test_it_comes_back_from_its_arrays_unless_they_are_damaged(self, model):
        arrays = to_arrays(model.predictor)
        rows = model.numbered_series[0].coded(self.future)
        before, after = (
            each.predict(rows, interval="prediction")
            for each in (model.predictor, from_arrays(arrays))
        )
        assert np.array_equal([before.values, before.upper], [after.values, after.upper])
        for name in ("wander.keys", "wander.time", "forecast.time", "phases.1", "date_periods.0"):
            with pytest.raises(DataError, match="inconsistent"):
                from_arrays(arrays | {name: arrays[name] + 1000})


@slow
def test_a_forecast_is_still_the_literal_iteration_of_one_smoother():
    model = monthly_model()
    surface = model.predictor.surface
    points = surface.embedding(model.predictor.expansion(month_starts(84)[:, None]))
    covariance = surface.basis.covariance.between(points, points[:72])
    smoother = covariance @ np.linalg.inv(covariance[:72] + model.summary.penalty * np.eye(72))
    y = model.predictor.target.transform(SALES[:72])
    beta = np.zeros(72)
    for _ in range(model.summary.iterations):
        beta += y - y.mean() - smoother[:72] @ beta
    expected = model.predictor.target.mean(y.mean() + smoother @ beta)
    assert model.predict(month_starts(84)).values == pytest.approx(expected, rel=1e-7)
