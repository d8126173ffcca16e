"""Drift and past evaluations, through a running service."""

import json

import numpy as np
import pandas as pd
import pytest

from ibr_client import Client
from tests.support.drift import drifted
from tests.support.policies import FEATURES, policies, scoring, upload
from tests.support.processes import eventually, ibr, samples
from tests.support.tables import assert_problem


def table(rows, seed, shift=0.0, noise=0.5):
    random = np.random.default_rng(seed)
    a = random.normal(shift, 1, rows)
    b = random.normal(size=rows)
    kind = random.choice(["x", "y", "z"], rows)
    y = 2 * a + b + (kind == "x") + random.normal(0, noise, rows)
    return pd.DataFrame({"a": a, "b": b, "kind": kind, "y": y})


def result_of(api, model, frame):
    job = scoring(api, model, frame)
    assert job["status"] == "succeeded", job
    return job["result"]


def serve(api, model, frame):
    return api.ok("POST", f"/models/{model['id']}/predict", content=frame.to_csv(index=False))


def live(api, model, **params):
    return api.read(f"/models/{model['id']}/drift", **params)


def shares(report, name):
    (column,) = (each for each in report["features"] if each["name"] == name)
    return {each["label"]: each["new"] for each in column["bins"]}


@pytest.fixture(scope="session")
def exported(api):
    model = api.fit(upload(api, table(400, seed=0)), "y", missing="drop")
    return api.get(f"/models/{model['id']}/export").content


@pytest.fixture
def model(api, exported, name):
    """A version that has served nothing."""
    return api.ok("POST", f"/models/import?name={name}", 201, files={"file": exported})


@pytest.mark.sql
def test_a_scoring_and_live_rows_get_the_same_report(api, model):
    empty = live(api, model)
    assert (empty["rows"], empty["drifted"], empty["prediction"]["distance"]) == (0, False, None)
    assert [each["name"] for each in empty["features"]] == ["a", "b", "kind"]
    assert not result_of(api, model, table(500, seed=1))["drift"]["drifted"]

    shifted = table(500, seed=2, shift=1.5)
    scored = result_of(api, model, shifted)["drift"]
    assert (scored["rows"], drifted(scored), scored["prediction"]["drifted"]) == (500, ["a"], True)
    assert sum(shares(scored, "a").values()) == pytest.approx(1)
    assert live(api, model)["rows"] == 0  # a scoring is not live

    flags = len(serve(api, model, shifted[:200])["flags"])
    live(api, model)  # which stores those, so the rest are added to a stored hour
    flags += len(serve(api, model, shifted[200:])["flags"])
    served = live(api, model)
    assert {field: served[field] for field in scored} == scored
    assert served["flagged"] == flags > 0
    assert_problem(api.get(f"/models/{model['id']}/drift?hours=-1"), 422, "'hours'")
    assert live(api, model, hours=10**30)["rows"] == 500


def test_every_route_and_protocol_is_counted_and_a_refusal_is_not(api, model):
    row = {"a": 0.1, "b": 0.2, "kind": "x"}
    path = f"/models/{model['id']}"
    tensors = [
        {"name": name, "shape": [1], "datatype": "BYTES", "data": [str(value)]}
        for name, value in row.items()
    ]
    api.predict(model, [row])
    api.predict(model, [row], explain=True)
    api.predict(model, [])
    api.ok("POST", f"{path}/predict", json={"rows": [row] * 6000})
    api.ok("POST", f"{path}/predict", content="a,b,kind\n0.1,0.2,x\n")
    api.ok("POST", f"{path}/invocations", json={"dataframe_records": [row]})
    api.ok("POST", f"/endpoints/{model['id']}/invocations", json={"dataframe_records": [row]})
    api.ok("POST", f"/v2{path}/infer", json={"inputs": tensors})
    assert_problem(api.post(f"{path}/predict", json={"rows": [{"a": 1}]}), 422)
    assert live(api, model)["rows"] == 6006


def test_gaps_unseen_levels_and_short_rows_each_have_their_bin(api, model):
    rows = table(100, seed=3)[["a", "b", "kind"]].to_numpy().tolist()
    rows += [[0, 0, "new"]] * 60 + [[0, "junk", None]] * 30 + [[0]] * 10
    api.predict(model, rows)
    report = live(api, model)
    assert shares(report, "kind")["an unseen level"] == 0.3
    assert shares(report, "kind")["missing"] == shares(report, "b")["missing"] == 0.2
    assert not report["prediction"]["drifted"]  # of the rows that have one


