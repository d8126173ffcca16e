"""Bearer tokens, from a provider that runs here."""

import asyncio
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
import trustme
from pydantic import ValidationError

from app.access import provider as signing_keys
from app.access.claims import caller_from
from app.access.tokens import Tokens
from app.config import Config
from app.errors import ServiceError, StartupError
from ibr_client import Client
from tests.support.data import OZONE_ROW
from tests.support.processes import Server, after, eventually, ibr
from tests.support.provider import AUDIENCE, Provider
from tests.support.tables import assert_problem
from tests.support.teams import bearer, member, secret_of

# The log then has a line for each statement, with the id of any request that caused it.
LOG_QUERIES = """
import logging, sqlalchemy as sa
log = lambda *_: logging.getLogger("app").info("query")
sa.event.listen(sa.Engine, "before_cursor_execute", log)
"""


@pytest.fixture(scope="module")
def provider():
    with Provider() as running:
        running.add_key("curve", "ES256")
        running.add_key("edwards", "EdDSA")
        running.add_key("one algorithm", alg="RS256")
        running.add_key("for encryption", use="enc")
        running.add_key("unpublished", publish=False)
        yield running


@pytest.fixture(scope="module")
def closed(provider, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    with Server(folder, command=after(LOG_QUERIES), **provider.settings) as server:
        # Before it has any key.
        assert_problem(server.api.get("/models"), 401, "key_required", "token")
        yield server
    assert "Traceback" not in server.log


def test_a_token_works_beside_keys_in_its_workspace(closed, provider, name):
    token = provider.token(workspace=name)
    with closed.client(headers=bearer(token)) as api, member(closed, name) as colleague:
        model = api.fit(api.example(), "O3", df=1.1, name="m")
        assert colleague.read("/models/m")["created_by"] == "subject-1"
        (record,) = colleague.every("/audit", object=model["id"])
        assert (record["actor"], record["actor_type"]) == ("subject-1", "token")
        assert_problem(api.get("/models/m", headers=bearer(provider.token())), 404)
        weaker = bearer(provider.token(workspace=name, role="predict"))
        assert_problem(api.delete("/models/m", headers=weaker), 403, "This token may only predict")

        request = {"model": "m", "rows": [OZONE_ROW]}
        api.ok("POST", "/predict", json=request, headers={"X-Request-ID": "cold"})
        for secret in (token, secret_of(colleague)):
            api.ok(
                "POST", "/predict", json=request, headers=bearer(secret) | {"X-Request-ID": "warm"}
            )
        api.get(f"/models/{token}", headers={"X-Request-ID": "last"})
    (line,) = eventually(lambda: [e for e in closed.events("request") if e["request_id"] == "last"])
    assert line["actor"] == "subject-1"
    assert token.rpartition(".")[2] not in closed.log
    with_queries = {event.get("request_id") for event in closed.events("query")}
    assert with_queries & {"cold", "warm"} == {"cold"}


@pytest.mark.parametrize(
    "made",
    [
        {"signed_by": "curve"},
        {"signed_by": "edwards"},
        {"algorithm": "PS256"},
        {"header": {"kid": None}},
        {"aud": ["another", AUDIENCE]},
        {"header": {"typ": "application/at+JWT"}},
        {"typ": "Bearer", "nonce": "which Keycloak once put in both kinds"},
    ],
    ids=str,
)
def test_good_tokens(closed, provider, made):
    closed.api.ok("GET", "/models", headers=bearer(provider.token(**made)))


@pytest.mark.parametrize(
    ("made", "words"),
    [
        ({"exp": 1000}, "token_expired"),
        ({"exp": None}, '"exp"'),
        ({"exp": [1]}, "token_invalid"),
        ({"exp": float("inf")}, "token_invalid"),
        ({"nbf": 2**40}, "not yet valid"),
        ({"aud": "another"}, "audience"),
        ({"aud": None}, '"aud"'),
        ({"iss": "https://elsewhere.example"}, "issuer"),
        ({"sub": None}, "the scope 'basic'"),
        ({"typ": "ID"}, "access_token"),
        ({"token_use": "id"}, "access_token"),
        ({"nonce": "n"}, "access_token"),
        ({"at_hash": "h"}, "access_token"),
        ({"header": {"typ": "logout+jwt"}}, "access_token"),
        ({"cnf": {"jkt": "thumbprint"}}, "plain bearer token"),
        ({"sub": "a\0b"}, "subject"),
        ({"signed_by": "unpublished"}, "not signed"),
        ({"signed_by": "unpublished", "header": {"kid": "first"}}, "not signed"),
        ({"signed_by": "for encryption"}, "not signed"),
        ({"signed_by": "one algorithm", "algorithm": "PS256"}, "not signed"),
        ({"signed_by": "curve", "header": {"kid": "first"}}, "not signed"),
    ],
    ids=str,
)
def test_bad_tokens(closed, provider, made, words):
    assert_problem(closed.api.get("/models", headers=bearer(provider.token(**made))), 401, words)


def test_a_token_without_a_private_keys_signature_is_refused(closed, provider):
    claims = jwt.decode(provider.token(), options={"verify_signature": False})
    for token, words in [
        (jwt.encode(claims, None, "none"), "algorithm"),
        (jwt.encode(claims, provider.published["first"]["n"], "HS256"), "algorithm"),
        ("not.a.token", "well-formed"),
        (".", "well-formed"),
        ("nothing-like-it", "key_invalid"),
    ]:
        assert_problem(closed.api.get("/models", headers=bearer(token)), 401, words)


def test_a_remembered_token_expires(provider, monkeypatch):
    tokens, token = Tokens(Config(**provider.settings)), provider.token().encode()
    with asyncio.Runner() as runner:
        assert runner.run(tokens.holder_of(token, "digest")).actor == "subject-1"
        monkeypatch.setattr(time, "time", lambda: 2.0**40)
        with pytest.raises(ServiceError, match="expired"):
            runner.run(tokens.holder_of(token, "digest"))


def test_the_client_can_renew_its_token(closed, provider):
    subjects = iter(["before", "after"])
    with Client(
        closed.url, lambda: provider.token(sub=next(subjects, "last"), workspace="w")
    ) as client:
        for _ in range(2):
            client.request("POST", "/datasets", content="a\n1\n")
        assert [record["actor"] for record in client.audit()] == ["after", "before"]


def test_rotation_is_followed_and_an_outage_stops_no_known_key(tmp_path):
    with Provider() as provider, Server(tmp_path, "--no-worker", **provider.settings) as server:

        def status(token):
            return server.api.get("/models", headers=bearer(token)).status_code

        old = provider.token()
        assert status(old) == 200
        provider.add_key("second", "ES256")
        del provider.published["first"]
        eventually(lambda: status(provider.token("second")) == 200)
        assert status(old) == 401

        strangers = [provider.token("second", header={"kid": f"k{n}"}) for n in range(100)]
        provider.calls.clear()
        started = time.monotonic()
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(status, strangers)) == {401}
        most_calls = 1 + (time.monotonic() - started) // signing_keys.COOLDOWN_SECONDS
        assert provider.calls.count("/realm/keys") <= most_calls

        provider.stop()
        eventually(lambda: status(strangers[0]) == 503)
        assert status(provider.token("second", sub="not seen before")) == 200
        with member(server, "red") as red:
            assert "ibr_oidc_provider_up 0.0" in red.get("/metrics").text
            server.api.read("/ready")
            server.restart()
            assert_problem(server.api.get("/ready"), 503, "provider_unavailable")
            red.ok("GET", "/models")
        refusal = server.api.get("/models", headers=bearer(provider.token("second")))
        assert_problem(refusal, 503, "provider_unavailable")
        provider.start()
        eventually(lambda: server.api.get("/ready").is_success)
        assert status(provider.token("second")) == 200


