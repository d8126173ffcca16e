"""With only a dataset and a target, the fit is right. Each table has one trap."""

import numpy as np
import pandas as pd
import pytest

from tests.support.data import rms
from tests.support.tables import codes

pytestmark = pytest.mark.slow


@pytest.fixture
def random():
    return np.random.default_rng(3)


def fit(api, frame, **fields):
    return api.fit(api.upload(frame.to_csv(index=False)), "y", **fields)


def predict(api, model, frame):
    """The predictions, and the share of the frame's targets that their intervals hold."""
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    answer = api.predict(model, rows, interval="prediction")
    values, lower, upper = (
        np.array(answer[key], float) for key in ("predictions", "lower", "upper")
    )
    return values, np.mean((lower <= frame["y"]) & (frame["y"] <= upper))


def test_gaps_that_say_something_are_fitted_and_answered(api, random):
    is_gap = random.random(300) < 0.3
    x, income = random.normal(size=(2, 300))
    frame = pd.DataFrame({"id": range(300), "x": x, "income": np.where(is_gap, np.nan, income)})
    model = fit(api, frame.assign(y=5 * is_gap + random.normal(size=300)))
    (omitted,) = api.predict(model, [{"id": 7, "x": 0}])["predictions"]
    assert (model["rows"], omitted) == (300, pytest.approx(5, abs=0.5))


@pytest.mark.parametrize("loss", [40_000, -8640])
def test_a_tail_of_losses_counts_and_prices_no_row(api, random, loss):
    y = random.gamma(9, 100, 500)
    y[::60] = loss + np.arange(9)
    frame = pd.DataFrame({"x": random.normal(size=500), "y": y})
    values, covered = predict(api, fit(api, frame), frame)
    assert values == pytest.approx(np.full(500, y.mean()), rel=0.1)
    assert 0.92 < covered < 0.99


def test_a_lone_two_among_answers_stops_the_fit(api, random):
    frame = pd.DataFrame({"x": random.normal(size=200), "y": [0, 1] * 99 + [2, 0]})
    error = api.finished(api.submit(api.upload(frame.to_csv(index=False)), "y"))["error"]
    assert (error["code"], "row 198 (2)" in error["detail"]) == ("wild_targets_unclear", True)


def test_a_serial_number_is_left_out_and_an_id_that_repeats_is_used(api, random):
    stores = random.integers(0, 6, 200)
    y = np.array([0, 40, 12, 80, 33, 9])[stores] + random.normal(size=200)
    frame = pd.DataFrame({"StoreID": stores, "y": y}).sort_values("y")
    model = fit(api, frame.assign(InvoiceNo=5000 + 3 * np.arange(200)))
    assert (model["features"], model["validation"]["rmse"] < 1.2) == (["StoreID"], True)


def test_a_rare_yes_makes_no_copies(api, random):
    frame = pd.DataFrame(
        {"kind": random.choice(list("abcdef"), 900), "q": random.integers(1, 6, 900)}
    )
    assert "duplicate_rows" not in codes(fit(api, frame.assign(y=[1] * 6 + [0] * 894)))


def test_the_error_is_stated_for_new_subjects(api, random):
    def visits(count):
        traits = (60 + 10 * random.normal(size=(count, 2))).round(1).repeat(6, axis=0)
        y = random.normal(0, 3, count).repeat(6) + random.normal(0, 0.3, 6 * count)
        return pd.DataFrame({"weight": traits[:, 0], "height": traits[:, 1], "y": y})

    known, new = visits(250).sample(frac=1, random_state=0), visits(400)
    model = fit(api, known)
    values, covered = predict(api, model, new)
    assert model["validation"]["rmse"] == pytest.approx(rms(values - new["y"]), rel=0.25)
    assert (model["validation"]["scheme"], 0.88 < covered < 0.99) == ("groups", True)
    assert fit(api, known, validate="rows")["validation"]["rmse"] < 1


def test_a_falling_series_is_found_and_crosses_0(api, random):
    months = pd.date_range("2020-01-01", periods=66, freq="MS").astype(str)
    frame = pd.DataFrame(
        {"month": months, "y": 6100 - 100 * np.arange(66) + random.normal(0, 20, 66)}
    )
    model = fit(api, frame[:60])
    assert (model["time"], model["validation"]["scheme"]) == ("month", "time")
    assert predict(api, model, frame[60:])[0] == pytest.approx(100 - 100 * np.arange(6), abs=40)


@pytest.mark.parametrize("zone", ["UTC", "+05:30", "Europe/Paris"])
def test_one_instant_has_one_answer(api, zone):
    hours = pd.date_range("2024-03-26", periods=240, freq="h", tz=zone)
    frame = pd.DataFrame({"t": map(pd.Timestamp.isoformat, hours), "y": np.sin(hours.hour / 4)})
    instant = hours[200]
    rows = [[instant.tz_convert(each).isoformat()] for each in ("UTC", "-06:00", "+09:00")]
    found = api.predict(fit(api, frame, validate="rows"), rows)["predictions"]
    assert found == pytest.approx([frame["y"][200]] * 3, abs=0.15)


def test_local_midnights_that_were_written_in_utc_keep_their_weekdays(api):
    days = pd.date_range("2024-02-01", periods=120, tz="Europe/London")
    frame = pd.DataFrame({"day": days.tz_convert("UTC"), "y": 10.0 * (days.day_of_week == 5)})
    assert fit(api, frame, family="gaussian", validate="rows")["time_zone"] == "Europe/London"


def test_a_row_with_no_exposure_and_no_event_is_left_out(api, random):
    years = np.r_[0, 0, random.uniform(0.2, 1, 198)]
    frame = pd.DataFrame({"x": random.normal(size=200), "years": years, "y": random.poisson(years)})
    assert fit(api, frame, exposure="years")["rows"] == 198
