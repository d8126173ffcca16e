"""Panels, the flags of a forecast, and its plot."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from app.models.record import Encoding
from app.plots.outlook import _next_times
from engine import Feature
from ibr_client.summary import summary
from tests.support.fits import fit
from tests.support.tables import as_csv, assert_problem, shop_months
from tests.support.ways_in import as_files, as_rows

pytestmark = pytest.mark.slow
NAMES = ["month", "shop_id", "price"]


@pytest.fixture(scope="module")
def shops(api):
    return api.upload(as_csv(shop_months()))


@pytest.fixture(scope="module")
def panel(api, shops):
    return api.fit(shops, "sales", time="month", groups="shop_id", missing="drop")


def test_shop_numbers_are_a_category_and_a_feature(api, panel):
    assert panel["features"] == NAMES
    assert set(panel["encodings"][1]["levels"]) == {"7", "30", "1001"}
    rows = [["2024-01-31", shop, 5] for shop in (7, "30", 1001.0, "1,001")]
    answer = api.predict(panel, rows)
    assert answer["predictions"] == pytest.approx([10, 100, 1000, 1000], rel=0.1)
    assert answer["flags"] == []


def test_a_new_series_is_answered_by_every_route(api, panel):
    row = ["2024-01-01", 99, 5]
    answer = api.predict(panel, [row, [*row[:2], None]], interval="prediction", explain=True)
    assert answer["upper"][0] > 10 * answer["lower"][0]
    assert [flag["code"] for flag in answer["flags"]] == ["unknown_category", "missing_value"]
    assert "new series" in answer["flags"][0]["message"]
    found = as_rows(api, panel, NAMES, [row])
    found |= as_files(api, panel, pd.DataFrame([row], columns=NAMES).to_csv(index=False))
    assert found == dict.fromkeys(found, pytest.approx(answer["predictions"][:1]))


def test_the_series_is_added_to_features_and_a_gap_is_one_more(api):
    columns = shop_months()
    columns["shop_id"] = [None if shop == "30" else shop for shop in columns["shop_id"]]
    asked = {"time": "month", "groups": "shop_id", "features": ["month"], "missing": "learn"}
    model = api.fit(api.upload(as_csv(columns)), "sales", **asked)
    assert model["features"] == ["month", "shop_id"]
    assert api.predict(model, [["2024-01-01", None]])["predictions"] == pytest.approx(
        [100], rel=0.2
    )


def test_a_time_that_looks_like_a_row_index_is_a_feature(api):
    noise = np.random.default_rng(0).normal(size=(2, 40))
    columns = {"row": range(40), "z": noise[0], "y": np.arange(40) + noise[1]}
    assert api.fit(api.upload(as_csv(columns)), "y", time="row")["features"] == ["row", "z"]


def test_the_time_cannot_name_the_series(api, shops):
    request = {"dataset": shops["id"], "target": "sales", "time": "month", "groups": "month"}
    assert_problem(api.post("/fits", json=request), 422, "invalid_groups", "is the time too")


def test_a_flag_says_how_far_ahead_the_model_was_validated(api, panel):
    months = panel["validation"]["by_horizon"][-1]["last_step"]
    last, beyond = (str(np.datetime64("2023-12") + months + more) for more in (0, 1))
    rows = [[last, 7, 5], [beyond, 7, 5], [beyond, 7, 500], ["2010-01", 7, 5]]
    messages = {flag["row"]: flag["message"] for flag in api.predict(panel, rows)["flags"]}
    assert list(messages) == [1, 2, 3]
    assert f"{months} months past its last training time, 2023-12-01" in messages[1]
    assert messages[2].startswith("'price' is outside")
    assert messages[3].startswith("'month' is outside")


def test_the_summary_names_the_baseline_and_has_a_line_for_each_horizon(panel):
    lines = summary(panel).splitlines()
    assert "Time: month; series: shop_id" in lines
    start = next(at for at, line in enumerate(lines) if line.startswith("Steps ahead"))
    assert "RMSE of repeating the last season" in lines[start - 1]
    assert lines.index("", start) - start - 1 == len(panel["validation"]["by_horizon"])


def test_the_plot_shows_one_series_and_what_it_assumes(api, panel, ozone_model):
    path = f"/models/{panel['id']}/plots/forecast"
    largest = api.get(path).text
    assert "The forecast for shop_id 1001" in largest
    assert "price = " in largest
    assert ">2024<" in largest, "the future is on the axis"
    assert "The forecast for shop_id 7," in api.get(path, params={"series": 7}).text
    assert_problem(api.get(path, params={"series": 1002}), 422, "unknown_series", "'1001'")
    assert_problem(api.get(f"/models/{ozone_model['id']}/plots/forecast"), 422, "'time'")


def test_the_plot_of_month_ends_forecasts_each_month_once():
    ends = (np.datetime64("2021-02") + np.arange(36)).astype("datetime64[D]").astype(float) - 1
    y = 100 + np.random.default_rng(0).normal(size=36)
    predictor = fit(ends, y, features=[Feature("month", origin=0.0)], time=ends).predictor
    encoding = Encoding(name="month", type="datetime", origin="1970-01-01T00:00Z")
    served = SimpleNamespace(predictor=predictor, record=SimpleNamespace(encodings=[encoding]))
    past = predictor.expansion.snapped(ends[:, None])[:, 0]
    future = _next_times(served, 0, past, step=predictor.forecast.step, steps=12)
    assert np.array_equal(future.astype("datetime64[D]"), np.datetime64("2024-01") + np.arange(12))
