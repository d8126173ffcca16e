"""Limits on connections: how many there are, and how long one may keep the server waiting.

uvicorn waits for ever on a stalled request or a client that reads nothing, and at its own limit
it refuses the newcomers. So a `Connection` stands in front of its protocol, which it knows only
as an `asyncio.Protocol`.
"""

import asyncio
import time
from contextlib import suppress
from http import HTTPStatus
from typing import Any, ClassVar, cast

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.auto import AutoHTTPProtocol

from app.config import Config
from app.errors import MalformedError, ServiceError, StalledError, UnavailableError
from app.server.framing import Framing
from app.server.outlet import Outlet
from app.web.problems import error_response

# Requests sent ahead of their turn. Load generators send 16.
MOST_PIPELINED = 64
# A connection that has been silent for this long gives way when there is no room for a new one.
YIELDS_AFTER_SECONDS = 0.5
# An upload has a socket, a file and a lock.
FILES_FOR_A_CONNECTION = 3
# For the database's connections, the children's pipes and the libraries.
OTHER_FILES = 150


def most_connections(config: Config) -> int:
    """The setting, if the limit on open files can be raised that far."""
    with suppress(ImportError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        needed = FILES_FOR_A_CONNECTION * config.max_connections + OTHER_FILES
        if 0 <= soft < needed:
            with suppress(ValueError, OSError):
                wanted = needed if hard < 0 else min(needed, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
            return max((soft - OTHER_FILES) // FILES_FOR_A_CONNECTION, 10)
    return config.max_connections


def counting_answers(application: ASGIApp) -> ASGIApp:
    """Tells each request's connection when it has been answered."""

    async def counted(scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await application(scope, receive, send)
        finally:
            scope["state"]["connection"].on_answered()

    return counted


class Connection(asyncio.Protocol):
    _open: ClassVar[set["Connection"]] = set()

    def __init__(self, limits: Config, most_open: int, **for_uvicorn: Any) -> None:
        self._limits = limits
        self._most_open = most_open
        for_uvicorn["app_state"] = {"connection": self}
        self._http = AutoHTTPProtocol(**for_uvicorn)
        self._framing = Framing(on_head=self._on_head, on_rest=self._http.data_received)
        self._unanswered = 0
        self._has_answered = False
        self._refusal: ServiceError | None = None
        self._unsent_at_last_look = 0
        self._heard = self._blocked_since = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._outlet = Outlet(self._transport, client_is_sending=self._client_is_sending)
        self._http.connection_made(cast(asyncio.Transport, self._outlet))
        self._look_again_soon()
        self._open.add(self)
        if len(self._open) > self._most_open:
            self._make_room()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._open.discard(self)
        self._http.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._refusal is not None or self._outlet.is_closing():
            return
        # All of a head has one deadline, however it trickles.
        if self._framing.is_between_requests or self._framing.is_in_body:
            self._heard = time.monotonic()
        try:
            self._framing.feed(data)
        except ServiceError as error:
            self._refuse(error)

    def pause_writing(self) -> None:
        """The client reads more slowly than we answer, so the answer waits in our memory."""
        self._http.pause_writing()
        self._blocked_since = time.monotonic()
        waiting = [each for each in self._open if each._unsent_bytes]
        excess = sum(each._unsent_bytes for each in waiting) - self._limits.max_buffered_bytes
        for slowest in sorted(waiting, key=lambda each: each._blocked_since):
            if excess <= 0 or slowest is self:
                break
            excess -= slowest._unsent_bytes
            slowest._abort()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def on_answered(self) -> None:
        self._unanswered -= 1
        self._has_answered = True
        self._heard = time.monotonic()
        if self._refusal is not None:
            self._refuse(self._refusal)

    def _on_head(self, head: bytes) -> None:
        if self._unanswered > MOST_PIPELINED:
            raise MalformedError("invalid_http", "Too many requests were sent ahead.")
        self._unanswered += 1
        self._outlet.has_written = False
        self._http.data_received(head)

    def _client_is_sending(self) -> bool:
        return self._refusal is not None or not self._framing.is_between_requests

    def _refuse(self, error: ServiceError) -> None:
        """Ends the connection once the earlier requests, which are sound, have their answers."""
        self._refusal = error
        is_in_body = self._framing.is_in_body
        earlier_unanswered = self._unanswered - 1 if is_in_body else self._unanswered
        if earlier_unanswered <= 0:
            if not (is_in_body and self._outlet.has_written):
                self._outlet.write(_last_answer(error))
            self._outlet.close()

    @property
    def _unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size()

    def _make_room(self) -> None:
        most_silent = max(self._open, key=Connection._silence)
        leaving = most_silent if most_silent._silence() > YIELDS_AFTER_SECONDS else self
        leaving._end(
            UnavailableError(
                "too_many_connections",
                f"The server has {self._most_open:,} connections open. Try again shortly, "
                "or raise IBR_MAX_CONNECTIONS.",
            )
        )

    def _silence(self) -> float:
        """For how long the client has kept the server waiting."""
        now = time.monotonic()
        if not self._is_waiting_for_client():
            self._heard = now
        return now - self._heard

    def _is_waiting_for_client(self) -> bool:
        if unsent := self._unsent_bytes:
            has_read_nothing = unsent == self._unsent_at_last_look
            self._unsent_at_last_look = unsent
            return has_read_nothing
        return self._transport.is_reading() if self._framing.is_in_body else not self._unanswered

    def _look_again_soon(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(self._limits.idle_seconds / 4, self._end_if_stalled)

    def _end_if_stalled(self) -> None:
        self._look_again_soon()
        seconds = self._limits.idle_seconds
        # After an answer, uvicorn's own timer waits for the next request.
        is_resting = self._has_answered and self._framing.is_between_requests
        if self._silence() > seconds and (self._unsent_bytes or not is_resting):
            self._end(
                StalledError(
                    "request_timeout",
                    f"The request stalled for {seconds:g} s. Send it again, or raise "
                    "IBR_IDLE_SECONDS.",
                )
            )

    def _end(self, error: ServiceError) -> None:
        """With no lingering, since the connection's place is wanted."""
        if not self._unsent_bytes:
            self._refuse(error)
        self._abort()

    def _abort(self) -> None:
        self._open.discard(self)
        self._transport.abort()


def _last_answer(error: ServiceError) -> bytes:
    answer = error_response("", error)
    lines = [f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}".encode()]
    lines += [b"%b: %b" % header for header in answer.raw_headers]
    lines.append(b"connection: close")
    return b"\r\n".join(lines) + b"\r\n\r\n" + answer.body
