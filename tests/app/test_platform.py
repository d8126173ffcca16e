"""Behind a pooler and a proxy, and in surroundings that are not as we would have them."""

import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from app.callers import ANONYMOUS
from app.config import Config
from app.datasets import store
from app.errors import ServiceError
from app.isolation import readers
from app.tables.table import ReadOptions
from app.worker import background
from tests.support.data import EXAMPLES
from tests.support.processes import (
    Api,
    Process,
    Server,
    after,
    environment,
    eventually,
    free_port,
    ibr,
    samples,
)
from tests.support.servers import Nginx, PgBouncer, program
from tests.support.smoke import first_three_calls
from tests.support.tables import assert_problem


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


@pytest.mark.parametrize(("container_bytes", "code"), [(2**20, "too_large"), (2**40, "busy")])
def test_a_reader_is_stopped_before_the_container_is_full(
    tmp_path, monkeypatch, container_bytes, code
):
    monkeypatch.setattr(readers, "memory_limit", lambda: container_bytes)
    monkeypatch.setattr(readers, "free_memory", lambda: container_bytes / 20)
    (tmp_path / "table").write_text("a\n1\n")
    with (
        closing(readers.Readers(Config(database_url=f"sqlite:///{tmp_path}/ibr.db"))) as pool,
        pytest.raises(ServiceError, match="container") as refusal,
    ):
        pool.run(ANONYMOUS, store.create, tmp_path / "table", ReadOptions(), "table")
    assert refusal.value.code == code


# Linux's PR_SET_MDWE, which systemd's MemoryDenyWriteExecute uses.
FORBID_EXECUTABLE_MEMORY = "import ctypes; assert ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0"
WIDE_INTEGERS = """
import ctypes, scipy.linalg.cython_lapack as lapack
signature = b"void (char *, int64_t *, double *, int64_t *, int64_t *)"
import scipy.interpolate, scipy.optimize, scipy.stats  # which check the signature too, on import
ctypes.pythonapi.PyCapsule_SetName(ctypes.py_object(lapack.__pyx_capi__["dpotrf"]), signature)
"""


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_forbidden_executable_memory_is_one_clear_line(tmp_path, command):
    if subprocess.run([sys.executable, "-c", FORBID_EXECUTABLE_MEMORY]).returncode:
        pytest.skip("forbidding executable memory needs Linux 6.3")
    done = ibr(command, cwd=tmp_path, command=after(FORBID_EXECUTABLE_MEMORY))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "memory executable" in done.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates an older x86")
@pytest.mark.parametrize("command", ["serve", "worker"])
def test_a_processor_without_avx_is_one_clear_line(tmp_path, command):
    # A forced kernel of OpenBLAS would need AVX itself.
    emulated = [
        "env",
        "-u",
        "OPENBLAS_CORETYPE",
        program("qemu-x86_64"),
        "-cpu",
        "Westmere",
        *after(""),
    ]
    done = ibr(command, cwd=tmp_path, command=emulated)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "polars[rtcompat]" in done.stderr


def test_a_scipy_with_wide_integers_is_one_clear_line(tmp_path):
    done = ibr("serve", cwd=tmp_path, command=after(WIDE_INTEGERS))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "32-bit integers" in done.stderr


def test_a_psycopg_that_hides_its_waiting_is_one_clear_line(postgresql, tmp_path):
    bypass = (
        "import app.db.postgresql as ours; del ours.ImpatientConnection.wait\n"
        "ours.TRIAL_SILENCES_SECONDS = [0.3]"
    )
    done = ibr("worker", command=after(bypass), database_url=postgresql.new_database())
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "psycopg" in done.stderr


def test_the_advice_on_a_shared_database_works_behind_pgbouncer(postgresql, tmp_path):
    url = postgresql.new_database()
    with psycopg.connect(url, autocommit=True) as administrator:
        administrator.execute("CREATE TABLE jobs (title text); CREATE ROLE guest LOGIN")
        refusal = ibr("migrate", database_url=url.replace("ibr:", "guest:")).stderr
        administrator.execute(refusal[refusal.index("CREATE") :].replace("USER_NAME", "guest"))
        with (
            PgBouncer(url.replace("ibr:", "guest:")) as pooler,
            Server(tmp_path, database_url=pooler.url) as server,
        ):
            first_three_calls(server.api)
        assert administrator.execute("SELECT count(*) FROM public.jobs").fetchone() == (0,)


def test_a_read_only_database_shows_in_the_metrics_and_is_left_when_it_can_be(postgresql, tmp_path):
    url = postgresql.new_database()
    setting = f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_read_only"
    assert ibr("migrate", database_url=url).returncode == 0
    with postgresql.connect() as administrator:
        administrator.execute(f"{setting} = on")
        with Server(tmp_path, "--no-worker", database_url=url) as server:
            assert_problem(server.api.post("/datasets", content="a\n1\n"), 503, "read-only")
            found = samples(server.url)
            assert (found["ibr_database_up",], found["ibr_database_writable",]) == (1, 0)
            administrator.execute(f"{setting} = off")  # only new connections see this
            eventually(lambda: samples(server.url)["ibr_database_writable",])
            server.api.upload("a\n1\n")


def test_a_worker_serves_its_health_and_metrics(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'app.worker.child' in sys.orig_argv and os.path.exists('broken'): os._exit(3)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    port = free_port()
    with (
        Server(tmp_path, "--no-worker") as server,
        Process(tmp_path, "worker", worker_port=port) as worker,
        Api(base_url=f"http://127.0.0.1:{port}", trust_env=False) as probes,
    ):
        first_three_calls(server.api)
        eventually(lambda: worker.events("job ended") and worker.events("worker ready"))
        assert probes.read("/health") == {"status": "ok"}
        assert_problem(probes.get("/datasets"), 404)
        found = samples(probes.base_url)
        assert found["ibr_worker_attempts_total", "succeeded"] == 1
        assert found["ibr_database_writable",] == 1

        (tmp_path / "broken").touch()
        worker.job_process().kill()
        eventually(lambda: not probes.get("/health").is_success)
        assert_problem(probes.get("/health"), 503, "exited with code 3")
