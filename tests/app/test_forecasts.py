"""Panels, the next periods and their totals, the flags of a forecast, and its plot."""

import numpy as np
import pandas as pd
import pytest

from ibr_client import Client
from ibr_client.summary import summary
from tests.support.processes import ibr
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


def forecast(api, model, status=200, **fields):
    return api.ok("POST", f"/models/{model['id']}/forecast", status, json=fields)


def times_of(entries):
    return [each["time"] for each in entries]


def test_a_forecast_is_the_prediction_of_the_next_rows_and_adds_up(api, panel):
    prices = [
        {"price": 5},
        {"shop_id": 7, "price": 4},
        {"month": "2024-02-29", "shop_id": 7, "price": 6},
    ]
    found = forecast(api, panel, horizon=3, rows=prices, quantiles=[0.025, 0.9])
    months = ["2024-01-01T00:00:00Z", "2024-02-01T00:00:00Z", "2024-03-01T00:00:00Z"]
    items = pd.DataFrame(found["items"])
    assert items["series"].tolist() == ["1001"] * 3 + ["30"] * 3 + ["7"] * 3
    assert (times_of(found["items"]), times_of(found["totals"])) == (months * 3, months)
    rows = items[["time", "series"]].assign(price=[5] * 6 + [4, 6, 4]).to_numpy().tolist()
    expected = api.predict(panel, rows, interval="prediction")
    assert items["prediction"].tolist() == pytest.approx(expected["predictions"])
    assert items["upper"].tolist() == pytest.approx(expected["upper"])

    totals, sums = pd.DataFrame(found["totals"]), items.groupby("time").sum(numeric_only=True)
    assert totals["prediction"].tolist() == pytest.approx(sums["prediction"].tolist())
    widths = (totals["upper"] - totals["lower"]).to_numpy()
    assert (widths <= sums["upper"] - sums["lower"]).all()
    assert (widths > (items["upper"] - items["lower"])[:3]).all()
    assert [each[0] for each in totals["quantiles"]] == pytest.approx(totals["lower"].tolist())

    alone = forecast(api, panel, horizon=1, rows=prices, series=[30])
    assert alone["items"] == [pytest.approx(alone["totals"][0] | {"series": "30"})]


@pytest.mark.parametrize(
    ("fields", "code", "words"),
    [
        ({}, "missing_future_values", "'price' for '1001' at 2024-01-01, '1001' at 2024-02-01"),
        (
            {"rows": [{"shop_id": s, "price": 5} for s in (7, 1001)]},
            "missing_future_values",
            "'price' for '30' at 2024-01-01, '30' at 2024-02-01. ",
        ),
        ({"rows": [{"price": 5}, {"price": 6}]}, "invalid_row", "two values"),
        ({"rows": [{"month": "soon", "price": 5}]}, "invalid_row", "'soon'"),
        ({"rows": [{"price": 5}, {"shop_id": 8, "price": 4}]}, "unknown_series", "row 1"),
        ({"series": [31]}, "unknown_series", "'30'"),
        ({"horizon": 0}, "invalid_request", "horizon"),
    ],
)
def test_a_forecast_says_what_it_lacks(api, panel, fields, code, words):
    refused = api.post(f"/models/{panel['id']}/forecast", json={"horizon": 2} | fields)
    assert_problem(refused, 422, code, words)


def test_a_forecast_needs_a_time_and_a_bounded_horizon(api, panel, ozone_model):
    assert forecast(api, ozone_model, 422, horizon=1)["code"] == "not_a_forecast"
    assert forecast(api, panel, 413, horizon=10**12)["code"] == "too_large"


HOURS = pd.date_range("2024-01-01", "2024-01-26 23:00", freq="h")


@pytest.mark.parametrize(
    ("past", "future"),
    [
        (
            pd.date_range("2021-01", "2024-01", freq="ME"),
            ["2024-01-31", "2024-02-29", "2024-03-31"],
        ),
        (pd.date_range("2016-02", "2023-12", freq="QS-FEB"), ["2024-02-01", "2024-05-01"]),
        (pd.bdate_range("2024-01-01", "2024-02-29"), ["2024-03-01", "2024-03-04", "2024-03-05"]),
        (
            HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin(range(9, 13))],
            ["2024-01-29T09", "2024-01-29T10"],
        ),
        (range(1990, 2020), ["2020", "2021"]),
    ],
    ids=["month ends", "fiscal quarters", "working days", "office hours", "years"],
)
def test_the_next_times_follow_the_calendar(api, past, future):
    table = pd.DataFrame({"when": past, "y": np.random.default_rng(0).normal(9, 1, len(past))})
    model = api.fit(api.upload(table.to_csv(index=False)), "y", time="when")
    items = forecast(api, model, horizon=len(future))["items"]
    assert [str(time)[: len(future[0])] for time in times_of(items)] == future
    assert items[0]["series"] is None
    if "T" in future[0]:
        flags = api.predict(
            model, [["2024-01-29 03:00"], ["2024-01-28 10:00"], [future[1] + ":00"]]
        )["flags"]
        assert [(each["row"], "time of the day" in each["message"]) for each in flags] == [
            (0, True),
            (1, True),
        ]


def test_two_columns_name_a_series_for_the_client_and_the_command_line(server, tmp_path):
    month, shop, product = np.indices((30, 2, 3)).reshape(3, -1)
    means = 100.0 * (1 + shop * product)
    table = pd.DataFrame(
        {
            "month": (np.datetime64("2021-01") + month).astype("datetime64[s]"),
            "shop": np.array(["=north", "south"])[shop],
            "product": product,
            "floor": np.array([5, 9, 2, 4, 1, 8])[3 * shop + product],
            "offer": (month + product) % 5 == 0,
        }
    )
    table["y"] = means * (1 + table["offer"]) * np.random.default_rng(0).lognormal(0, 0.02, 180)
    with Client(server.url) as client:
        model = client.fit(table, target="y", time="month", groups=["shop", "product"])
        assert (model.groups, model.warnings) == (["shop", "product"], [])
        offers = pd.DataFrame({"product": [0, 1, 2], "offer": [False, False, True]})
        found = model.forecast(2, offers)
        totals = model.forecast(2, offers, series=[("south", 1), ("south", 2)], totals=True)
    assert list(found) == ["shop", "product", "month", "prediction", "lower", "upper", "flag"]
    assert found["month"][:2].tolist() == list(pd.to_datetime(["2023-07", "2023-08"]))
    assert found["prediction"][::2].tolist() == pytest.approx(
        [100, 100, 200, 100, 200, 600], rel=0.05
    )
    assert totals["prediction"].tolist() == pytest.approx([800, 800], rel=0.05)

    offers.to_csv(tmp_path / "offers.csv", index=False, sep=";")
    asked = ("--horizon", 1, "--rows", tmp_path / "offers.csv", "--series", "=north / 2")
    header, line = ibr("forecast", model.id, *asked, url=server.url).stdout.splitlines()
    assert header == "shop,product,month,prediction,lower,upper,flag"
    assert line.startswith("'=north,2,2023-07-01,")
