"""What earlier releases stored still opens, and predicts as it did."""

import gzip
import json

import numpy as np
import pytest

from tests.support.data import ROOT
from tests.support.in_process import InProcess
from tests.support.record_release import DRIFT_HOURS, LONG_TABLE_ROWS
from tests.support.releases import assert_holds, surface
from tests.support.tables import assert_problem
from tests.support.teams import bearer

RELEASES = sorted((ROOT / "tests/released").glob("format-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
# From format 3, a folder also has keys, workspaces and its own OpenAPI document.
WITH_TEAMS = [release for release in RELEASES if release.name not in ("format-1", "format-2")]
each_release_with_teams = pytest.mark.parametrize("release", WITH_TEAMS, ids=lambda path: path.name)


def read(release, name):
    return json.loads((release / name).read_text(encoding="utf-8"))


def unpack_database(release, folder):
    (folder / "ibr.db").write_bytes(gzip.decompress((release / "ibr.db.gz").read_bytes()))


def assert_predicts_as_recorded(api, release):
    recorded = read(release, "predictions.json")
    assert len(recorded["answers"]) >= 8
    for name, answers in recorded["answers"].items():
        for interval, answer in answers.items():
            found = api.predict(name, recorded["rows"], interval=interval)
            for field, values in answer.items():
                assert found[field] == pytest.approx(values, rel=1e-7), (name, field)
        rows = LONG_TABLE_ROWS if name == "derived" else 60
        assert len(api.read(f"/models/{name}/parameters")["beta"]) == rows
    if release in WITH_TEAMS:
        details = read(release, "stored.json")["details"]
        for name, answer in details["answers"].items():
            assert_holds(api.predict(name, details["rows"], **details["options"]), answer, name)


def test_every_released_format_is_there():
    assert {release.name for release in RELEASES} >= {"format-1", "format-2", "format-3"}


def test_a_released_model_has_each_kind_of_derived_coordinate():
    with np.load(ROOT / "tests/released/format-3/derived.ibr") as arrays:
        for name in ("ratios.numbers", "jumps.numbers", "level_scores.categories"):
            assert arrays[name].size


def test_a_released_model_has_a_laplace_factor_and_a_rational_term():
    with np.load(ROOT / "tests/released/format-3-radial/derived.ibr") as arrays:
        assert arrays["radial.laplace_weights"].any()
        assert arrays["radial.short_is_rational"]
        assert arrays["covariance.amplitudes"].all()


@pytest.mark.sql
@each_release
def test_exported_models(release, new_database, tmp_path):
    with InProcess(tmp_path, works=False, database_url=new_database()) as server:
        for file in release.glob("*.ibr"):
            server.api.ok("POST", "/models/import", 201, files={"file": file.read_bytes()})
        assert_predicts_as_recorded(server.api, release)


@each_release
def test_the_database(release, tmp_path):
    unpack_database(release, tmp_path)
    with InProcess(tmp_path) as server:
        api = server.api
        if release in WITH_TEAMS:
            api.headers.update(bearer(read(release, "stored.json")["keys"]["default"]))
        assert_predicts_as_recorded(api, release)
        assert api.read("/models/auto@production")["version"] == 1
        assert len(api.every("/datasets/shop/rows")) == 60
        left_queued, scoring, *_ = api.every("/jobs")
        assert api.get(f"/jobs/{scoring['id']}/result").text.count("\n") == 61
        assert api.finished(left_queued)["status"] == "succeeded"


@each_release_with_teams
def test_each_key_sees_what_it_saw(release, tmp_path):
    stored = read(release, "stored.json")
    keys = {name: bearer(secret) for name, secret in stored["keys"].items()}
    unpack_database(release, tmp_path)
    with InProcess(tmp_path, works=False, drift_retention_hours=DRIFT_HOURS) as server:
        api = server.api
        for workspace in ("default", "pricing"):
            # In reverse, so that the audit records are read before a download adds to them.
            for path, content in reversed(stored["reads"][workspace].items()):
                found = api.ok("GET", path, headers=keys[workspace])
                assert_holds(found, content, f"{workspace} {path}")
        assert_problem(api.get("/models"), 401, "key_required")
        assert_problem(api.get("/models", headers=keys["expired"]), 401, "key_expired")
        assert_problem(api.get("/models", headers=keys["revoked"]), 401, "key_invalid")
        assert_problem(api.get("/datasets", headers=keys["predict"]), 403, "role_insufficient")
        assert api.ok("GET", "/models/auto", headers=keys["predict"])["target"] == "orders"


@each_release_with_teams
def test_no_route_or_field_has_disappeared(release, api):
    released = set(surface(read(release, "openapi.json")))
    assert "post /fits request application/json.family=poisson" in released
    assert released - set(surface(api.read("/openapi.json"))) == set()
