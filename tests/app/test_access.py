import json
import re
import socket
from datetime import UTC, datetime, timedelta

import pytest

from tests.support import hostile
from tests.support.data import OZONE_ROW
from tests.support.in_process import InProcess
from tests.support.processes import Server, after, eventually, ibr
from tests.support.tables import as_csv, assert_problem, codes
from tests.support.teams import bearer, member, new_key

pytestmark = pytest.mark.sql

OPEN = {"/health", "/ready", "/v2/health/live", "/v2/health/ready"}


def test_keys_close_the_service_for_good(new_database, tmp_path):
    url = new_database()

    def keys(*arguments):
        done = ibr("keys", *arguments, database_url=url)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with Server(tmp_path, database_url=url) as server:
        api, request = server.api, {"model": "m", "rows": [OZONE_ROW]}
        api.fit(api.example(), "O3", df=1.1, name="m")
        writer, reader = (
            keys("create", role, "--role", role).strip() for role in ("write", "predict")
        )
        assert re.fullmatch(r"\S{40,}", writer)
        api.ok("GET", "/datasets", headers=bearer(writer))
        eventually(lambda: api.get("/datasets").status_code == 401)

        for template, operations in api.read("/openapi.json")["paths"].items():
            for method in operations:
                response = api.request(method, re.sub("{.*?}", "m", template))
                assert response.status_code == (200 if template in OPEN else 401), template
        assert [api.get(page).status_code for page in ("/", "/docs", "/static/api.js")] == [200] * 3
        assert_problem(api.get("/models", headers=bearer(writer[:-1])), 401, "key_invalid")

        api.ok("POST", "/predict", json=request, headers=bearer(reader))
        api.ok("GET", "/models/m", headers=bearer(reader))
        for method, path in [
            ("POST", "/fits"),
            ("DELETE", "/models/m"),
            ("GET", "/models/m/export"),
        ]:
            assert_problem(api.request(method, path, headers=bearer(reader)), 403, "'write'")

        for role, key in (("predict", reader), ("write", writer)):
            keys("revoke", role)
            eventually(lambda key=key: api.get("/models", headers=bearer(key)).status_code == 401)
        server.restart()
        assert_problem(api.post("/predict", json=request), 401, "key_required")
        api.get(f"/models/{writer}")
    written = keys("list") + server.log
    assert "revoked" in written
    assert not any(secret in written for secret in (writer, reader, "hunter2"))


def test_keys_expire_and_show_their_last_use(new_database, tmp_path):
    url = new_database()

    def create(name, *options):
        return ibr(
            "keys", "create", name, "--role", "write", *options, database_url=url
        ).stdout.strip()

    def listed():
        return json.loads(ibr("keys", "list", "--json", database_url=url).stdout)["items"]

    brief = create("ci", "--workspace", "red", "--expires-in", 1e-6)
    eventually(lambda: listed()[0]["status"] == "expired")
    lasting = create("ci", "--workspace", "red", "--expires-in", 30)  # the name is free again
    new_key(url, "idle")
    with Server(tmp_path, "--no-worker", database_url=url) as server:
        assert_problem(server.api.get("/models", headers=bearer(brief)), 401, "key_expired")
        server.api.ok("GET", "/models", headers=bearer(lasting))
        eventually(lambda: listed()[1]["last_used_at"])
        before_last_use = datetime.now(UTC).replace(microsecond=0)
        server.api.ok("GET", "/models", headers=bearer(lasting))
    expired, active, idle = listed()
    assert [key["status"] for key in (expired, active, idle)] == ["expired", "active", "active"]
    created, expires, used = (
        datetime.fromisoformat(active[f"{event}_at"])
        for event in ("created", "expires", "last_used")
    )
    assert (expires - created, active["workspace"]) == (timedelta(days=30), "red")
    assert used >= before_last_use
    assert (idle["workspace"], idle["expires_at"], idle["last_used_at"]) == ("default", None, None)


def test_the_very_first_key_is_in_its_workspace_at_once(tmp_path):
    never_looks = after("import app.server.state as state; state.REFRESH_SECONDS = 3600")
    with Server(tmp_path, "--no-worker", command=never_looks) as server:
        server.api.example()
        with member(server, "red") as red:
            assert red.every("/datasets") == []


