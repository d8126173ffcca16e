"""A release stores its work, and today's code takes over its database."""

import subprocess

import pytest

from tests.support.in_process import InProcess
from tests.support.processes import Server, environment, ibr
from tests.support.releases import COMMITS, assert_holds, released_command
from tests.support.tables import SHOP_ROW, as_csv, shop

pytestmark = pytest.mark.sql

FITS = {
    "auto": {},
    "kernel": {"df": 1.2},
    "landmarks": {"df": 1.2, "rank": 40},
    "spline": {"smoother": "duchon", "weights": "price"},
}
ROWS = [
    SHOP_ROW,
    SHOP_ROW | {"day": "2025-01-01"},
    SHOP_ROW | {"city": "Bern"},
    SHOP_ROW | {"day": None},
]


def answers(api, model):
    found = api.predict(model, ROWS, interval="prediction", slopes=True)
    return found | {"flags": [flag["code"] for flag in found["flags"]], "model_id": None}


def score(api, dataset):
    request = {"model": "auto@production", "dataset": dataset["id"], "interval": "prediction"}
    return api.finished(api.ok("POST", "/scorings", 202, json=request))


@pytest.mark.parametrize("commit", COMMITS.values(), ids=COMMITS)
def test_what_a_release_stored_opens_whole(commit, new_database, tmp_path):
    command, url = released_command(commit, tmp_path / "release"), new_database()
    with Server(tmp_path, command=command, database_url=url) as release:
        api = release.api
        dataset = api.upload(as_csv(shop()))
        api.example()
        for name, settings in FITS.items():
            api.fit(dataset, "sales", name=name, **settings)
        api.ok("PUT", "/models/auto/aliases/production", json={"version": 1})
        scoring = score(api, dataset)
        paths = ["/datasets", "/models", "/jobs", f"/datasets/{dataset['id']}/rows"]
        paths += [
            f"/models/{n}/{part}" for n in FITS for part in ("parameters", "path", "residuals")
        ]
        stored = {path: api.read(path) for path in paths}
        predicted = {name: answers(api, name) for name in FITS}
        exported = {name: api.get(f"/models/{name}/export").content for name in FITS}
        scored = api.get(f"/jobs/{scoring['id']}/result").text

    with InProcess(tmp_path, database_url=url) as today:
        api = today.api
        for path, content in stored.items():
            assert_holds(api.read(path), content, path)
        assert api.get(f"/jobs/{scoring['id']}/result").text == scored
        again = score(api, dataset)
        assert_holds(again["result"], scoring["result"], "a new scoring")
        inputs = [line.rsplit(",", 5)[0] for line in scored.splitlines()]
        assert [
            line.rsplit(",", 5)[0]
            for line in api.get(f"/jobs/{again['id']}/result").text.splitlines()
        ] == inputs
        assert f"ibr_fit_duration_seconds_count {len(FITS)}.0" in api.get("/metrics").text
        for name in FITS:
            imported = api.ok("POST", "/models/import", 201, files={"file": exported[name]})
            assert imported["version"] == 2
            for model in (f"{name}@1", imported):
                assert_holds(answers(api, model), predicted[name], name)

    refused = subprocess.run(
        [*command, "migrate"], env=environment(database_url=url), capture_output=True, text=True
    )
    assert (refused.returncode, "newer" in refused.stderr) == (1, True)
    assert ibr("migrate", database_url=url).returncode == 0, "the refusal did harm"
