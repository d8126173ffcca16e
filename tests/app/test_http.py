"""HTTP on the wire: what is ignored, what is refused, and how much of it the server will hold."""

import gzip
import json
import re
import socket
from contextlib import ExitStack, closing, suppress

import psutil
import pytest

from app.server.connections import MOST_PIPELINED
from tests.support.processes import Server, eventually
from tests.support.tables import as_csv, assert_problem

MIB = 2**20
HEALTH = b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
LAST_HEALTH = b"GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
CHUNKED = b"POST /predict HTTP/1.1\r\nHost: %b\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("http")
    with Server(folder, "--no-worker", max_buffered_bytes=2 * MIB) as running:
        yield running
    assert "Traceback" not in running.log


def connect(server):
    return closing(socket.create_connection(("127.0.0.1", server.port), timeout=60))


def answers_to(server, *pieces):
    """All that the server says until it closes the connection."""
    with connect(server) as connection:
        for piece in pieces:
            connection.sendall(piece)
        return connection.makefile("rb").read()


def statuses(answers):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3}) ", answers)]


@pytest.mark.parametrize("protocol", [b"h2c", b"websocket", b"TLS/1.2"])
@pytest.mark.parametrize("piece_bytes", [1, 1000])
def test_an_offer_to_upgrade_is_ignored(server, protocol, piece_bytes):
    head = b"POST /datasets HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: %b\r\n"
    request = head % protocol + b"Content-Length: 6\r\n\r\na\n1\n2\n"
    sent = 2 * request + LAST_HEALTH
    pieces = [sent[at : at + piece_bytes] for at in range(0, len(sent), piece_bytes)]
    answers = answers_to(server, *pieces)
    assert statuses(answers) == [201, 201, 200]
    assert answers.count(b'"rows":2,') == 2


@pytest.mark.parametrize(
    "sent",
    [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"\x16\x03\x01\x02\x00",
        b"CONNECT localhost:1 HTTP/1.1\r\n\r\n",
        CHUNKED % b"localhost" + b"zz\r\n",
    ],
    ids=["HTTP/2", "TLS", "CONNECT", "a bad chunk"],
)
def test_what_is_not_http_gets_a_problem(server, sent):
    head, body = answers_to(server, sent).split(b"\r\n\r\n")
    assert statuses(head) == [400]
    assert json.loads(body)["code"] == "invalid_http"


FLOODS = {
    "a target": (b"GET /", b"a"),
    "one header": (b"GET / HTTP/1.1\r\nName: ", b"a"),
    "many headers": (b"GET / HTTP/1.1\r\n", b"a:\r\n"),
    "blank lines": (b"", b"\r\n"),
    "one trailer": (CHUNKED % b"localhost" + b"0\r\nName: ", b"a"),
    "many trailers": (CHUNKED % b"localhost" + b"0\r\n", b"a:\r\n"),
    "a chunk's extension": (CHUNKED % b"localhost" + b"1;", b"a"),
}


@pytest.mark.parametrize(("start", "filling"), FLOODS.values(), ids=FLOODS)
def test_framing_without_end_is_refused(server, start, filling):
    assert statuses(answers_to(server, start, filling * MIB)) == [431]


@pytest.mark.parametrize(("size", "status"), [(260_000, 200), (263_000, 431), (400_000, 431)])
def test_a_whole_head_is_held_to_the_limit(server, size, status):
    assert server.api.get("/health", headers={"Name": "a" * size}).status_code == status


def test_trailers_after_a_refusal_are_not_held(server):
    process = psutil.Process(server.process.pid)
    before = process.memory_info().rss
    with connect(server) as connection:
        connection.sendall(CHUNKED % b"foreign.example" + b"0\r\n")
        assert statuses(connection.recv(4096)) == [403]
        with suppress(ConnectionError):
            for _ in range(100):
                connection.sendall(b"Name: %b\r\n" % (b"a" * MIB))
        assert process.memory_info().rss - before < 20 * MIB


def test_a_trailer_cannot_pass_for_a_header(server):
    body = b"2\r\n{}\r\n0\r\nContent-Encoding: gzip\r\n\r\n"
    answers = answers_to(server, CHUNKED % b"localhost" + body + LAST_HEALTH)
    assert b"'model' is required" in answers


def test_requests_sent_ahead_are_answered_up_to_a_limit(server):
    assert statuses(answers_to(server, HEALTH * 16 + LAST_HEALTH)) == [200] * 17
    assert statuses(answers_to(server, HEALTH * 20_000)) == [200] * (MOST_PIPELINED + 1) + [400]


@pytest.mark.parametrize("packed", [False, True])
def test_large_bodies_share_one_limit(server, packed):
    body = b"{}" + b" " * MIB

    def post(content):
        if packed:
            headers = {"Content-Encoding": "gzip"}
            return server.api.post("/predict", content=gzip.compress(content), headers=headers)
        return server.api.post("/predict", content=content)

    def answers_while_full():
        """None if a body of ours overtook the unfinished one, which is then the one refused."""
        with connect(server) as unfinished:
            head = b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999999\r\n\r\n"
            unfinished.sendall(head + b" " * 3 * MIB)
            first, small, again = post(body), post(b"{}"), post(body)
        return (small, again) if first.status_code == again.status_code == 503 else None

    small, large = eventually(answers_while_full)
    assert_problem(large, 503, "IBR_MAX_BUFFERED_BYTES")
    assert_problem(small, 422, "'model'")
    eventually(lambda: post(body).status_code == 422)


@pytest.mark.slow
def test_answers_that_nobody_reads_share_one_limit(server):
    dataset = server.api.upload(as_csv({"a" * 200: range(60_000)}))  # its rows are 12 MB of JSON
    request = b"GET /datasets/%b/rows?limit=60000 HTTP/1.1\r\nHost: localhost\r\n" % (
        dataset["id"].encode()
    )
    with ExitStack() as stack:
        readers = []
        for _ in range(2):
            connection = stack.enter_context(connect(server))
            connection.sendall(request + b"Connection: close\r\n\r\n")
            assert statuses(connection.recv(100)) == [200]
            readers.append(stack.enter_context(connection.makefile("rb")))
        server.api.read("/health")  # by now the second answer has been written
        older, newer = (reader.read() for reader in readers)
    assert not older.endswith(b'"next":null}')
    assert newer.endswith(b'"next":null}')
