"""Two teams on one server: every route is walked, and neither learns of the other."""

import json
from contextlib import ExitStack, contextmanager
from datetime import datetime

import pytest
import sqlalchemy as sa
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter

from app.naming import Reference
from ibr_client import Client
from tests.support.data import OZONE_ROW
from tests.support.processes import Server, eventually, ibr
from tests.support.tables import assert_problem
from tests.support.teams import member, secret_of
from tests.support.trials import ALIAS, PLACEHOLDER, TRIALS, UNKNOWN, Objects

pytestmark = pytest.mark.sql

LISTS = ("/datasets", "/jobs", "/models", "/audit")


@pytest.fixture(scope="session")
def shared(new_database, tmp_path_factory):
    with Server(tmp_path_factory.mktemp("teams"), database_url=new_database()) as server:
        yield server


@pytest.fixture
def join(shared, name):
    """Gives a client in a workspace that is this test's own."""
    with ExitStack() as stack:
        yield lambda team, **key: stack.enter_context(member(shared, f"{team}-{name}", **key))


def everything(api):
    return {path: api.every(path) for path in LISTS}


def actions(api):
    return [record["action"] for record in reversed(api.every("/audit"))]


def reference_fields(document, operation):
    """The fields of its JSON body that refer to an object."""
    body = operation.get("requestBody", {}).get("content", {}).get("application/json")
    if body is None:
        return set()
    schema = document["components"]["schemas"][body["schema"]["$ref"].rpartition("/")[2]]
    mark = json.dumps(TypeAdapter(Reference).json_schema()["pattern"])
    return {name for name, field in schema["properties"].items() if mark in json.dumps(field)}


def test_every_route_and_every_reference_in_a_body_has_a_trial(shared):
    document = shared.api.read("/openapi.json")
    operations = {
        f"{method.upper()} {path}": operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }
    assert set(operations) == {trial.route for trial in TRIALS}, "see tests/support/trials.py"
    assert reference_fields(document, operations["POST /scorings"]) == {"model", "dataset"}
    for route, operation in operations.items():
        trials = [trial for trial in TRIALS if trial.route == route]
        tried = {
            field
            for trial in trials
            for field, value in (trial.json or {}).items()
            if PLACEHOLDER.search(str(value))
        }
        assert reference_fields(document, operation) <= tried, route
        for trial in trials:
            assert "{" not in route or PLACEHOLDER.search(trial.path), route
            is_change = route.split()[0] != "GET" and trial.status in (201, 202, 204)
            assert trial.records or not is_change, f"{route} must record what it changes"


def seen(response, reference):
    """All that a caller learns, but for the reference that it sent itself."""
    varying = {"date", "x-request-id", "content-length"}
    headers = {name: value for name, value in response.headers.items() if name not in varying}
    return response.status_code, headers, response.text.replace(reference, "REFERENCE")


def assert_as_unknown(trial, api, own, theirs):
    for kind in trial.placeholders:
        for foreign, unknown in zip(theirs.references[kind], UNKNOWN.references[kind], strict=True):
            found = seen(trial.send(api, own, **{kind: foreign}), foreign)
            assert found == seen(trial.send(api, own, **{kind: unknown}), unknown), trial
            status, _, body = found
            is_empty_list = status == 200 and json.loads(body)["items"] == []
            assert status in (404, 422) or is_empty_list, trial


def test_another_workspaces_objects_do_not_exist_on_any_route(join):
    red, blue = join("red"), join("blue")
    reds, blues = Objects.make(red), Objects.make(blue)
    # So that whatever the server keeps in memory is there to be found.
    for reference in reds.references["model"]:
        red.predict(reference, [OZONE_ROW])
    for trial in TRIALS:
        if trial.route.startswith("GET"):
            trial.send(red, reds)
    before = everything(red)

    for trial in TRIALS:
        assert_as_unknown(trial, blue, blues, theirs=reds)
    # Each trial works with one's own objects, so the refusals above were about whose they are.
    for trial in TRIALS:
        so_far = len(actions(blue))
        response = trial.send(blue, blues)
        assert response.status_code == trial.status, (trial, response.text)
        assert [mark for mark in reds.marks if mark.encode() in response.content] == [], trial
        assert tuple(actions(blue)[so_far:]) == trial.records, trial

    assert everything(red) == before


