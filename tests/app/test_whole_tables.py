"""Gaps, new levels, groups and times, through every way in."""

import io
import json

import numpy as np
import polars as pl
import pytest

from tests.support.processes import ibr
from tests.support.tables import SHOP_ROW, as_csv, assert_problem, shop

ROWS = [
    SHOP_ROW,
    SHOP_ROW | {"price": None},
    SHOP_ROW | {"city": "Bern"},
    SHOP_ROW | {"city": None},
    SHOP_ROW | {"day": None, "open": None},
]
FLAGS = [(1, "missing_value"), (2, "unknown_category"), (3, "missing_value"), (4, "missing_value")]
COLUMNS = {name: [row[name] for row in ROWS] for name in SHOP_ROW}


def gapped_shop():
    columns = shop()
    for name, every in (("price", 7), ("city", 11), ("day", 13), ("sales", 60)):
        columns[name] = [
            None if row % every == 3 else value for row, value in enumerate(columns[name])
        ]
    return columns


@pytest.fixture(scope="module")
def gapped(api):
    return api.upload(as_csv(gapped_shop()))


@pytest.fixture(scope="module", params=["auto", "duchon"])
def learned(api, gapped, request):
    return api.fit(gapped, "sales", missing="learn", smoother=request.param)


@pytest.fixture(scope="module")
def expected(api, learned):
    return api.predict(learned, ROWS, interval="prediction")


def flags(answer):
    return [(flag["row"], flag["code"]) for flag in answer["flags"]]


def test_learn_fits_every_row_with_a_target_and_answers_every_row(api, learned, expected):
    assert (learned["rows"], learned["missing"]) == (118, "learn")
    assert flags(expected) == FLAGS
    assert expected["predictions"][0] == pytest.approx(6.4 + 5 + 3 - 4.5, abs=0.5)
    widths = np.subtract(expected["upper"], expected["lower"])
    assert widths[1:].min() > 1.5 * widths[0]
    assert [None] in [
        row[-1:] for row in api.read(f"/models/{learned['id']}/parameters")["training_x"]
    ]


def test_drop_keeps_its_nulls_and_names_the_remedy(api, gapped):
    model = api.fit(gapped, "sales", missing="drop")
    dropped = next(each for each in model["warnings"] if each["code"] == "rows_dropped")
    answer = api.predict(model, ROWS)
    assert (model["missing"], answer["predictions"][1:], flags(answer)) == (
        "drop",
        [None] * 4,
        FLAGS,
    )
    assert all("'learn'" in each["message"] for each in (dropped, *answer["flags"]))


def test_a_wrong_value_is_no_gap_but_an_omitted_one_is(api, learned, expected):
    wrong = [SHOP_ROW | {"price": "cheap"}, SHOP_ROW | {"day": "soon", "city": None}, [1, 2]]
    answer = api.predict(learned, [*wrong, SHOP_ROW | {"price": "n/a"}])
    assert answer["predictions"] == [None, None, None, pytest.approx(expected["predictions"][1])]
    assert "'soon'" in answer["flags"][1]["message"]
    omitted = {name: value for name, value in SHOP_ROW.items() if name != "price"}
    assert api.predict(learned, [omitted])["predictions"] == pytest.approx(
        expected["predictions"][1:2]
    )
    misspelt = api.post("/predict", json={"model": learned["id"], "rows": [omitted | {"prize": 4}]})
    assert_problem(misspelt, 422, "missing_feature", "price")


def test_unclear_dates_in_a_file_are_no_gaps(api, learned):
    file = {
        "file": as_csv(
            {name: [value] for name, value in (SHOP_ROW | {"day": "01/02/2024"}).items()}
        ).encode()
    }
    answer = api.ok("POST", f"/models/{learned['id']}/predict", files=file)
    assert answer["predictions"] == [None]
    assert "a clear date" in answer["flags"][0]["message"]


def test_files_and_scorings_give_the_same_answers(api, learned, expected):
    file = {"file": as_csv(COLUMNS).encode()}
    answer = api.ok("POST", f"/models/{learned['id']}/predict?interval=prediction", files=file)
    assert (answer["upper"], flags(answer)) == (pytest.approx(expected["upper"]), FLAGS)
    request = {
        "model": learned["id"],
        "dataset": api.upload(as_csv(COLUMNS))["id"],
        "interval": "prediction",
    }
    job = api.finished(api.ok("POST", "/scorings", 202, json=request))
    result = pl.read_csv(io.BytesIO(api.get(f"/jobs/{job['id']}/result").content))
    assert result["upper"].to_list() == pytest.approx(expected["upper"])
    assert result["flag"].to_list() == [None, *(code for _, code in FLAGS)]


def test_both_protocols_give_the_same_answers(api, learned, expected):
    path, values = f"/models/{learned['id']}", pytest.approx(expected["predictions"])
    assert (
        api.ok("POST", f"{path}/invocations", json={"dataframe_records": ROWS})["predictions"]
        == values
    )
    as_text = {"content": as_csv(COLUMNS), "headers": {"content-type": "text/csv"}}
    assert api.ok("POST", f"{path}/invocations", **as_text)["predictions"] == values
    tensors = [
        {
            "name": name,
            "shape": [5],
            "datatype": "BYTES",
            "data": ["" if v is None else str(v) for v in column],
        }
        for name, column in COLUMNS.items()
    ]
    tensors[-1] |= {"datatype": "FP64", "data": COLUMNS["price"]}
    answer = api.ok("POST", f"/v2{path}/infer", json={"inputs": tensors})
    assert (answer["outputs"][0]["data"], answer["parameters"]["flagged_rows"]) == (values, 4)


