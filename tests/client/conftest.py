import pytest

from ibr_client import Client
from tests.support.processes import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("client"), max_predict_rows=150) as running:
        yield running
    assert "Traceback" not in running.log


@pytest.fixture(scope="session")
def client(server):
    with Client(server.url) as connected:
        yield connected
