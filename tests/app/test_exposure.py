"""A model whose mean is an exposure times a rate, through every way to predict."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance

from ibr_client import Client
from tests.support.policies import FEATURES, policies, scored, upload

NEW = pd.DataFrame({"age": 30.0, "region": "north", "years": [1.0, 2.0, 0.5]})
RECORDS = NEW.to_dict("records")


@pytest.fixture(scope="module")
def amounts(api, claims_model):
    (rate,) = api.predict(claims_model, RECORDS[:1])["predictions"]
    assert rate == pytest.approx(np.exp(1.1), rel=0.2)
    return pytest.approx([rate, 2 * rate, rate / 2])


def test_each_way_in_multiplies_the_rate(api, server, claims_model, amounts):
    path, lists = f"/models/{claims_model['id']}", NEW.to_numpy().tolist()
    assert api.predict(claims_model, RECORDS)["predictions"] == amounts
    assert api.predict(claims_model, lists)["predictions"] == amounts
    for header in (True, False):
        file = NEW.to_csv(index=False, header=header)
        assert api.ok("POST", f"{path}/predict", content=file)["predictions"] == amounts
    for form in ({"inputs": NEW.to_dict("list")}, {"dataframe_split": {"data": lists}}):
        assert api.ok("POST", f"{path}/invocations", json=form)["predictions"] == amounts
    assert list(scored(api, claims_model, NEW)[1].prediction) == amounts
    with Client(server.url) as client:
        assert list(client.model(claims_model["id"]).predict(NEW).prediction) == amounts


def test_the_inference_protocol_lists_and_takes_the_exposure(api, claims_model, amounts):
    path = f"/v2/models/{claims_model['id']}"
    listed = api.read(path)["inputs"]
    assert listed[-1] == {"name": "years", "datatype": "FP64", "shape": [-1]}
    by_name = [each | {"shape": [3], "data": list(NEW[each["name"]])} for each in listed]
    matrix = [{"name": "x", "datatype": "BYTES", "shape": [3, 3], "data": NEW.to_numpy().tolist()}]
    for tensors in (by_name, matrix):
        answer = api.ok("POST", f"{path}/infer", json={"inputs": tensors})
        assert answer["outputs"][0]["data"] == amounts


def test_rows_without_the_column_are_refused(api, claims_model, policy_table):
    model, bare = claims_model["id"], NEW[FEATURES]
    requests = [
        ("/predict", {"json": {"model": model, "rows": bare.to_dict("records")}}),
        ("/predict", {"json": {"model": model, "rows": bare.to_numpy().tolist()}}),
        (f"/models/{model}/predict", {"content": bare.to_csv(index=False)}),
        (f"/models/{model}/invocations", {"json": {"inputs": bare.to_dict("list")}}),
        ("/scorings", {"json": {"model": model, "dataset": upload(api, bare)["id"]}}),
    ]
    for path, options in requests:
        answer = api.post(path, **options)
        assert answer.status_code == (400 if "invocations" in path else 422)
        assert "'years'" in answer.text


def test_a_bad_exposure_gets_no_rate_and_spoils_no_other_row(api, claims_model):
    rows = [RECORDS[0] | {"years": value} for value in (1, 0, -1, None, "", "long", 1e300)]
    rows.append({"age": 30, "region": "north"})
    answer = api.predict(claims_model, rows, quantiles=[0.9], explain=True)
    for field in ("predictions", "quantiles", "contributions"):
        assert [each is None for each in answer[field]] == [False] + [True] * 7
    for row, flag in zip(range(1, 8), answer["flags"], strict=True):
        assert flag["code"] == "invalid_exposure"
        assert f"row {row}" in flag["message"]


def test_contributions_sum_to_the_prediction(api, claims_model, lapse_model):
    for model in (lapse_model, claims_model):
        answer = api.predict(model, RECORDS, explain=True)
        sums = [answer["baseline"] + sum(row.values()) for row in answer["contributions"]]
        assert sums == pytest.approx(answer["predictions"])
    rate = answer["predictions"][0]
    assert [row["years"] for row in answer["contributions"]] == pytest.approx([0, rate, -rate / 2])


def test_effects_are_mean_predictions_for_one_unit(api, claims_model, lapse_model):
    for model in (lapse_model, claims_model):
        age = api.read(f"/models/{model['id']}/effects")["effects"][0]
        rows = policies()[FEATURES].assign(age=age["grid"][5], years=1).to_dict("records")
        mean = np.mean(api.predict(model, rows)["predictions"])
        assert age["partial_dependence"][5] == pytest.approx(mean, rel=0.05)
        assert 0 <= age["lower"][5] < mean < age["upper"][5]


@pytest.mark.slow
@pytest.mark.parametrize("features", [["age"], ["years", "age"]])
def test_plain_numbers_and_an_exposure_that_is_a_feature_too(api, policy_table, features):
    model = api.fit(policy_table, "claims", exposure="years", features=features, missing="learn")
    rows = [{"age": 30, "years": years} for years in (1.5, 1.501, 0)]
    answer = api.predict(model, rows, slopes=True, explain=True)
    first, second, third = answer["predictions"]
    assert third is None
    assert answer["baseline"] + sum(answer["contributions"][0].values()) == pytest.approx(first)
    slope = answer["slopes"][0].get("years", first / 1.5)
    assert slope == pytest.approx((second - first) / 0.001, rel=0.01)
    api.ok("POST", "/predict", 422, json={"model": model["id"], "rows": [{"age": 30}]})


def test_a_scoring_reports_the_total_and_the_deviance(api, claims_model):
    job, result = scored(api, claims_model, policies(seed=1))
    found = job["result"]["evaluation"]
    assert found["total_ratio"] == pytest.approx(result.prediction.sum() / result.claims.sum())
    deviance = mean_poisson_deviance(result.claims, result.prediction)
    assert found["deviance"] == pytest.approx(deviance)
    assert (found["log_loss"], found["auc"]) == (None, None)


def test_an_exported_model_comes_back_whole(api, claims_model, lapse_model):
    fields = ("family", "exposure", "positive", "negative", "validation")
    options = {"interval": "prediction", "quantiles": [0.2, 0.9]}
    for model in (claims_model, lapse_model):
        file = api.get(f"/models/{model['id']}/export").content
        assert b'"format_version": 4' in np.load(io.BytesIO(file))["model.json"]
        copy = api.ok("POST", "/models/import", 201, content=file)
        assert [copy[field] for field in fields] == [model[field] for field in fields]
        expected = api.predict(model, RECORDS, **options) | {"model_id": copy["id"]}
        assert api.predict(copy, RECORDS, **options) == expected
