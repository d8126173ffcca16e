"""Every example in docs/integration.md runs, and prints what the page shows under it."""

import re
import shutil
import subprocess
import sys

import polars as pl
import pytest

from tests.support.data import EXAMPLES, ROOT
from tests.support.processes import PATIENCE, Server, environment
from tests.support.servers import program, require_curl_with_json

PAGE = ROOT / "docs/integration.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")
INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def run(language, code, server):
    return subprocess.run(
        [*INTERPRETERS[language], code.replace("localhost:8000", f"127.0.0.1:{server.port}")],
        cwd=server.folder,
        env=environment() | {"no_proxy": "*"},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )


def test_the_examples_print_what_the_page_shows(tmp_path):
    require_curl_with_json()
    for needed in ("bash", "jq"):
        program(needed)
    blocks = BLOCK.findall(PAGE.read_text())
    assert {language for language, _ in blocks[::2]} == set(INTERPRETERS)
    assert {language for language, _ in blocks[1::2]} == {"text"}
    shutil.copytree(EXAMPLES, tmp_path / "examples")

    with Server(tmp_path) as server:
        for (language, code), (_, shown) in zip(blocks[::2], blocks[1::2], strict=True):
            done = run(language, code, server)
            assert done.returncode == 0, code + done.stderr
            assert DECIMAL.split(done.stdout) == DECIMAL.split(shown), code
            # The page rounds to three decimals.
            printed, rounded = (
                [*map(float, DECIMAL.findall(each))] for each in (done.stdout, shown)
            )
            assert printed == pytest.approx(rounded, abs=1e-3), code
    assert "Traceback" not in server.log

    from_csv = pl.read_csv(tmp_path / "scored.csv")
    assert from_csv.height == 330
    assert from_csv.rows() == pl.read_parquet(tmp_path / "scored.parquet").rows()
