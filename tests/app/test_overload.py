"""No one request ends or blocks the server. How soon it answers meanwhile is in the benchmarks."""

import os
import resource
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psutil
import pytest

from tests.support import hostile
from tests.support.data import OZONE_ROW
from tests.support.processes import Server, after, eventually
from tests.support.servers import PostgreSql
from tests.support.tables import as_csv, assert_problem

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")]
HEADROOM = 500 * 2**20
# Each request for an analysis is logged, and so is each run, which lasts until a file appears.
WATCH_ANALYSES = """
import logging, time
from pathlib import Path
import app.plots.drawing as drawing
from app.models.catalog import Served
from app.web.capacity import ANALYSES

def share(*arguments, share=ANALYSES.share):
    logging.getLogger("app").info("analysis wanted")
    return share(*arguments)

def watched(work):
    def run(*arguments):
        logging.getLogger("app").info(f"{work.__name__} ran")
        while not Path(f"{work.__name__} may end").exists():
            time.sleep(0.01)
        return work(*arguments)
    return run

drawing.plot, Served.effects = watched(drawing.plot), watched(Served.effects)
ANALYSES.share = share
"""


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """A server that cannot grow by more than the headroom."""
    folder, command = tmp_path_factory.mktemp("capped"), after(WATCH_ANALYSES)
    with Server(folder, command=command, reader_memory_bytes=HEADROOM) as server:
        server.api.fit(server.api.example(), "O3", df=1.1, name="m")
        server.api.predict("m", [OZONE_ROW] * 6000)  # starts its threads
        process = psutil.Process(server.process.pid)
        most = process.memory_info().data + HEADROOM
        process.rlimit(resource.RLIMIT_DATA, (most, resource.RLIM_INFINITY))
        yield server
        assert server.api.predict("m", [OZONE_ROW])["flags"] == []
    assert "Traceback" not in server.log


def test_what_is_logged_of_a_request_is_bounded(capped):
    assert capped.api.get(hostile.LONG_PATH).status_code == 404
    eventually(lambda: any(each["status"] == 404 for each in capped.events("request")))
    assert max(map(len, capped.log.splitlines())) < 3000


@pytest.mark.parametrize("route", ["/datasets", "/models/m/predict"])
@pytest.mark.parametrize("make", [hostile.repeated_parquet, hostile.repeated_workbook])
def test_repeated_text_counts_at_its_full_size(capped, route, make):
    assert_problem(capped.api.post(route, content=make()), 413, "IBR_MAX_DECOMPRESSED_BYTES")


def test_a_file_that_takes_too_much_memory_costs_one_request(capped):
    assert_problem(
        capped.api.post("/datasets", content=hostile.sparse_workbook()), 413, "READER_MEMORY"
    )
    assert capped.api.upload(hostile.packed(b"a,b\n1,2\n"))["rows"] == 1


def test_a_readers_crash_is_that_files_error(capped):
    capped.api.upload(hostile.packed(b"a,b\n1,2\n"))
    readers = [each for each in capped.children() if "isolation" in each.cmdline()[-1]]
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(
            capped.api.post, "/datasets", content=hostile.packed(b"a b\n" + b"1 2\n" * 3 * 10**6)
        )
        busy = eventually(
            lambda: [each for each in readers if each.cpu_percent(0.2) > 20 and each.open_files()]
        )
        busy[0].send_signal(signal.SIGILL)
        assert_problem(slow.result(), 422, "unreadable_file")


@pytest.mark.parametrize(
    ("route", "make", "setting"), hostile.JSON_FLOODS.values(), ids=hostile.JSON_FLOODS
)
def test_json_is_refused_before_it_is_built(capped, route, make, setting):
    response = capped.api.post(
        route, content=hostile.packed(make()), headers={"Content-Encoding": "gzip"}
    )
    assert (response.status_code, setting in response.text) == (413, True), response.text


