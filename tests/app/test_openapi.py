import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.processes import IBR, Server
from tests.support.releases import surface

pytestmark = pytest.mark.sql

RELEASED = Path(__file__).parents[1] / "released"


def test_no_released_route_or_field_has_disappeared(api):
    released = set(surface(json.loads((RELEASED / "openapi.json").read_text())))
    assert "post /fits request application/json.cv.type=timeseries" in released
    # MLflow's routes were said to give these too, and never did.
    never_served = {each for each in released if re.search("/(invocations|ping) .*problem", each)}
    assert released - never_served - set(surface(api.read("/openapi.json"))) == set()


def test_the_examples_work(api, ozone, ozone_model):
    document, tried = api.read("/openapi.json"), 0
    api.fit(ozone, "O3", df=1.1, name="ozone")
    api.example()
    years = api.upload("year,y\n" + "".join(f"{1990 + at},{at % 7}\n" for at in range(20)))
    series = api.fit(years, "y", time="year")["id"]
    for template, operations in document["paths"].items():
        for method, operation in operations.items():
            if body := operation.get("requestBody", {}).get("content", {}).get("application/json"):
                schema = document["components"]["schemas"][body["schema"]["$ref"].split("/")[-1]]
                ref = series if template.endswith("/forecast") else "ozone"
                path = template.format(ref=ref, name="ozone", version=1, alias="production")
                response = api.request(method, path, json=schema["examples"][0])
                assert response.is_success, response.text
                tried += 1
    assert tried >= 8


def test_schemathesis_finds_no_server_error_and_no_answer_off_its_schema(new_database, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"query.wait" = 0\n')
    with Server(tmp_path, database_url=new_database()) as server:
        server.api.fit(server.api.example(), "O3", df=1.1, name="ozone")
        run = [Path(IBR).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
        run += ["--checks", f"{checks},response_schema_conformance", "--seed", "1"]
        run += ["--max-examples", "15", "--phases", "examples,coverage,fuzzing", "--no-color"]
        # Deletions come last, so that the other routes meet a model and a dataset.
        for scope in ("--exclude-method", "--include-method"):
            done = subprocess.run(
                [*run, scope, "DELETE"], cwd=tmp_path, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout[-6000:]
        assert "Traceback" not in server.log
