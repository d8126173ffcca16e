import csv
import io
import json

import numpy as np
import pytest

from tests.support.data import EXAMPLES, OZONE_ROW, example
from tests.support.tables import SHOP_ROW, as_csv, assert_problem, shop


@pytest.fixture(scope="session")
def shop_model(api):
    return api.fit(api.upload(as_csv(shop())), "sales", smoother="kernel", missing="drop")


def flags(answer):
    return [(flag["row"], flag["code"]) for flag in answer["flags"]]


def test_predict_is_s_of_x_times_beta_by_hand(api, ozone_model):
    parameters = api.read("/models/paper/parameters")
    bandwidths = [parameters["bandwidths"][name] for name in ozone_model["features"]]
    new = example("ozone")[0][:40] * 1.01
    kernel = np.exp(-0.5 * (((new[:, None] - parameters["training_x"]) / bandwidths) ** 2).sum(2))
    by_hand = kernel @ parameters["beta"] / kernel.sum(axis=1)
    assert api.predict("paper", new.tolist())["predictions"] == pytest.approx(by_hand, abs=1e-9)


def test_every_way_to_send_a_row_gives_the_same_answer(api, ozone_model):
    rows = [
        OZONE_ROW,
        list(OZONE_ROW.values()),
        dict(reversed(OZONE_ROW.items())) | {"extra": [1]},
        {f" {name.upper()}": float(value) for name, value in OZONE_ROW.items()},
        {name: f" {value}" for name, value in OZONE_ROW.items()} | {"vh": "5,710"},
    ]
    answer = api.predict(ozone_model, rows)
    assert answer == {
        "model_id": ozone_model["id"],
        "predictions": pytest.approx([api.predict("paper@1", rows[:1])["predictions"][0]] * 5),
        "flags": [],
    }
    unlabelled = api.ok("POST", "/models/paper/predict", content=json.dumps({"rows": rows}))
    assert unlabelled == answer


def test_a_bad_row_gets_a_flag_and_spoils_no_other(api, shop_model):
    changes = [{"price": None}, {"price": "cheap"}, {"city": "Rome"}, {"day": "02/03/2024"}]
    changes += [
        {"price": float("nan")},
        {"price": 1e300},
        {"day": "5 Mar 2024", "open": 1, "city": "OSLO "},
    ]
    rows = [SHOP_ROW, *(SHOP_ROW | change for change in changes), [1], {"price": 1}]
    request = {"model": shop_model["id"], "rows": rows, "interval": "prediction", "slopes": True}
    answer = api.ok("POST", "/predict", content=json.dumps(request))
    odd = {3: "unknown_category", 6: "extrapolation"}
    assert flags(answer) == [(n, odd.get(n, "missing_value")) for n in (1, 2, 3, 4, 5, 6, 8, 9)]
    assert "'cheap'" in answer["flags"][1]["message"]
    for field in ("predictions", "lower", "upper", "std_errors", "slopes"):
        assert [n for n, value in enumerate(answer[field]) if value is not None] == [0, 6, 7]
    alone = api.predict(shop_model, [SHOP_ROW])["predictions"]
    assert answer["predictions"][::7] == pytest.approx(alone * 2)


def test_a_compact_kernel_has_no_support_far_away(api, ozone):
    model = api.fit(ozone, "O3", kernel="triangle")
    answer = api.predict(model, [OZONE_ROW | {"temp": 5000}, OZONE_ROW], interval="confidence")
    assert flags(answer) == [(0, "no_support")]
    assert [value is None for value in answer["predictions"]] == [True, False]


def test_intervals_nest(api, ozone_model):
    def ends(interval, level):
        found = api.predict("paper", [OZONE_ROW], interval=interval, level=level)
        return found["lower"][0], found["upper"][0]

    nested = [ends("confidence", 0.5), ends("confidence", 0.95), ends("prediction", 0.95)]
    assert np.all(np.diff(nested, axis=0) * [-1, 1] > 0)


@pytest.mark.parametrize(
    ("fields", "status", "word"),
    [
        ({"rows": [{"vh": 1}]}, 422, "'wind'"),
        ({"rows": [[1, 2]]}, 422, "needs 8"),
        ({"rows": [5]}, 422, "Row 0"),
        ({"level": 95}, 422, "'level'"),
        ({"intervals": "prediction"}, 422, "'intervals'"),
        ({"model": "paper@99"}, 404, "model_not_found"),
    ],
)
def test_refusals(api, ozone_model, fields, status, word):
    request = {"model": "paper", "rows": [OZONE_ROW]} | fields
    assert_problem(api.post("/predict", json=request), status, word)


def test_a_file_is_predicted_with_options_in_the_query(api, ozone_model):
    expected = api.predict("paper", example("ozone")[0].tolist(), interval="confidence", level=0.8)
    content = (EXAMPLES / "ozone.csv").read_bytes()
    records = json.dumps([dict(zip(OZONE_ROW, row, strict=True)) for row in example("ozone")[0]])
    bodies = [{"files": {"file": content}}, {"content": content.replace(b",", b";")}]
    for body in [*bodies, {"content": records}]:
        path = "/models/paper/predict?interval=confidence&level=0.8"
        assert api.ok("POST", path, **body) == expected | {"warnings": []}


