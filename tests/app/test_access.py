import re

import pytest

from tests.support.data import OZONE_ROW
from tests.support.processes import Server, eventually, ibr
from tests.support.tables import assert_problem

pytestmark = pytest.mark.sql

OPEN = {"/health", "/ready", "/v2/health/live", "/v2/health/ready"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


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
    with Server(
        tmp_path, "--no-worker", cors_origins=site, allowed_hosts="a.example,ibr"
    ) as server:
        response = server.api.get("/models", headers={"Origin": site, "Host": "ibr:8000"})
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (
            200,
            site,
        )