def test_a_withdrawn_key_is_dropped_although_no_token_asks_for_a_new_one(monkeypatch):
    monkeypatch.setattr(signing_keys, "REFRESH_SECONDS", 0.05)
    with Provider() as provider:
        tokens, token = Tokens(Config(**provider.settings)), provider.token().encode()
        with tokens.provider, asyncio.Runner() as runner:
            assert runner.run(tokens.holder_of(token, "digest")).actor == "subject-1"
            provider.add_key("second", "ES256")
            del provider.published["first"]
            eventually(lambda: [key.id for key in tokens.provider.keys] == ["second"])
            with pytest.raises(ServiceError, match="not signed"):
                runner.run(tokens.holder_of(token, "digest"))


def test_keys_are_taken_only_from_the_issuer_over_verified_tls(tmp_path, caplog):
    authority, ca_file = trustme.CA(), str(tmp_path / "ca.pem")
    authority.cert_pem.write_to_path(ca_file)
    with Provider(authority.issue_cert("127.0.0.1")) as provider:

        def keys(**settings):
            found = signing_keys.Provider(Config(**provider.settings, **settings))
            found.look_for_new_keys()
            return [key.id for key in found.keys]

        assert keys(oidc_ca_file=ca_file) == ["first"]
        assert keys() == []
        assert "CERTIFICATE_VERIFY_FAILED" in caplog.records[-1].reason
        provider.description["issuer"] += "/"
        assert keys(oidc_ca_file=ca_file) == []
        assert "IBR_OIDC_ISSUER" in caplog.records[-1].reason
        with pytest.raises(StartupError, match="IBR_OIDC_CA_FILE"):
            keys(oidc_ca_file=str(tmp_path / "absent"))


