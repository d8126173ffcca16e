from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.data import OZONE_ROW, example, wendelberger
from tests.support.processes import Server, eventually
from tests.support.tables import ENDLESS, SHOP_ROW, as_csv, assert_problem, codes, shop

pytestmark = pytest.mark.sql


def test_a_fit_is_a_job_with_a_location(api, ozone):
    response = api.post("/fits?wait=60", json={"dataset": ozone["id"], "target": " o3", "df": 1.1})
    job = response.json()
    assert (response.status_code, job["status"], job["progress"]) == (202, "succeeded", 1)
    assert api.read(response.headers["location"]) == job
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert job["created_at"].endswith("Z")


@pytest.mark.slow
def test_a_running_job_shows_progress_and_can_be_cancelled(api, ozone):
    job = api.submit(ozone, "O3", **ENDLESS)
    path = f"/jobs/{job['id']}"
    eventually(lambda: api.read(path)["stage"] == "searching")
    assert 0 < api.read(path, wait=0.05)["progress"] < 1
    assert_problem(api.delete(path), 409)
    assert api.ok("POST", f"{path}/cancel")["status"] == "cancelled"
    assert api.fit(ozone, "O3", df=1.1), "the one slot is free again"
    assert api.read(path)["model_id"] is None
    api.ok("DELETE", path, 204)


def test_the_same_idempotency_key_gives_the_same_job(api, ozone, name):
    def post(df):
        request = {"dataset": ozone["id"], "target": "O3", "df": df}
        return api.post("/fits", json=request, headers={"Idempotency-Key": name})

    with ThreadPoolExecutor(6) as pool:
        assert len({response.json()["id"] for response in pool.map(post, [1.1] * 6)}) == 1
    assert_problem(post(1.2), 422, "idempotency_key_reused")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"target": "sale"}, ["unknown_column", "'sales'"]),
        ({"target": "city"}, ["target_not_numeric", "'city'"]),
        ({"dataset": "nowhere"}, ["dataset_not_found"]),
        ({"features": ["price", "sales"]}, ["is the target"]),
        ({"features": ["note"]}, ["'note'", "text"]),
        ({"features": ["price", "PRICE"]}, ["twice"]),
        ({"dff": 2}, ["'dff'"]),
        ({"cv": {"fold": 2}}, ["'cv.fold'"]),
        ({"df": 0.5}, ["'df'", "greater than 1"]),
        ({"iterations": True}, ["'iterations'"]),
        ({"df": 2, "bandwidths": 1}, ["'df' and 'bandwidths'"]),
        ({"smoother": "thin_plate", "order": 9}, ["polynomial terms", "duchon"]),
        ({"weights": "sales"}, ["invalid_weights"]),
        ({"name": "a@b"}, ["'name'"]),
    ],
)
def test_what_can_be_checked_at_once_is_refused_at_once(api, fields, words):
    request = {"dataset": api.upload(as_csv(shop()))["id"], "target": "sales"} | fields
    assert_problem(api.post("/fits", json=request), 422, *words)


def test_too_few_rows_and_too_much_work_are_refused_at_once(api):
    two = {"dataset": api.upload("x,y\n1,2\n3,5\n")["id"], "target": "y"}
    assert_problem(api.post("/fits", json=two), 422, "too_few_rows")
    x, y, _ = wendelberger(50_000)
    large = {"dataset": api.upload(as_csv({"x": x[:, 0], "y": y}))["id"], "target": "y", "df": 2}
    for costly in ({"solver": "exact"}, {"criterion": "rmse", "cv": {"folds": 50_000}}):
        assert_problem(api.post("/fits", json=large | costly), 422, "too_costly")


def test_a_failed_fit_says_why_and_stores_no_model(api, ozone, name):
    job = api.finished(api.submit(ozone, "O3", kernel="uniform", iterations=10**6, name=name))
    assert (job["status"], job["model_id"], job["attempts"]) == ("failed", None, 1)
    assert "diverged" in job["error"]["detail"]
    assert_problem(api.get(f"/models/{name}"), 404)


@pytest.mark.parametrize("smoother", ["auto", "kernel", "duchon"])
def test_what_a_fit_leaves_out_of_an_ordinary_table_is_named(api, smoother):
    columns = {"": range(120), **shop(), "unit": ["kg"] * 120, "rare": [1, 2, *[None] * 118]}
    columns["price"][3] = columns["sales"][4] = None
    model = api.fit(api.upload(as_csv(columns)), "sales", smoother=smoother, missing="drop")
    assert (model["features"], model["rows"]) == (["day", "city", "open", "price"], 118)
    said = " ".join(warning["message"] for warning in model["warnings"])
    for words in ("'column_1'", "'order_id'", "'note'", "'unit'", "'rare'", "'price' in 1"):
        assert words in said
    found = api.predict(model, [SHOP_ROW], slopes=True)
    assert found["predictions"] == pytest.approx([6.4 + 5 + 3 - 4.5], abs=0.3)
    slopes = {"day": pytest.approx(0.1, rel=0.2), "price": pytest.approx(-1, rel=0.2)}
    assert found["slopes"] == [slopes | {"city": None, "open": None}]
    rows = [each["row"] for each in api.every(f"/models/{model['id']}/residuals", limit=50)]
    assert rows == [row for row in range(120) if row not in (3, 4)]


def test_missing_cells_can_be_an_error(api):
    request = {"dataset": api.upload("x,y\n1,2\n,3\n4,5\n6,9\n")["id"], "target": "y"}
    assert_problem(api.post("/fits", json=request | {"missing": "error"}), 422, "'x' in 1")


def test_weights_of_zero_leave_rows_out_and_equal_weights_change_nothing(api, ozone_model):
    x, y, names = example("ozone")
    columns = {name: [*values, 1] for name, values in zip(names, x.T, strict=True)}
    dataset = api.upload(as_csv(columns | {"O3": [*y, 750], "w": [7] * 330 + [0]}))
    model = api.fit(dataset, "O3", df=1.1, weights="w")
    assert codes(model) == ["zero_weights"]
    assert model["criteria"] == pytest.approx(ozone_model["criteria"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked", [{}, {"df": 1.2}, {"smoother": "duchon", "selection": {}}], ids=str
)
def test_the_resolved_settings_give_the_same_model_again(api, ozone, asked):
    first = api.fit(ozone, "O3", **asked)
    again = api.fit(
        ozone, "O3", features=first["features"], **first["settings"] | {"selection": None}
    )
    assert again["criteria"] == pytest.approx(first["criteria"])


def test_a_model_outlives_its_dataset_and_a_restart(new_database, tmp_path):
    x, y, _ = wendelberger(5000)
    with Server(tmp_path, database_url=new_database()) as server:
        api = server.api
        large = api.upload(as_csv({"a": x[:, 0], "b": x[:, 1], "y": y}))
        datasets = [api.example(), large]
        models = [api.fit(datasets[0], "O3"), api.fit(large, "y", df=3)]
        assert [model["solver"] for model in models] == ["exact", "low_rank"]

        def answers():
            rows = [OZONE_ROW | {"a": 0.3, "b": 0.6}]
            return [api.predict(model, rows, interval="prediction") for model in models]

        before = answers()
        for dataset in datasets:
            api.ok("DELETE", f"/datasets/{dataset['id']}", 204)
        server.restart()
        assert answers() == before
        assert np.array(
            api.read(f"/models/{models[1]['id']}/parameters")["training_x"]
        ) == pytest.approx(x)
