"""What earlier releases stored still opens, and predicts as it did."""

import gzip
import json

import pytest

from tests.support.data import ROOT
from tests.support.processes import Server

RELEASES = sorted((ROOT / "tests/released").glob("format-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_predicts_as_recorded(api, release):
    recorded = json.loads((release / "predictions.json").read_text())
    assert len(recorded["answers"]) >= 8
    for name, answers in recorded["answers"].items():
        for interval, answer in answers.items():
            found = api.predict(name, recorded["rows"], interval=interval)
            for field, values in answer.items():
                assert found[field] == pytest.approx(values, rel=1e-7), (name, field)
        assert len(api.read(f"/models/{name}/parameters")["beta"]) == 60


def test_there_is_a_release_to_test():
    assert RELEASES


@pytest.mark.sql
@each_release
def test_exported_models(release, new_database, tmp_path):
    with Server(tmp_path, "--no-worker", database_url=new_database()) as server:
        for file in release.glob("*.ibr"):
            server.api.ok("POST", "/models/import", 201, files={"file": file.read_bytes()})
        assert_predicts_as_recorded(server.api, release)


@each_release
def test_the_database(release, tmp_path):
    (tmp_path / "ibr.db").write_bytes(gzip.decompress((release / "ibr.db.gz").read_bytes()))
    with Server(tmp_path) as server:
        api = server.api
        assert_predicts_as_recorded(api, release)
        assert api.read("/models/auto@production")["version"] == 1
        assert len(api.every("/datasets/shop/rows")) == 60
        left_queued, scoring, *_ = api.every("/jobs")
        assert api.get(f"/jobs/{scoring['id']}/result").text.count("\n") == 61
        assert api.finished(left_queued)["status"] == "succeeded"
