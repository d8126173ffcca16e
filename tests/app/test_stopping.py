"""After SIGTERM the API drains, lets requests finish, and says so to those that it must cut."""

import http.client
import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx

from tests.support import hostile
from tests.support.processes import PATIENCE, Server, eventually
from tests.support.smoke import first_three_calls
from tests.support.tables import assert_problem


def begin_upload(server, size):
    """A connection whose upload lacks all but its first four bytes."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE)
    connection.request("POST", "/datasets", b"a\n1\n", {"Content-Length": str(size)})
    server.api.read("/health")  # by now the server has begun to read it
    return closing(connection)


def is_listening(server):
    return hostile.succeeds(lambda: server.api.get("/health"))


def test_while_it_drains_it_is_unready_and_serves_everything(tmp_path):
    with Server(tmp_path, drain_seconds=3600) as server:
        server.api.read("/ready")
        server.process.terminate()
        eventually(lambda: server.events("stopping"))
        assert_problem(server.api.get("/ready"), 503, "shutting_down")
        assert server.api.get("/v2/health/ready").status_code == 503
        assert server.api.get("/health").headers["connection"] == "close"
        first_three_calls(server.api)
        assert server.stop() == 0, "a second signal ends the drain"
    assert "Traceback" not in server.log


def test_ctrl_c_does_not_drain(tmp_path):
    with Server(tmp_path, "--no-worker", drain_seconds=3600) as server:
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(PATIENCE) == 0


def test_an_upload_may_finish_within_the_grace_period(tmp_path):
    with (
        Server(tmp_path, "--no-worker", drain_seconds=1, grace_seconds=3600) as server,
        begin_upload(server, size=6) as upload,
    ):
        server.process.terminate()
        eventually(lambda: not is_listening(server))
        upload.send(b"2\n")
        assert json.load(upload.getresponse())["rows"] == 2
        assert server.process.wait(PATIENCE) == 0


def test_what_must_be_cut_is_told_to_come_again_and_stores_nothing(tmp_path):
    def endless():
        while True:
            yield b"1\n" * 50

    slow_to_parse = hostile.packed(b"a b\n" + b"1 2\n" * 10**7)
    with (
        Server(tmp_path, "--no-worker", grace_seconds=1) as server,
        begin_upload(server, size=99) as stalled,
        ThreadPoolExecutor(2) as pool,
    ):
        arriving = pool.submit(server.api.post, "/datasets", content=endless())
        parsing = pool.submit(server.api.post, "/datasets", content=slow_to_parse)
        eventually(server.children)
        server.process.terminate()
        answer = stalled.getresponse()
        answer = httpx.Response(answer.status, headers=answer.getheaders(), content=answer.read())
        for cut in (answer, arriving.result(), parsing.result()):
            assert_problem(cut, 503, "shutting_down")
            assert int(cut.headers["retry-after"]) > 0
        assert server.process.wait(PATIENCE) == 0
        assert "Traceback" not in server.log
        server.restart()
        assert server.api.every("/datasets") == []