@contextmanager
def failing_audit(server):
    engine = sa.create_engine(server.settings["database_url"], poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.execute(sa.text("ALTER TABLE audit_records RENAME TO elsewhere"))
    try:
        yield
    finally:
        with engine.begin() as connection:
            connection.execute(sa.text("ALTER TABLE elsewhere RENAME TO audit_records"))


def test_what_cannot_be_recorded_does_not_happen(shared, join):
    red = join("red")
    reds = Objects.make(red)
    unaliased = red.ok("POST", "/models/import", 201, files={"file": reds.exported})
    before = everything(red)
    with failing_audit(shared):
        for trial in (each for each in TRIALS if each.records):
            assert trial.send(red, reds, model=unaliased["id"]).is_server_error, trial
    assert everything(red) == before


def test_names_versions_aliases_and_idempotency_keys_are_separate(join):
    teams = {join("red"): "O3", join("blue"): "ibt"}
    models = {}
    for api, target in teams.items():
        api.example()
        features = ["wind", "temp"]
        fit = {"dataset": "ozone", "target": target, "features": features, "df": 1.1, "name": "m"}
        job, again = (
            api.ok("POST", "/fits?wait=90", 202, json=fit, headers={"Idempotency-Key": "same"})
            for _ in range(2)
        )
        assert again["id"] == job["id"]
        models[api] = api.read("/models/m")
        assert (models[api]["target"], models[api]["version"]) == (target, 1)
        api.ok("PUT", f"/models/m/aliases/{ALIAS}", json={"version": 1})
    for reference in ["m", "m@1", f"m@{ALIAS}"] * 2:  # the second time, from the cache
        for api, model in models.items():
            assert api.predict(reference, [OZONE_ROW])["model_id"] == model["id"]

    red, blue = teams
    newer = red.fit(red.read("/datasets/ozone"), "O3", df=1.1, name="m")
    red.ok("DELETE", f"/models/m/aliases/{ALIAS}", 204)
    assert red.predict("m", [OZONE_ROW])["model_id"] == newer["id"]
    assert blue.predict(f"m@{ALIAS}", [OZONE_ROW])["model_id"] == models[blue]["id"]
    assert [api.read("/v2/models/m")["versions"] for api in teams] == [["1", "2"], ["1"]]


def workspaces_in_metrics(api):
    families = text_string_to_metric_families(api.get("/metrics").text)
    return {sample.labels.get("workspace") for each in families for sample in each.samples} - {None}


def test_a_monitor_reads_all_metrics_and_nothing_else(join, name):
    red, blue, monitor = join("red"), join("blue"), join("red", name="scraper", role="monitor")
    reds = Objects.make(red)
    blue.example()
    assert workspaces_in_metrics(blue) == {f"blue-{name}"}
    assert workspaces_in_metrics(monitor) >= {f"red-{name}", f"blue-{name}"}
    succeeded = f'ibr_workspace_jobs{{status="succeeded",workspace="red-{name}"}} 2.0'
    assert succeeded in monitor.get("/metrics").text
    allowed = {trial.route for trial in TRIALS if trial.send(monitor, reds).status_code != 403}
    probes = {"GET /health", "GET /ready", "GET /v2/health/live", "GET /v2/health/ready"}
    assert allowed == probes | {"GET /metrics"}
    assert_problem(monitor.get("/models"), 403, "role_insufficient", "/metrics")


def test_the_records_say_who_did_what(shared, join):
    analyst, release = join("red", name="analyst"), join("red", name="release")
    dataset = analyst.example()
    model = analyst.fit(dataset, "O3", df=1.1, name="m")
    release.ok("PUT", f"/models/m/aliases/{ALIAS}", json={"version": 1})
    release.head("/models/m/export")  # which downloads nothing
    assert model["created_by"] == "analyst"

    records = analyst.every("/audit", limit=2)
    assert [(each["actor"], each["action"]) for each in records] == [
        ("release", "alias.set"),
        ("analyst", "model.create"),
        ("analyst", "job.create"),
        ("analyst", "dataset.create"),
        ("command line", "key.create"),
        ("command line", "key.create"),
    ]
    moved = records[0]
    assert (moved["object"], moved["actor_type"]) == (model["id"], "key")
    assert moved["details"] == {"name": "m", "alias": ALIAS, "version": 1}
    assert datetime.fromisoformat(moved["at"]) > datetime.fromisoformat(model["created_at"])

    with Client(shared.url, secret_of(analyst)) as client:
        assert client.audit(object=model["id"]) == records[:2]
        assert client.audit(actor="analyst", limit=1) == records[1:2]
    listed = ibr("audit", "--action", "alias.set", url=shared.url, api_key=secret_of(analyst))
    assert listed.stdout.splitlines()[1].split()[1:4] == ["release", "alias.set", model["id"]]
    assert_problem(analyst.get("/audit?action=alias.move"), 422, "'action'")
    assert_problem(join("red", name="app", role="predict").get("/audit"), 403, "role_insufficient")


def test_logs_name_the_actor_and_neither_they_nor_the_records_hold_a_secret(shared, join, name):
    red, reader = join("red"), join("red", name="app", role="predict")
    red.upload("a\n1\n", name=secret_of(red))
    red.get(f"/datasets/{secret_of(red)}/rows")
    reader.get("/datasets", headers={"X-Request-ID": name})
    (line,) = eventually(lambda: [e for e in shared.events("request") if e["request_id"] == name])
    assert (line["actor"], line["workspace"], line["status"]) == ("app", f"red-{name}", 403)
    assert actions(red)[-2:] == ["dataset.create", "dataset.download"]
    red.upload("a\n1\n", name="surveyJanuaryToMarch.v2")  # which is no token
    assert red.read("/audit")["items"][0]["details"]["name"] == "surveyJanuaryToMarch.v2"
    assert secret_of(red) not in shared.log + red.get("/audit").text