@pytest.mark.slow
def test_gaps_that_the_fit_dropped_are_no_drift_until_there_are_more(api):
    def with_gaps(frame, one_in):
        return frame.assign(b=frame.b.mask(frame.index % one_in == 0))

    model = api.fit(upload(api, with_gaps(table(400, seed=0), 5)), "y", df=1.2)
    assert drifted(result_of(api, model, with_gaps(table(1000, seed=1), 5))["drift"]) == []
    assert drifted(result_of(api, model, with_gaps(table(1000, seed=1), 2))["drift"]) == ["b"]


def test_the_prediction_is_compared_as_a_rate(api, claims_model):
    longer = policies(500, seed=1).assign(years=lambda frame: 10 * frame.years)
    report = result_of(api, claims_model, longer)["drift"]
    assert [each["name"] for each in report["features"]] == FEATURES
    assert not report["drifted"]
    own = api.get(f"/models/{claims_model['id']}/export").content
    unused = api.ok("POST", "/models/import", 201, files={"file": own})
    for half in (longer[:250], longer[250:]):
        serve(api, unused, half)
    assert live(api, unused)["prediction"] == report["prediction"]


def panel(days, stores, seed):
    random = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([days, stores], names=["t", "store"]).to_frame(index=False)
    price = random.normal(size=len(frame))
    return frame.assign(price=price, y=0.2 * frame.t - price + random.normal(0, 0.3, len(frame)))


@pytest.mark.slow
@pytest.mark.parametrize("is_date", [True, False], ids=["date", "number"])
def test_a_forecast_drifts_by_new_series_and_features_but_not_by_time(api, is_date):
    def written(frame):
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.t, "D")
        return frame.assign(t=days) if is_date else frame

    training = upload(api, written(panel(range(50), list("ABCD"), seed=0)))
    model = api.fit(training, "y", features=["t", "store", "price"], groups="store", time="t")

    def report(frame):
        return result_of(api, model, written(frame))["drift"]

    later = panel(range(50, 200), ["A", "B"], seed=1)
    unchanged = report(later)
    assert unchanged["prediction"]["distance"] > 0.3  # it follows the trend
    assert not unchanged["drifted"]
    assert drifted(report(later.assign(price=later.price + 1))) == ["price"]
    assert drifted(report(panel(range(50, 200), ["A", "E"], seed=1))) == ["store"]


@pytest.mark.slow
def test_new_subjects_are_no_drift_although_their_rows_are_alike(api):
    def visits(seed, older=0):
        random = np.random.default_rng(seed)
        age = np.repeat(random.normal(50 + older, 10, 25), 12)
        dose = random.random(300)
        patient = np.repeat([f"p{seed}-{number}" for number in range(25)], 12)
        y = age / 10 + dose + random.normal(size=300)
        return pd.DataFrame({"patient": patient, "age": age, "dose": dose, "y": y})

    model = api.fit(upload(api, visits(0)), "y", groups="patient", df=1.2)
    report = result_of(api, model, visits(1))["drift"]
    assert report["features"][0]["distance"] > 0.2
    assert not report["drifted"]
    assert drifted(result_of(api, model, visits(1, older=20))["drift"]) == ["age"]


@pytest.mark.slow
def test_a_model_that_follows_its_own_noise_raises_no_alarm(api):
    noisy = upload(api, table(300, seed=0, noise=8))
    model = api.fit(noisy, "y", features=["a", "b"], smoother="duchon", iterations=10**6)
    assert model["df"] > 150
    result = result_of(api, model, table(3000, seed=1, noise=8))
    assert not result["drift"]["drifted"]
    assert result["against_validation"]["basis"] == "leave_one_out"


