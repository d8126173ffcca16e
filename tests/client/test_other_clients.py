"""Upload, fit and predict with the HTTP clients that other programs use, as they come."""

import json
import subprocess
from pathlib import Path

import pytest
import requests

from tests.support.data import EXAMPLES, OZONE_ROW
from tests.support.servers import program

PROGRAMS = Path(__file__).with_name("foreign")
TABLE = EXAMPLES / "ozone.csv"


def printed(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def java(url, fit, prediction):
    return printed(program("java"), PROGRAMS / "FirstCalls.java", url, TABLE, fit, prediction)


def node(url, fit, prediction):
    return printed(program("node"), PROGRAMS / "first_calls.mjs", url, TABLE, fit, prediction)


def curl(url, fit, prediction):
    command = [program("curl"), "--silent", "--http2"]
    chunked = ["--header", "Transfer-Encoding: chunked"]
    return [
        *printed(*command, "--form", f"file=@{TABLE}", "--form", "name=curl", f"{url}/datasets"),
        *printed(*command, "--data", fit, f"{url}/fits?wait=90"),
        *printed(*command, *chunked, "--data", prediction, f"{url}/predict"),
    ]


def python(url, fit, prediction):
    lines = iter(TABLE.read_bytes().splitlines(keepends=True))  # an iterator is sent in chunks
    with requests.Session() as session:
        return [
            session.post(f"{url}/datasets?name=python", data=lines).text,
            session.post(f"{url}/fits?wait=90", data=fit).text,
            session.post(f"{url}/predict", data=prediction).text,
        ]


@pytest.mark.parametrize("calls", [pytest.param(java, marks=pytest.mark.slow), node, curl, python])
def test_the_first_three_calls(server, calls):
    name = calls.__name__
    fit = json.dumps({"dataset": name, "target": "O3", "df": 1.1, "name": name})
    prediction = json.dumps({"model": name, "rows": [OZONE_ROW]})
    dataset, job, answer = map(json.loads, calls(server.url, fit, prediction))
    assert dataset["rows"] == 330
    assert job["status"] == "succeeded"
    assert answer["predictions"] == pytest.approx([4.1102], abs=1e-4)  # R's answer