GROUPS = {
    "oidc_workspace_claim": "groups",
    "oidc_workspaces": "/pricing=pricing, /risk=risk",
    "oidc_role_claim": "realm_access.roles",
    "oidc_roles": "Modeller=write,viewer=predict",
}
MODELLER = {"realm_access": {"roles": ["viewer", "Modeller", "other"]}}


@pytest.mark.parametrize(
    ("settings", "claims", "expected"),
    [
        ({}, {"workspace": "red", "role": "predict"}, "red predict"),
        ({}, {"role": "monitor"}, " monitor"),
        ({}, {"role": "write"}, "workspace_missing"),
        ({}, {"role": "write", "workspace": ""}, "workspace_missing"),
        ({}, {"role": "write", "workspace": 7}, "workspace_missing"),
        ({}, {"workspace": "red"}, "role_missing"),
        ({}, {"workspace": "red", "role": "admin"}, "role_missing"),
        (GROUPS, MODELLER | {"groups": ["/staff", "/risk"]}, "risk write"),
        (GROUPS, MODELLER | {"groups": ["/pricing", "/risk"]}, "workspace_ambiguous"),
        (GROUPS, MODELLER | {"groups": ["risk"]}, "workspace_missing"),
        (GROUPS, {"groups": ["/risk"], "realm_access": {"roles": ["write"]}}, "role_missing"),
        ({"oidc_role_claim": "scope"}, {"workspace": "red", "scope": "openid write"}, "red write"),
        (
            {"oidc_workspace_claim": "a.example/team"},
            {"a.example/team": "x", "role": "write"},
            "x write",
        ),
    ],
)
def test_claims_give_the_workspace_and_the_role(settings, claims, expected):
    try:
        caller = caller_from(claims | {"sub": "s"}, Config(**settings))
        found = f"{caller.workspace} {caller.role}"
    except ServiceError as refusal:
        found = refusal.code
    assert found == expected


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"oidc_issuer": "https://id.example"}, "both this and IBR_OIDC_ISSUER"),
        ({"oidc_audience": "ibr"}, "both this and IBR_OIDC_ISSUER"),
        ({"oidc_issuer": "http://id.example", "oidc_audience": "ibr"}, "https://"),
        ({"oidc_roles": "admins"}, "VALUE=NAME"),
        ({"oidc_roles": "admins=root"}, "'monitor'"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        Config(**settings)


def test_without_an_issuer_the_jwt_library_is_not_loaded(tmp_path):
    script = """
import sys
from app.config import Config
from app.db.migrate import open_database
from app.server import serving
serving.create_application(serving.ServerState(Config(), open_database(Config())))
print("jwt" in sys.modules)
"""
    assert ibr(cwd=tmp_path, command=[sys.executable, "-c", script]).stdout == "False\n"


@pytest.mark.sql
def test_a_replica_that_lacks_the_issuer_serves_no_team_to_strangers(
    provider, new_database, tmp_path
):
    url, token = new_database(), bearer(provider.token(workspace="default"))
    with (
        Server(tmp_path, "--no-worker", database_url=url, allow_no_keys=True) as lacking,
        Server(tmp_path, "--no-worker", database_url=url, **provider.settings) as whole,
    ):
        for headers in (token, bearer("a.b.c"), bearer("word"), {"Authorization": "Basic YTpi"}):
            assert_problem(lacking.api.post("/datasets", content="a\n1\n", headers=headers), 401)
        assert lacking.api.every("/datasets") == []
        whole.api.ok("POST", "/datasets", 201, content="a\n1\n", headers=token)
        eventually(lambda: lacking.api.get("/datasets").status_code == 401)
        lacking.restart()
        assert_problem(lacking.api.get("/datasets"), 401, "key_required")
        assert_problem(lacking.api.get("/datasets", headers=token), 401, "IBR_OIDC_ISSUER")