@pytest.mark.parametrize(("path", "work"), [("effects", "effects"), ("plots/fit", "plot")])
def test_equal_requests_for_effects_and_plots_share_one_run(capped, path, work):
    earlier = len(capped.events("analysis wanted"))
    with ThreadPoolExecutor(10) as pool:
        asked = pool.map(capped.api.get, [f"/models/m/{path}"] * 10)
        eventually(lambda: len(capped.events("analysis wanted")) == earlier + 10)
        (capped.folder / f"{work} may end").touch()
        answers = list(asked)
    assert {each.status_code for each in answers} == {200}
    assert len({each.content for each in answers}) == 1
    assert len(capped.events(f"{work} ran")) == 1


@pytest.mark.parametrize("kind", ["fit", "effects"])
@pytest.mark.parametrize("placeholder", ["9999-12-31", "0001-01-01"])
def test_a_placeholder_date_fails_no_plot(api, kind, placeholder):
    days = [f"2024-01-{day:02}" for day in range(1, 29)]
    table = as_csv({"day": [*days, placeholder], "y": [*range(28), 3]})
    model = api.fit(api.upload(table, columns='{"day": {"keep_codes": true}}'), "y")
    assert api.get(f"/models/{model['id']}/plots/{kind}").status_code == 200


def connected(server, start):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    connection.sendall(start)
    return closing(connection)


def test_stalled_requests_are_ended(tmp_path):
    with Server(tmp_path, "--no-worker", idle_seconds=0.5) as server:
        for start in (b"", b"GET /heal", hostile.STALLED_UPLOAD):
            with connected(server, start) as connection:
                assert b"IBR_IDLE_SECONDS" in connection.makefile("rb").read()
        job = server.api.submit(server.api.example(), "O3")
        assert server.api.read(f"/jobs/{job['id']}", wait=1.5)["status"] == "queued"


def test_stalled_connections_give_way_and_never_use_up_the_files(tmp_path):
    command = (
        "prlimit",
        "--nofile=300",
        sys.executable,
        "-c",
        "from app.cli.main import main; main()",
    )
    with (
        Server(tmp_path, "--no-worker", command=command, idle_seconds=3600) as server,
        ExitStack() as stack,
    ):
        for _ in range(400):
            stack.enter_context(connected(server, hostile.STALLED_UPLOAD))
        eventually(lambda: hostile.succeeds(lambda: server.api.post("/datasets", content="a\n1\n")))
    assert "Traceback" not in server.log


def test_waiting_ends_when_the_client_leaves(tmp_path):
    with Server(tmp_path, "--no-worker") as server:
        path = f"/jobs/{server.api.submit(server.api.example(), 'O3')['id']}"
        for _ in range(5):
            with connected(
                server, f"GET {path}?wait=3600 HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
            ):
                server.api.read("/datasets")
        eventually(lambda: [each["path"] for each in server.events("request")].count(path) == 5)


def test_a_frozen_database_gets_503_and_cached_models_go_on(tmp_path):
    with (
        PostgreSql() as database,
        Server(tmp_path, database_url=database.url(), database_timeout_seconds=2) as server,
    ):
        api = server.api
        api.fit(api.example(), "O3", df=1.1, name="m")
        before = api.predict("m", [OZONE_ROW] * 300)
        with database.frozen(), ThreadPoolExecutor(60) as pool:
            hanging = [pool.submit(api.get, path) for path in ["/jobs", "/datasets"] * 30]
            assert api.predict("m", [OZONE_ROW] * 300) == before
            for request in hanging:
                assert_problem(request.result(), 503, "database_unavailable")
            assert "ibr_database_up 0" in api.get("/metrics").text
            api.read("/ready")
        eventually(lambda: api.get("/jobs").is_success)


def test_a_partial_upload_does_not_outlive_a_restart(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", os.fspath(scratch))
    with Server(tmp_path, "--no-worker") as doomed, connected(doomed, hostile.STALLED_UPLOAD):
        eventually(lambda: list(scratch.glob("*/upload")))
        with Server(tmp_path, "--no-worker"):
            assert list(scratch.glob("*/upload"))  # another process's, and in use
        doomed.kill()
        doomed.restart()
        assert not list(scratch.iterdir())
