"""One version is shown everywhere."""

import re

import ibr_client
from app import __version__
from tests.support.data import ROOT
from tests.support.processes import ibr


def test_the_command_shows_it():
    done = ibr("--version")
    assert (done.returncode, done.stdout) == (0, f"ibr {__version__}\n")


def test_the_api_shows_it(api):
    assert api.read("/openapi.json")["info"]["version"] == __version__
    assert api.read("/v2")["version"] == __version__


def test_the_client_has_the_same():
    """The service's wheel holds the client, so the two are released together."""
    assert ibr_client.__version__ == __version__


def test_the_changelog_starts_with_it():
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.findall(r"^## ([0-9]\S+)", changelog, re.M)[0] == __version__
