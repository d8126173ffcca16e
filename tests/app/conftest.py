"""Service tests talk to real `ibr serve` processes."""

import uuid
from pathlib import Path

import pytest

from tests.support.policies import FEATURES, policies, upload
from tests.support.processes import INSTALLED, Server
from tests.support.servers import PostgreSql


def pytest_generate_tests(metafunc):
    """A test runs on SQLite. One that is marked `sql` is repeated on PostgreSQL."""
    if "new_database" in metafunc.fixturenames:
        kinds = ["sqlite"]
        if metafunc.definition.get_closest_marker("sql"):
            kinds.append(pytest.param("postgresql", marks=pytest.mark.slow))
        metafunc.parametrize("new_database", kinds, indirect=True, scope="session")


def pytest_itemcollected(item):
    """A service test that needs a folder or PostgreSQL starts processes, which takes seconds."""
    starts_processes = {"tmp_path", "postgresql"} & set(item.fixturenames)
    if item.path.parent == Path(__file__).parent and starts_processes:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def postgresql():
    with PostgreSql() as server:
        yield server


@pytest.fixture(scope="session")
def new_database(request, tmp_path_factory):
    """A function that gives the URL of an empty database."""
    if request.param == "postgresql":
        return request.getfixturevalue("postgresql").new_database
    return lambda: f"sqlite:///{tmp_path_factory.mktemp('database')}/ibr.db"


@pytest.fixture(scope="session")
def server(new_database, tmp_path_factory):
    """Shared by many tests, so each must use names of its own."""
    folder = tmp_path_factory.mktemp("server")
    with Server(folder, command=INSTALLED, database_url=new_database()) as running:
        yield running
    assert "Traceback" not in running.log


@pytest.fixture(scope="session")
def api(server):
    return server.api


@pytest.fixture(scope="session")
def ozone(api):
    return api.example("ozone")


@pytest.fixture(scope="session")
def ozone_model(api, ozone):
    return api.fit(ozone, "O3", df=1.1, name="paper", missing="drop")


@pytest.fixture
def name():
    return f"name-{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def policy_table(api):
    return upload(api, policies())


@pytest.fixture(scope="session")
def lapse_model(api, policy_table):
    """Of a yes/no target."""
    return api.fit(policy_table, "lapsed", features=FEATURES)


@pytest.fixture(scope="session")
def claims_model(api):
    """Of counts, with an exposure."""
    table = upload(api, policies()[[*FEATURES, "years", "claims"]])
    return api.fit(table, "claims", exposure="years", family="poisson")
