"""The docs' examples run, and print what they say."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from app.config import Config
from tests.support.data import EXAMPLES, OZONE_ROW, ROOT
from tests.support.processes import IBR, Server, environment
from tests.support.servers import require_curl_with_json

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
END_OF_STEP = "-- end of step --"


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_python_example(page, folder):
    (folder / "example.py").write_text(re.search(r"```python\n(.*?)```", text(page), re.S)[1])
    return runpy.run_path(str(folder / "example.py"))


def assert_shown(shown, printed):
    """In shown output, … stands for anything."""
    for line in shown.splitlines():
        assert re.search(".*".join(map(re.escape, line.strip().split("…"))), printed), printed


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/refitting.md"])
def test_commands_print_what_the_page_shows(page, tmp_path):
    require_curl_with_json()
    steps = re.findall(r"```sh\n([^`]*)```\n```(?:text|json)\n([^`]*)```", text(page))
    assert len(steps) >= 3
    (tmp_path / "examples").symlink_to(EXAMPLES)
    with Server(tmp_path) as server:
        env = environment(url=server.url)
        env["PATH"] = f"{Path(IBR).parent}{os.pathsep}{env['PATH']}"
        for commands, shown in steps:
            script = commands.replace("localhost:8000", server.url)
            printed = subprocess.check_output(
                ["sh", "-ec", script], cwd=tmp_path, env=env, text=True
            )
            assert_shown(shown, printed)


def assert_python_prints_what_is_shown(page, server, folder):
    """The page's examples run as one script. Each must print the output that stands under it."""
    steps = re.findall(r"```python\n([^`]*)```\n```text\n([^`]*)```", text(page))
    assert len(steps) == text(page).count("```python"), "an example shows no output"
    scripts, outputs = zip(*steps, strict=True)
    script = f"print({END_OF_STEP!r})\n".join(scripts).replace("http://localhost:8000", server.url)
    (folder / "examples").symlink_to(EXAMPLES)
    done = subprocess.run(
        [sys.executable, "-u", "-c", script],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    for shown, printed in zip(outputs, done.stdout.split(END_OF_STEP), strict=True):
        assert_shown(shown, printed)


def test_the_readmes_python_example_runs(server, tmp_path):
    script = re.search(r"```python\n(.*?)```", text("README.md"), re.S)[1]
    (tmp_path / "examples").symlink_to(EXAMPLES)
    command = [sys.executable, "-c", script.replace("http://localhost:8000", server.url)]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.split()[:3] == ["prediction", "lower", "upper"]


def test_the_tutorials_frame_becomes_a_served_model(tmp_path):
    with Server(tmp_path) as server:
        assert_python_prints_what_is_shown("docs/tutorial.md", server, tmp_path)
        assert server.api.read("/models/penguins@production")["version"] == 2
    assert "<svg" in (tmp_path / "effects.svg").read_text()


def test_the_guides_examples_print_what_it_shows(server, tmp_path):
    assert_python_prints_what_is_shown("docs/guide.md", server, tmp_path)


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_numpy_alone_predicts_from_an_exported_model(
    api, ozone, solver, tmp_path, monkeypatch, capsys
):
    model = api.fit(ozone, "O3", df=1.1, solver=solver)
    (tmp_path / "ozone.ibr").write_bytes(api.get(f"/models/{model['id']}/export").content)
    monkeypatch.chdir(tmp_path)
    run_python_example("docs/model-format.md", tmp_path)["file"].close()
    expected = api.predict(model, [OZONE_ROW])["predictions"][0]
    tolerance = 1e-9 if solver == "exact" else 1e-3 * ozone["columns"][0]["summary"]["std"]
    assert float(capsys.readouterr().out) == pytest.approx(expected, abs=tolerance)


def test_the_library_example(tmp_path):
    model = run_python_example("docs/architecture.md", tmp_path)["model"]
    assert model.predict([[0.5, 0.5]]).values == pytest.approx([1.4975], abs=0.01)


def test_the_estimators_example(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    made = run_python_example("docs/python.md", tmp_path)
    assert 0.85 < made["y"].between(made["lower"], made["upper"]).mean() < 0.97


def test_every_setting_is_documented():
    documented = set(re.findall(r"^\| `IBR_(\w+)`", text("docs/deployment.md"), re.M))
    assert documented == {name.upper() for name in Config.model_fields}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", ["engine", "app"])
def test_the_map_matches_the_folders(package):
    table = text("docs/architecture.md").split(f"| In `{package}/`")[1].split("\n\n")[0]
    mapped = {
        name for line in table.splitlines() for name in re.findall("`(.*?)`", line.split("|")[1])
    }
    present = {path.name for path in (ROOT / package).glob("*.py")}
    present |= {f"{path.parent.name}/" for path in (ROOT / package).glob("*/__init__.py")}
    assert mapped | {"__init__.py"} == present