def test_a_name_that_two_workspaces_use_revokes_only_the_one_that_is_meant(tmp_path):
    for workspace in ("red", "blue"):
        new_key(f"sqlite:///{tmp_path}/ibr.db", "ci", workspace=workspace)
    assert "--workspace" in ibr("keys", "revoke", "ci", cwd=tmp_path).stderr
    assert ibr("keys", "revoke", "ci", "--workspace", "red", cwd=tmp_path).returncode == 0
    (line,) = ibr("keys", "list", "--workspace", "blue", cwd=tmp_path).stdout.splitlines()[1:]
    assert "active" in line


@pytest.mark.parametrize(
    "option", [("--expires-in", "0"), ("--expires-in", "nan"), ("--workspace", "")], ids=str
)
def test_a_bad_option_for_a_key_is_named(option, tmp_path):
    done = ibr("keys", "create", "k", "--role", "write", *option, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert option[0] in done.stderr


def test_only_a_keys_digest_is_stored(tmp_path):
    key = ibr("keys", "create", "a", "--role", "write", cwd=tmp_path).stdout.strip()
    assert key
    assert not any(key.encode() in file.read_bytes() for file in tmp_path.iterdir())


def test_without_keys_it_will_not_listen_beyond_loopback(tmp_path):
    done = ibr("serve", "--host", "0.0.0.0", "--port", 0, cwd=tmp_path)
    assert done.returncode == 1
    assert "IBR_ALLOW_NO_KEYS" in done.stderr


def test_without_keys_foreign_pages_are_refused(api, server):
    foreign = [{"Origin": "https://elsewhere.example"}, {"Origin": "null"}]
    foreign += [{"Origin": "http://127.0.0.1:1"}, {"Host": "rebound.example"}]
    for headers in [*foreign, {"Sec-Fetch-Site": "cross-site"}]:
        response = api.post("/datasets", content="a\n1\n", headers=headers)
        assert_problem(response, 403, "not_allowed")
        assert "access-control-allow-origin" not in response.headers
    api.ok("GET", "/models", headers={"Origin": server.url})
    api.ok("GET", "/health", headers={"Host": "probe.example"})


def test_origins_and_hosts_can_be_allowed(tmp_path):
    site = "https://portal.example"
    with InProcess(
        tmp_path, works=False, cors_origins=site, allowed_hosts="a.example,ibr"
    ) as server:
        response = server.api.get("/models", headers={"Origin": site, "Host": "ibr:8000"})
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (
            200,
            site,
        )


def test_the_role_predict_sees_no_cell_of_the_training_rows(tmp_path):
    x = [*range(199), 864_213]
    table = {
        "x": x,
        "mixed": ["Ms Secret", *(row % 7 for row in range(199))],
        "y": [*(row % 50 for row in range(100)), 975_318, *(row % 50 for row in range(99))],
    }
    cells = ("864213", "Ms Secret", "9753")
    row = {"x": -5000, "mixed": 1}

    def seen_by(api):
        answers = [
            api.get("/models"),
            api.get("/models/m"),
            api.get("/v2/models/m"),
            api.get("/metrics"),
            api.post("/predict", json={"model": "m", "rows": [row], "explain": True}),
            api.post("/models/m/invocations", json={"dataframe_records": [row]}),
        ]
        assert all(each.is_success for each in answers)
        # Ids and measurements hold any digits by chance.
        text = re.sub(r"_[0-9a-f]{20}|\.[0-9]+", "", " ".join(each.text for each in answers))
        return [cell for cell in cells if cell in text]

    with (
        InProcess(tmp_path) as server,
        member(server, "red") as writer,
        member(server, "red", name="shop", role="predict") as reader,
    ):
        model = writer.fit(writer.upload(as_csv(table)), "y", name="m", wild_targets="drop")
        assert (seen_by(writer), seen_by(reader)) == (list(cells), [])
        assert codes(reader.read("/models/m")) == codes(model)


def test_no_file_of_the_service_is_open_to_other_users(tmp_path, monkeypatch):
    (folder := tmp_path / "files").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    settings = {"database_url": f"sqlite:///{folder}/ibr.db"}

    def open_to_others():
        return [each.name for each in folder.rglob("*") if each.stat().st_mode & 0o077]

    with (
        Server(tmp_path, "--no-worker", **settings) as server,
        socket.create_connection(("127.0.0.1", server.port)) as connection,
    ):
        connection.sendall(hostile.STALLED_UPLOAD)
        eventually(lambda: list(folder.glob("*/upload")))
        assert open_to_others() == []
    (folder / "ibr.db").chmod(0o644)
    ibr("migrate", **settings)
    assert open_to_others() == []