def test_a_file_is_read_as_its_model_needs(api):
    codes = ["007", "7", "12"] * 10
    table = {
        "code": codes,
        "day": [f"{10 + n % 9}/02/2024" for n in range(30)],
        "y": [1, 5, 9] * 10,
    }
    model = api.fit(api.upload(as_csv(table), types='{"code": "category"}'), "y")
    path = f"/models/{model['id']}/predict"
    answer = api.ok("POST", path, content="code,day\n007,11/02/2024\n7,12/02/2024\n")
    assert (answer["predictions"], answer["flags"]) == (pytest.approx([1, 5], abs=0.01), [])


def test_a_file_with_one_date_against_the_order_leaves_the_unclear_ones_unscored(api):
    table = {"day": [f"{day}/02/2024" for day in range(1, 29)], "y": [*range(27), 27.5]}
    model = api.fit(api.upload(as_csv(table)), "y", smoother="duchon")
    assert api.predict(model, [["03/02/2024"]])["predictions"] == pytest.approx([2], abs=0.1)
    answer = api.ok(
        "POST", f"/models/{model['id']}/predict", content="day\n02/03/2024\n02/13/2024\n"
    )
    assert flags(answer) == [(0, "missing_value")]


def test_effects_and_path(api, shop_model):
    effects = {e["feature"]: e for e in api.read(f"/models/{shop_model['id']}/effects")["effects"]}
    city = dict(zip(effects["city"]["grid"], effects["city"]["partial_dependence"], strict=True))
    assert city["Oslo"] - city["Lima"] == pytest.approx(5, abs=0.2)
    assert effects["day"]["grid"][0].startswith("2024-01-0")
    assert effects["day"]["importance"] > effects["open"]["importance"]
    path = api.read(f"/models/{shop_model['id']}/path")
    assert path["best"]["gcv"] == path["chosen"] == shop_model["iterations"]


def test_a_row_of_empty_cells_keeps_its_place_and_a_blank_line_takes_none(api):
    dataset = api.upload(as_csv({"a": [1, 2, 3, 5, 8], "b": [3, 1, 4, 1, 5], "y": [1, 2, 3, 5, 8]}))
    for features, table in [
        (["a", "b"], "a,b\n,\n2,2\n\n,\n3,3\n,\n\n"),
        (["a"], 'a\n""\n2\n\n3\n""\n\n'),
        (["a"], 'a\n\n2\n\n3\n""\n'),
    ]:
        model = api.fit(dataset, "y", features=features, df=1.5, missing="drop")
        answer = api.ok("POST", f"/models/{model['id']}/predict", content=table)
        assert [value is None for value in answer["predictions"]] == [
            True,
            False,
            True,
            False,
            True,
        ]
        assert flags(answer) == [(row, "missing_value") for row in (0, 2, 4)]
    assert flags(api.predict(model, [[2], None])) == [(1, "missing_value")]


def test_contributions_sum_to_each_prediction(api, shop_model):
    rows = [SHOP_ROW, SHOP_ROW | {"city": "Rome"}, SHOP_ROW | {"city": "Lima"}]
    answer = api.predict(shop_model, rows, explain=True)
    oslo, unscored, lima = answer["contributions"]
    assert (list(oslo), unscored) == (shop_model["features"], None)
    assert oslo["city"] - lima["city"] == pytest.approx(5, abs=0.3)
    assert answer["baseline"] + sum(lima.values()) == pytest.approx(answer["predictions"][2])
    request = {"model": shop_model["id"], "rows": rows * 34, "explain": True}
    assert_problem(api.post("/predict", json=request), 422, "up to 100 rows")


@pytest.mark.parametrize(
    ("accept", "is_csv"),
    [
        ("text/csv", True),
        ("application/json;q=0.5, Text/CSV", True),
        ("application/json, text/csv", False),
        ("text/csv;q=0", False),
    ],
)
def test_csv_on_request(api, shop_model, accept, is_csv):
    rows, options = (
        [SHOP_ROW, SHOP_ROW | {"price": None}],
        {"interval": "prediction", "explain": True},
    )
    expected = api.predict(shop_model, rows, **options)
    for body in ({"json": {"rows": rows}}, {"content": json.dumps(rows)}):
        path = f"/models/{shop_model['id']}/predict"
        response = api.post(path, params=options, headers={"Accept": accept}, **body)
        assert response.headers["content-type"].startswith("text/csv") == is_csv
        if is_csv:
            first, second = csv.DictReader(io.StringIO(response.text))
            assert float(first["upper"]) == expected["upper"][0]
            assert float(first["contribution_day"]) == expected["contributions"][0]["day"]
            assert set(second.values()) == {"", "missing_value"}
