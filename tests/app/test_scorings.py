import csv
import io

import numpy as np
import polars as pl
import pytest

from tests.support.appends import append, scored
from tests.support.data import wendelberger
from tests.support.tables import as_csv, assert_problem, shop

pytestmark = pytest.mark.sql


def score(api, model, dataset, **options):
    request = {"model": model["id"], "dataset": dataset["id"], **options}
    job = api.finished(api.ok("POST", "/scorings", 202, json=request))
    assert job["status"] == "succeeded", job
    return job


@pytest.mark.slow
def test_every_row_comes_back_in_order_across_parts_and_is_evaluated(api):
    x, y, _ = wendelberger(140_000)
    y += 1e6
    model = api.fit(api.upload(as_csv({"a": x[:200, 0], "b": x[:200, 1], "y": y[:200]})), "y", df=3)
    dataset = api.upload(as_csv({"b": x[:, 1], "y": y, "a": x[:, 0]}))
    job = score(api, model, dataset, interval="prediction", level=0.9)
    api.ok("DELETE", f"/datasets/{dataset['id']}", 204)
    path = f"/jobs/{job['id']}/result"
    result = pl.read_parquet(api.get(path, params={"format": "parquet"}).content)
    assert result.columns == ["b", "y", "a", "prediction", "lower", "upper", "std_error", "flag"]
    assert result.equals(pl.read_csv(api.get(path).content, schema=result.schema))
    assert np.array_equal(result["y"], y)
    direct = api.predict(model, x[-5:].tolist(), interval="prediction", level=0.9)
    assert result["upper"][-5:].to_list() == pytest.approx(direct["upper"], abs=1e-6)
    errors = y - result["prediction"].to_numpy()
    assert job["result"]["evaluation"] == pytest.approx(
        {
            "rows": len(y),
            "rmse": np.mean(errors**2) ** 0.5,
            "mae": np.abs(errors).mean(),
            "r_squared": 1 - np.mean(errors**2) / y.var(),
            "coverage": result["y"].is_between(result["lower"], result["upper"]).mean(),
            "interval": "prediction",
            "level": 0.9,
            "total_ratio": result["prediction"].sum() / y.sum(),
            "deviance": np.mean(errors**2),
            "log_loss": None,
            "auc": None,
        }
    )


def test_formulas_stay_text_numbers_stay_numbers_and_bad_rows_are_flagged(api):
    model = api.fit(api.upload(as_csv(shop())), "sales", df=1.5, missing="drop")
    columns = {name: values[:5] for name, values in shop().items() if name != "sales"}
    columns |= {"=name": ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "fine"], "prediction": [-1.5] * 5}
    columns["city"][1], columns["price"][2] = "Rome", None
    job = score(api, model, api.upload(as_csv(columns)), slopes=True)
    assert (job["result"]["scored"], job["result"]["evaluation"]) == (3, None)
    rows = list(csv.DictReader(io.StringIO(api.get(f"/jobs/{job['id']}/result").text)))
    assert [row["'=name"] for row in rows] == ["'=1+1", "'+cmd", "'-2+3", "'@SUM(A1)", "fine"]
    assert [row["flag"] for row in rows] == ["", "unknown_category", "missing_value", "", ""]
    assert [row["day"] for row in rows] == columns["day"]
    assert (rows[0]["prediction"], rows[1]["prediction_2"]) == ("-1.5", "")
    assert float(rows[0]["slope_price"]) < 0


def test_refusals(api, ozone, ozone_model):
    request = {"model": "paper", "dataset": api.upload("vh\n1\n")["id"]}
    assert_problem(api.post("/scorings", json=request), 422, "'wind'")
    fit = api.finished(api.submit(ozone, "O3", df=1.1))
    assert_problem(api.get(f"/jobs/{fit['id']}/result"), 409, "model_id")


@pytest.mark.sql
def test_deleting_a_dataset_names_what_still_holds_its_rows(api):
    dataset = api.upload(as_csv({"x": range(30), "y": [1, 2, 4] * 10}))
    later = append(api, dataset, "x,y\n30,1\n")
    model = api.fit(dataset, "y", df=1.1)
    own, of_later = (scored(api, model, each)[0] for each in (dataset, later))
    path = f"/datasets/{dataset['id']}"
    holders = {"datasets": [later["id"]], "scorings": [own["id"], of_later["id"]]}
    assert api.read(f"{path}/holders") == holders | {"models": [model["id"]]}

    deletion = api.delete(f"{path}?with_scorings=true")
    remaining = {"datasets": later["id"], "jobs": of_later["id"], "models": model["id"]}
    assert deletion.headers["X-Held-By"].split(", ") == list(remaining.values())
    assert api.get(f"/jobs/{own['id']}/result").status_code == 404
    for kind, holder in reversed(remaining.items()):
        assert holder in api.get(f"{path}/holders").text
        api.ok("DELETE", f"/{kind}/{holder}", 204)
    assert api.get(f"{path}/holders").status_code == 404
