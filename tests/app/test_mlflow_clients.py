"""MLflow's own clients, against the running service."""

import gzip
import warnings
import zlib

import pandas as pd
import pytest

from tests.support.data import OZONE_ROW

FRAME = pd.DataFrame([OZONE_ROW, OZONE_ROW | {"temp": 70}])
pytestmark = pytest.mark.slow


@pytest.fixture
def mlflow(monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with warnings.catch_warnings(action="ignore"):
        import mlflow.deployments
        import mlflow.pyfunc.scoring_server.client

        yield mlflow


@pytest.fixture
def expected(api, ozone_model):
    return api.predict("paper", FRAME.to_dict("records"))["predictions"]


def test_the_deployments_client(mlflow, server, expected):
    client = mlflow.deployments.get_deploy_client(server.url)
    inputs = {"dataframe_split": FRAME.to_dict("split"), "client_request_id": "7"}
    assert client.predict(endpoint="paper@1", inputs=inputs)["predictions"] == expected
    with pytest.raises(Exception, match="no model 'absent'"):
        client.predict(endpoint="absent", inputs=inputs)


def test_the_scoring_client(mlflow, server, expected):
    client = mlflow.pyfunc.scoring_server.client.ScoringServerClient(
        "127.0.0.1", f"{server.port}/models/paper"
    )
    client.ping()
    assert client.get_version() == mlflow.__version__
    assert client.invoke(FRAME)["predictions"] == expected


def test_parquet_and_compressed_csv(api, expected):
    packed = gzip.compress(FRAME.to_csv(index=False).encode())
    for content, headers in [
        (FRAME.to_parquet(), {"Content-Type": "application/vnd.apache.parquet"}),
        (packed, {"Content-Type": "text/csv", "Content-Encoding": "gzip"}),
    ]:
        assert api.ok("POST", "/models/paper/invocations", content=content, headers=headers) == {
            "predictions": expected
        }


def test_a_packed_body_is_read_to_its_end_or_refused(api, expected):
    def post(content):
        headers = {"Content-Type": "text/csv", "Content-Encoding": "gzip"}
        return api.post("/models/paper/invocations", content=content, headers=headers)

    lines = FRAME.to_csv(index=False).encode().splitlines(keepends=True)
    assert post(b"".join(map(gzip.compress, lines))).json() == {"predictions": expected}
    first_rows = b"".join(lines[:2])
    for pack in (gzip.compress, zlib.compress):
        assert post(pack(first_rows)).json() == {"predictions": pytest.approx(expected[:1])}
        for damaged in (pack(first_rows) + lines[2], pack(first_rows)[:-2]):
            assert "Cannot unpack" in post(damaged).json()["message"]
