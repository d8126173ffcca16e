"""Behind a pooler and a proxy, and in surroundings that are not as we would have them."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.config import Config
from app.worker import background
from tests.support.data import EXAMPLES
from tests.support.processes import Server, environment, ibr
from tests.support.servers import Nginx, PgBouncer


def test_behind_pgbouncer_in_transaction_mode(postgresql, tmp_path):
    with (
        PgBouncer(postgresql.new_database()) as pooler,
        Server(tmp_path, database_url=pooler.url) as server,
    ):
        dataset = server.api.example()
        with ThreadPoolExecutor(8) as pool:
            fits = pool.map(lambda _: server.api.fit(dataset, "O3", df=1.1, name="m"), range(40))
            assert sorted(model["version"] for model in fits) == list(range(1, 41))
    assert "Traceback" not in server.log


@pytest.mark.parametrize("stripped", ["/", ""])
def test_under_a_proxys_prefix(tmp_path, stripped):
    with Server(tmp_path, root_path="/ml/ibr/") as server:
        passing = f"proxy_pass {server.url}{stripped}; proxy_redirect off;"
        with Nginx(f"location /ml/ibr/ {{ {passing} }}") as proxy, server.client() as api:
            api.base_url = proxy.url
            made = api.post("/ml/ibr/datasets", content=(EXAMPLES / "ozone.csv").read_bytes())
            assert api.read(made.headers["location"]) == made.json()
            assert api.read("/ml/ibr/openapi.json")["servers"] == [{"url": "/ml/ibr"}]


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_a_users_own_engine_module_is_named(tmp_path, monkeypatch, command):
    (tmp_path / "engine.py").write_text("")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = ibr(command, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n"), "engine.py hides" in done.stderr) == (
        1,
        1,
        True,
    )


def test_a_worker_whose_child_cannot_start_says_why_and_ends(tmp_path, monkeypatch):
    breaking = "import sys\nif 'app.worker.child' in sys.orig_argv: sys.modules['scipy'] = None\n"
    (tmp_path / "sitecustomize.py").write_text(breaking)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = ibr("worker", cwd=tmp_path)
    assert (done.returncode, "worker ready" in done.stderr) == (1, False)
    assert "scipy" in done.stderr.splitlines()[-1]


def test_no_temporary_folder_is_one_clear_line(tmp_path):
    script = "import tempfile as t, app.cli.main as m; t._candidate_tempdir_list = list; m.main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "serve"],
        cwd=tmp_path,
        env=environment(),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n"), "TMPDIR" in done.stderr) == (1, 1, True)


def test_a_database_that_cannot_be_written_is_one_clear_line(postgresql):
    url = postgresql.new_database()
    assert ibr("migrate", database_url=url).returncode == 0
    url += "?options=-cdefault_transaction_read_only=on"
    done = ibr("keys", "create", "a", "--role", "write", database_url=url)
    assert (done.returncode, done.stderr.count("\n"), "read-only" in done.stderr) == (1, 1, True)


def test_jobs_share_what_the_container_has(monkeypatch):
    monkeypatch.setattr(background, "memory_limit", lambda: 2348 * 2**20)
    assert background.within_container(Config(worker_slots=2)).job_memory_bytes == 2**30
    assert background.within_container(Config(job_memory_bytes=2**29)).job_memory_bytes == 2**29