@pytest.mark.slow
def test_the_parts_of_a_scoring_merge(api, model):
    same = table(400, seed=4)
    shifted = table(400, seed=5, shift=1, noise=2)
    # So wide a table is stored in several parts. The first holds none of the shifted rows.
    padding = pd.DataFrame(0, index=range(3200), columns=[f"c{number}" for number in range(700)])
    long = pd.concat([same] * 4 + [shifted] * 4, ignore_index=True)
    split = result_of(api, model, long.join(padding))
    whole = result_of(api, model, long)
    assert drifted(split["drift"]) == ["a"]
    assert split["drift"] == whole["drift"]
    assert split["against_validation"] == pytest.approx(whole["against_validation"])
    assert len(api.every(f"/models/{model['id']}/evaluations")) == 2


@pytest.mark.sql
def test_evaluations_are_judged_and_outlive_their_jobs(api, model):
    result_of(api, model, table(50, seed=1).drop(columns="y"))
    usual = result_of(api, model, table(500, seed=1))["against_validation"]
    assert usual["expected"] == pytest.approx(model["validation"]["rmse"])
    assert (usual["measure"], usual["basis"], usual["worse"]) == ("rmse", "validation", False)
    job = scoring(api, model, table(500, seed=2, shift=1, noise=1))
    result = job["result"]
    assert result["against_validation"]["found"] == pytest.approx(result["evaluation"]["rmse"])
    api.ok("DELETE", f"/jobs/{job['id']}", 204)
    api.ok("DELETE", f"/datasets/{job['dataset_id']}", 204)

    newer, older = api.every(f"/models/{model['id']}/evaluations", limit=1)
    assert (newer["job_id"], newer["evaluation"]) == (job["id"], result["evaluation"])
    assert (newer["against_validation"]["worse"], newer["drifted_features"]) == (True, ["a"])
    assert older["against_validation"] == usual


def test_a_yes_no_model_is_judged_by_its_deviance(api, lapse_model):
    rows = policies(500, seed=1)
    usual = result_of(api, lapse_model, rows)["against_validation"]
    assert usual["expected"] == pytest.approx(lapse_model["validation"]["deviance"])
    assert (usual["measure"], usual["worse"]) == ("deviance", False)
    unrelated = rows.assign(lapsed=rows.lapsed[::-1].to_numpy())
    assert result_of(api, lapse_model, unrelated)["against_validation"]["worse"]


@pytest.mark.slow
def test_counts_reach_prometheus_unasked(api, model):
    flags = serve(api, model, table(300, seed=2, shift=1.5))["flags"]
    labels = (model["name"], "1", "default")
    eventually(lambda: ("ibr_model_predictions_total", *labels) in samples(api.base_url))
    found = samples(api.base_url)
    distance = live(api, model)["features"][0]["distance"]
    assert found["ibr_model_predictions_total", *labels] == 300
    assert found["ibr_model_flagged_rows_total", *labels] == len(flags)
    assert found["ibr_model_drifted_features", *labels] == 1
    assert found["ibr_model_prediction_drifted", *labels] == 1
    assert found["ibr_model_drift_distance", *labels] == distance
    assert found["ibr_model_feature_drift_distance", "a", *labels] == distance


@pytest.mark.slow
def test_the_client_and_the_command_line(server, model, tmp_path):
    shifted = table(300, seed=2, shift=1.5, noise=2)
    shifted.to_csv(file := tmp_path / "new.csv", index=False)
    assert "No rows were served" in ibr("drift", model["name"], url=server.url).stdout
    with Client(server.url) as client:
        remote = client.model(model["name"])
        remote.predict(shifted[:200])
        assert (remote.drift(hours=1)["rows"], remote.drift(shifted)["rows"]) == (200, 300)
        assert remote.evaluations()[0]["drifted_features"] == ["a"]

    lines = ibr("drift", model["name"], url=server.url).stdout.splitlines()
    assert lines[1].split()[::2] == ["a", "yes"]
    assert lines[-1] == "Drift in 200 rows: a and the prediction."
    of_file = ibr("drift", model["name"], file, "--json", url=server.url)
    assert json.loads(of_file.stdout)["rows"] == 300
    warnings = ibr("predict", model["name"], file, url=server.url).stderr
    assert "warning: Drift in 300 rows: a" in warnings
    assert "warning: The error is clearly worse" in warnings
    listed = ibr("evaluations", model["name"], url=server.url).stdout.splitlines()
    assert [line.split()[-2:] for line in listed[1:]] == [["yes", "a"]] * 3
