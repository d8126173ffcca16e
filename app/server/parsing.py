"""Reads HTTP/1.1 from a connection, with a bound on all that is held of it.

This extends uvicorn's protocol through attributes that uvicorn does not document. So
pyproject.toml bounds its version, and `check_uvicorn` looks for them at start.
"""

import asyncio
from collections.abc import Sized
from enum import Enum, auto
from http import HTTPStatus
from itertools import chain
from typing import cast

import httptools
import uvicorn
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from app.errors import HeadersTooLargeError, MalformedError, ServiceError, StartupError
from app.server.outlet import Outlet
from app.web.problems import error_response

# For a head, for trailers, and for whatever else comes between two bytes of a body. It leaves
# room for a query that names every column of a wide table.
MOST_FRAMING_BYTES = 2**18
# An empty header takes four bytes to send and some 150 to hold, so their number is limited too.
MOST_HEADERS = 1000
# Requests sent ahead of their turn. Load generators send 16.
MOST_PIPELINED = 64

_NEEDED_OF_UVICORN = {
    HttpToolsProtocol: """
        connections cycle flow headers loop parser pipeline timeout_keep_alive_task transport
        on_message_begin on_headers_complete on_body on_message_complete on_response_complete
        _unset_keepalive_if_required
    """,
    RequestResponseCycle: """
        disconnected keep_alive message_event response_started response_complete
        waiting_for_100_continue
    """,
    FlowControl: "read_paused resume_reading",
}


class Phase(Enum):
    """What the next bytes from the client will be."""

    NEW_REQUEST = auto()
    HEAD = auto()
    BODY = auto()


class _PipelineFlow(FlowControl):
    """Reads no more while requests wait their turn. uvicorn's own would, after every answer."""

    def __init__(self, transport: asyncio.Transport, waiting_requests: Sized) -> None:
        super().__init__(transport)
        self._waiting_requests = waiting_requests

    def resume_reading(self) -> None:
        if self.read_paused and not self._waiting_requests:
            super().resume_reading()


class ParsingProtocol(HttpToolsProtocol):
    phase = Phase.NEW_REQUEST
    _framing_bytes = 0
    _is_refused = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.outlet = Outlet(transport, client_is_sending=self._client_is_sending)
        self.transport = cast(asyncio.Transport, self.outlet)
        self.flow = _PipelineFlow(transport, waiting_requests=self.pipeline)

    def data_received(self, data: bytes) -> None:
        if self._is_refused or self.outlet.is_closing():
            return
        self._unset_keepalive_if_required()
        self._framing_bytes += len(data)
        try:
            self._parse(data)
            if self.phase is not Phase.NEW_REQUEST or self._framing_bytes:
                self._check_framing()
        except httptools.HttpParserError as error:
            cause = error.__context__  # what one of the callbacks below raised, if one did
            self.refuse(cause if isinstance(cause, ServiceError) else _not_http())
        except ServiceError as error:
            self.refuse(error)

    def _parse(self, data: bytes) -> None:
        """Ignores an offer to change protocol, as RFC 9110 allows.

        Java and `curl --http2` offer HTTP/2 with their first request. The parser takes the offer
        as accepted and skips the body, so the request is parsed again without the offer.
        """
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as offer:
                (end_of_head,) = offer.args
                data = self._head_without_upgrade() + data[end_of_head:]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [b"%b: %b" % (name, value) for name, value in self.headers if name != b"upgrade"]
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def _check_framing(self) -> None:
        if self._framing_bytes > MOST_FRAMING_BYTES or len(self.headers or ()) > MOST_HEADERS:
            raise _too_many_headers()

    def _check_fields(self, other_bytes: int) -> None:
        """A head or trailers that end within one read are never seen unfinished."""
        size = other_bytes + sum(map(len, chain.from_iterable(self.headers)))
        if size > MOST_FRAMING_BYTES or len(self.headers) > MOST_HEADERS:
            raise _too_many_headers()

    def _client_is_sending(self) -> bool:
        return self._is_refused or self.phase is not Phase.NEW_REQUEST

    # The parser calls the next four.

    def on_message_begin(self) -> None:
        self.phase = Phase.HEAD
        if len(self.pipeline) >= MOST_PIPELINED:
            raise MalformedError("invalid_http", "Too many requests were sent ahead.")
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._check_fields(len(self.url))
        if self.parser.should_upgrade():
            if self.parser.get_method() == b"CONNECT":
                raise MalformedError("invalid_http", "This is no proxy. Send requests directly.")
            return  # see `_parse`
        super().on_headers_complete()
        self.phase = Phase.BODY
        self._framing_bytes = 0
        # Trailers go to a list that nobody reads, so they cannot pass for headers.
        self.headers = []

    def on_body(self, body: bytes) -> None:
        self._framing_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self.phase is Phase.HEAD:
            return  # see `_parse`
        self._check_fields(0)
        self.phase = Phase.NEW_REQUEST
        self._framing_bytes = 0
        super().on_message_complete()

    def refuse(self, error: ServiceError) -> None:
        """Ends the connection, with this error as the answer if an answer can still be given."""
        self._is_refused = True
        latest = self.cycle
        if self.phase is Phase.BODY:
            can_answer = not (latest.response_started or self.pipeline)
            latest.disconnected = True
            latest.message_event.set()
        elif latest is not None and not latest.response_complete:
            # The earlier requests are sound. The client sees the connection close after them.
            latest.keep_alive = False
            return
        else:
            can_answer = True
        if can_answer and not self.outlet.is_closing():
            self.outlet.write(_last_answer(error))
        self.outlet.close()


def _last_answer(error: ServiceError) -> bytes:
    answer = error_response("", error)
    lines = [f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}".encode()]
    lines += [b"%b: %b" % header for header in answer.raw_headers]
    lines.append(b"connection: close")
    return b"\r\n".join(lines) + b"\r\n\r\n" + answer.body


def _not_http() -> MalformedError:
    return MalformedError(
        "invalid_http", "The request is not valid HTTP/1.1. Send that, with no TLS or HTTP/2."
    )


def _too_many_headers() -> HeadersTooLargeError:
    return HeadersTooLargeError(
        "headers_too_large",
        f"The request's headers or trailers are over {MOST_FRAMING_BYTES:,} bytes or "
        f"{MOST_HEADERS:,} lines. Send less.",
    )


def check_uvicorn() -> None:
    """Refuses to start on a uvicorn that lacks what this module and `connections` build on."""
    for base, needed in _NEEDED_OF_UVICORN.items():
        # A class's methods, and the attributes that its constructor sets.
        present = {*vars(base), *vars(base)["__init__"].__code__.co_names}
        if missing := sorted(set(needed.split()) - present):
            raise StartupError(
                f"uvicorn {uvicorn.__version__} has no {base.__name__}.{missing[0]}, which we rely "
                "on. Install the version in constraints.txt."
            )