def test_an_exported_model_still_answers_gaps(api, learned, expected):
    file = api.get(f"/models/{learned['id']}/export").content
    imported = api.ok("POST", "/models/import", 201, files={"file": file})
    assert (imported["missing"], imported["validation"]) == ("learn", learned["validation"])
    assert api.predict(imported, ROWS, interval="prediction")["upper"] == pytest.approx(
        expected["upper"]
    )


@pytest.mark.slow
def test_effects_slopes_and_plots_go_by_the_users_features(api, learned):
    path, features = f"/models/{learned['id']}", ["day", "city", "open", "price"]
    effects = api.read(f"{path}/effects")["effects"]
    assert [each["feature"] for each in effects] == features
    assert all(None not in each["partial_dependence"] for each in effects)
    whole, lacking = api.predict(learned, ROWS[:2], slopes=True)["slopes"]
    assert (whole["day"], whole["price"]) == pytest.approx((0.1, -1), rel=0.4)
    assert (list(whole), lacking["price"]) == (features, None)
    for kind in ("fit", "residuals", "path", "effects", "surface", "surface?x=day&y=price"):
        assert api.get(f"{path}/plots/{kind}").status_code == 200, kind


@pytest.mark.slow
def test_learn_uses_mostly_empty_columns_and_many_levels(api):
    random = np.random.default_rng(0)
    postcodes, effects = (
        np.minimum(random.integers(0, 900, (2, 1600)).min(axis=0), 700),
        random.normal(size=701),
    )
    bonus = np.where(np.arange(1600) % 5 == 0, random.random(1600), np.nan)
    y = effects[postcodes] + 4 * np.nan_to_num(bonus) + 0.1 * random.normal(size=1600)
    columns = {
        "postcode": [f"N{code}" for code in postcodes],
        "bonus": bonus,
        "size": random.random(1600),
    }
    dataset = api.upload(as_csv(columns | {"y": y}))
    plain = api.fit(dataset, "y", df=1.5, missing="drop")
    assert plain["features"] == ["size"]
    assert sum("'learn'" in each["message"] for each in plain["warnings"]) == 2
    model = api.fit(dataset, "y", missing="learn")
    assert model["features"] == list(columns)
    assert model["validation"]["rmse"] < 0.55
    answer = api.predict(model, [{"postcode": "Z1", "bonus": 0.5, "size": 0.5}])
    assert (answer["predictions"], flags(answer)) == (
        pytest.approx([2], abs=0.4),
        [(0, "unknown_category")],
    )


@pytest.mark.slow
def test_groups_are_held_out_whether_found_or_named(api):
    random = np.random.default_rng(0)
    patients, dose = random.permutation(np.arange(30).repeat(5)), random.random(150)
    y = dose + random.normal(size=30)[patients] + 0.1 * random.normal(size=150)
    dataset = api.upload(as_csv({"patient_id": patients, "dose": dose, "y": y}))
    assert api.fit(dataset, "y")["validation"]["found_in"] == ["patient_id"]
    named = api.upload(as_csv({"patient": [f"P{each}" for each in patients], "dose": dose, "y": y}))
    model = api.fit(named, "y", groups="Patient", smoother="duchon")
    assert (model["features"], model["groups"]) == (["dose"], "patient")
    assert (model["validation"]["scheme"], model["validation"]["rows"]) == ("groups", 150)


@pytest.mark.slow
def test_time_stays_a_feature_and_is_validated_forward(api, gapped):
    model = api.fit(gapped, "sales", time="day", missing="learn")
    assert (model["validation"]["scheme"], model["time"], model["rows"]) == ("time", "day", 110)
    answer = api.predict(model, [SHOP_ROW | {"day": "2024-12-31"}])
    assert answer["predictions"] == pytest.approx([36.5 + 5 + 3 - 4.5], rel=0.1)
    assert "forecast" in answer["flags"][0]["message"]


def test_a_wild_target_is_named_by_its_row_in_the_dataset(api):
    x = np.linspace(0, 6, 60)
    y = [None, None, *np.sin(x[2:40]), 750, *np.sin(x[41:])]
    dataset = api.upload(as_csv({"x": x, "y": y}))
    error = api.finished(api.submit(dataset, "y"))["error"]
    assert (error["code"], "row 40 (750)" in error["detail"]) == ("wild_targets_unclear", True)
    assert "row 40 (750)" in json.dumps(api.fit(dataset, "y", wild_targets="drop")["warnings"])


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"groups": "sales"}, ["invalid_groups", "is the target"]),
        ({"groups": "town"}, ["groups", "town"]),
        ({"time": "city"}, ["invalid_time", "neither dates nor numbers"]),
        ({"cyclic": {"city": 7}}, ["cyclic", "city"]),
        ({"cyclic": {"price": 0}}, ["cyclic.price"]),
        ({"target_scale": "log"}, ["invalid_target_scale", "identity"]),
    ],
)
def test_what_cannot_work_is_refused_at_once(api, gapped, fields, words):
    assert_problem(
        api.post("/fits", json={"dataset": gapped["id"], "target": "sales", **fields}), 422, *words
    )


def test_the_command_line_learns_and_leads_with_the_held_out_error(server, tmp_path):
    (tmp_path / "shop.csv").write_text(as_csv(gapped_shop()))
    done = ibr(
        "fit", tmp_path / "shop.csv", "--target", "sales", "--missing", "learn", url=server.url
    )
    assert "; 118 rows\n\nOn 118 held-out rows:\nRMSE: " in done.stdout
