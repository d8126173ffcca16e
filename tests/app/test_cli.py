import csv
import io
import json
import subprocess
import sys

import pytest

from tests.support.data import EXAMPLES
from tests.support.processes import Server, free_port, ibr

OZONE = EXAMPLES / "ozone.csv"


def test_fit_prints_the_papers_summary_and_predict_writes_csv(server, name):
    done = ibr("fit", OZONE, "--target", "O3", "--df", 1.1, "--name", name, "--url", server.url)
    for line in (
        "3.946 on 309.6 degrees",
        "Initial df: 2.06; final df: 20.42",
        "64, chosen by gcv",
    ):
        assert line in done.stdout, done.stderr
    before = server.api.read("/datasets", limit=1)
    done = ibr("predict", name, OZONE, "--interval", "prediction", url=server.url)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert (len(rows), rows[0]["vh"], rows[0]["prediction"][:5]) == (330, "5710", "4.110")
    assert server.api.read("/datasets", limit=1) == before
    assert name in ibr("models", url=server.url).stdout
    assert "succeeded" in ibr("jobs", url=server.url).stdout


def test_json_serves_scripts(server):
    asked = ["--criterion", "rmse", "--set", 'cv={"folds": 6, "type": "consecutive"}', "--df", 1.1]
    model = json.loads(ibr("fit", OZONE, "--target", "O3", *asked, "--json", url=server.url).stdout)
    assert model["iterations"] == 111
    assert json.loads(ibr("models", "--json", url=server.url).stdout)["items"][0] == model
    answer = json.loads(ibr("predict", model["id"], OZONE, "--json", url=server.url).stdout)
    assert len(answer["predictions"]) == 330


def test_a_predict_key_is_enough_to_predict(tmp_path):
    with Server(tmp_path) as server:
        server.api.fit(server.api.example(), "O3", df=1.1, name="m")
        key = ibr("keys", "create", "k", "--role", "predict", cwd=tmp_path).stdout.strip()
        done = ibr("predict", "m", OZONE, url=server.url, api_key=key)
        assert done.stdout.startswith("row,prediction,flag\n0,4.110"), done.stderr
        assert "--key" in ibr("models", url=server.url).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", OZONE, "--target", "O4"], "'O3'"),
        (["fit", "absent.csv", "--target", "O3"], "Cannot open absent.csv"),
        (
            ["fit", OZONE, "--target", "O3", "--set", "kernel=uniform", "--iterations", 10**6],
            "diverged",
        ),
        (["predict", "nothing", OZONE], "no model 'nothing'"),
        (["models", "--url", f"127.0.0.1:{free_port()}"], "ibr serve"),
    ],
)
def test_a_failure_is_one_clear_line(server, arguments, words):
    done = ibr(*arguments, url=server.url)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert words in done.stderr


def test_a_port_in_use_is_one_clear_line(server, tmp_path):
    done = ibr("serve", "--port", server.port, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "--port" in done.stderr


def test_help_imports_nothing_heavy():
    script = "import sys, app.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "fastapi", "sqlalchemy", "httpx", "pydantic"} & set(loaded)
