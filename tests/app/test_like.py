"""`like` repeats what was asked for a model, through the API, the client and the command line."""

import json

import numpy as np
import pandas as pd
import pytest

from ibr_client import Client, IBRWarning
from tests.support.appends import rows_of, written
from tests.support.data import EXAMPLES, ROOT
from tests.support.processes import ibr
from tests.support.tables import assert_problem, codes

OZONE = pd.read_csv(EXAMPLES / "ozone.csv")


def like(api, model, dataset, **fields):
    request = {"like": model["id"], "dataset": dataset["id"], **fields}
    job = api.finished(api.ok("POST", "/fits", 202, json=request))
    assert job["status"] == "succeeded", job
    return api.read(f"/models/{job['model_id']}")


@pytest.mark.sql
def test_the_request_outlives_its_job_its_dataset_and_an_export(api, ozone, name):
    few = api.upload(written(OZONE[:60], "csv"))
    asked = {"smoother": "duchon", "features": ["temp", "ibh"], "missing": "learn", "selection": {}}
    job = api.finished(api.submit(few, "O3", name=name, weights=None, **asked))
    exported = api.get(f"/models/{name}/export").content
    for path in (f"/jobs/{job['id']}", f"/datasets/{few['id']}", f"/models/{name}"):
        api.ok("DELETE", path, 204)
    copy = api.ok(
        "POST", "/models/import", 201, files={"file": exported}, data={"name": f"{name}2"}
    )

    again, direct = like(api, copy, ozone), api.fit(ozone, "O3", **asked)
    assert (again["name"], again["version"]) == (f"{name}2", 2)
    assert again["request"] == copy["request"] == asked | {"target": "O3"}
    assert (again["settings"], again["criteria"]) == (direct["settings"], direct["criteria"])


@pytest.mark.slow
def test_what_auto_chose_is_chosen_anew(api):
    x, z = np.random.default_rng(0).random((2, 80))
    first = api.fit(api.upload(written(pd.DataFrame({"x": x, "y": 1 * (x > z)}), "csv")), "y")
    other = api.upload(written(pd.DataFrame({"x": x, "z": z, "y": x - z}), "csv"))
    again = like(api, first, other)
    assert (first["family"], first["features"]) == ("binomial", ["x"])
    assert (again["family"], again["features"]) == ("gaussian", ["x", "z"])


def test_fields_beside_it_override_and_null_removes(api, ozone, name):
    first = api.fit(ozone, "O3", name=name, df=1.1, criterion="bic", features=["temp", "ibh"])
    again = like(api, first, ozone, target="vis", df=1.2, criterion=None, name=None)
    assert again["request"] == {"target": "vis", "df": 1.2, "features": ["temp", "ibh"]}
    assert (again["name"], again["criterion"]) == (None, "gcv")


def test_values_by_position_stay_with_their_features(api):
    first = api.fit(api.upload(written(OZONE[["O3", "temp", "ibh"]], "csv")), "O3", df=[1.1, 2])
    again = like(api, first, api.upload(written(OZONE[["ibh", "temp", "O3"]], "csv")))
    assert again["bandwidths"] == pytest.approx(first["bandwidths"])


def test_refusals_say_what_came_from_the_model(api, ozone, ozone_model):
    def refused(**fields):
        return api.post("/fits", json={"dataset": ozone["id"], **fields})

    assert_problem(refused(), 422, "'target' is required")
    assert_problem(refused(like="nobody"), 422, "model_not_found")
    assert_problem(refused(like=ozone_model["id"], smoother="auto"), 422, "gave", "'df'", "null")
    other = api.upload("a,b\n1,2\n")["id"]
    assert_problem(refused(like=ozone_model["id"], dataset=other), 422, "unknown_column", "'O3'")


def test_a_key_tells_a_removed_field_from_an_inherited_one(api, ozone, ozone_model, name):
    request = {"dataset": ozone["id"], "like": ozone_model["id"], "name": name}
    once = {"Idempotency-Key": name}
    job, again = (api.ok("POST", "/fits?wait=90", 202, json=request, headers=once) for _ in "12")
    assert job["id"] == again["id"]
    assert_problem(api.post("/fits", json=request | {"df": None}, headers=once), 422, "reused")


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("format-1/auto", {"smoother": "auto"}),
        ("format-1/gaussian", {"smoother": "kernel", "df": 1.3}),
        ("format-1/low-rank-duchon", {"smoother": "duchon", "rank": 30}),
        ("format-2/auto-log", {"smoother": "auto"}),
        ("format-2/auto", {"smoother": "auto", "cyclic": {"wind": 360}}),
        ("format-2/auto-groups", {"smoother": "auto"}),
        ("format-2/auto-time", {"smoother": "auto"}),
        ("format-2/gaussian", {"smoother": "kernel", "criterion": ["gcv", "aicc", "bic"]}),
    ],
)
def test_an_earlier_models_request_has_no_filled_in_defaults(api, name, file, expected):
    exported = (ROOT / "tests/released" / f"{file}.ibr").read_bytes()
    old = api.ok("POST", "/models/import", 201, files={"file": exported}, data={"name": name})
    assert old["request"] is None
    random = np.random.default_rng(0)
    columns = [old["target"], old["weights"], old["groups"], old["time"], *old["features"]]
    frame = pd.DataFrame({each: random.integers(1, 30, 40) for each in columns if each})
    again = like(api, old, api.upload(written(frame, "csv")))
    named = {field: old[field] for field in ("target", "weights", "groups", "time") if old[field]}
    assert {field: again["request"].pop(field) for field in named} == named
    assert again["missing"] == "learn"  # which it asked for, or is now the default
    settings = {f: v for f, v in again["request"].items() if f not in ("features", "missing")}
    assert settings == expected
    assert "request_inferred" in codes(again)


def test_the_client_appends_and_refits(server, name):
    days = OZONE[["O3", "temp"]].rename_axis("day")
    with Client(server.url) as client:
        first = client.fit(
            days[:200], "O3", name=name, features=["temp", "day"], df=1.1, iterations=9
        )
        with pytest.warns(IBRWarning, match="10 of the 140 new rows"):
            joined = client.append(name, days[190:])
        assert [row["day"] for row in rows_of(server.api, joined.info)][-1] == 329
        with pytest.warns(IBRWarning, match="copies"):
            second = client.fit(joined, like=first)
        third = client.fit(days, like=name, df=1.2)
        with pytest.raises(TypeError, match="like="):
            client.fit(joined)
    assert (second.version, second.rows, second.request) == (2, 340, first.request)
    assert (third.version, third.rows, third.request["df"]) == (3, 330, 1.2)


def test_the_command_line_appends_and_refits(server, api, name, tmp_path):
    api.fit(api.upload(written(OZONE[:200], "csv"), name=name), "O3", df=1.1, name=name)
    (tmp_path / "new.csv").write_bytes(written(OZONE[200:], "csv"))
    appended = ibr("append", name, tmp_path / "new.csv", url=server.url)
    assert f"{name} now has 330 rows" in appended.stdout
    refitted = ibr("refit", name, "--dataset", name, "--set", "df=1.2", "--json", url=server.url)
    model = json.loads(refitted.stdout)
    assert (model["version"], model["rows"], model["settings"]["df"]) == (2, 330, 1.2)
    assert "either a file or --dataset" in ibr("refit", name, url=server.url).stderr
