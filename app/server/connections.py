"""Limits on connections: how many there are, and how long one may keep the server waiting."""

import asyncio
import time
from contextlib import suppress
from typing import Any, ClassVar, Literal, cast

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from app.config import Config
from app.errors import HeadersTooLargeError, ServiceError, StalledError, UnavailableError
from app.web.problems import error_response

LONGEST_HEAD, CORKED_BYTES = 2**18, 2**14
# A connection that has been silent for this long gives way when there is no room for a new one.
YIELDS_AFTER_SECONDS = 0.5
FILES_FOR_A_CONNECTION, OTHER_FILES = 3, 150  # an upload has a socket, a file and a lock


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


class _Corked:
    """Holds small writes until the loop's turn ends.

    A write that wakes the client costs as much as a prediction. This way a head leaves with its
    body, and a client with several connections is woken once.
    """

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop, self._held = transport, loop, b""
        self.is_closing = transport.is_closing  # asked at every request

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(self._held) + len(data) > CORKED_BYTES:
            self._flush()
            return self._transport.write(data)
        if not self._held:
            self._loop.call_soon(self._flush)
        self._held += data
        return None

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        data, self._held = self._held, b""
        if data and not self._transport.is_closing():
            self._transport.write(data)


class LimitedProtocol(HttpToolsProtocol):
    most: ClassVar[int]
    idle_seconds: ClassVar[float]
    _awaited: Literal["request", "head", "body"] = "request"
    _head_bytes = _unsent = 0

    @classmethod
    def within(cls, config: Config) -> type["LimitedProtocol"]:
        limits = {"most": most_connections(config), "idle_seconds": config.idle_seconds}
        return type(cls.__name__, (cls,), limits)

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._heard = time.monotonic()
        super().connection_made(transport)
        self.transport = cast(asyncio.Transport, _Corked(transport, self.loop))
        self._timer = self.loop.call_later(self.idle_seconds / 4, self._check)
        if len(self.connections) > self.most:
            others: Any = self.connections
            silent = max(others, key=LimitedProtocol._silence)
            refusal = UnavailableError(
                "too_many_connections",
                f"The server has {self.most:,} connections open. Try again shortly, or raise "
                "IBR_MAX_CONNECTIONS.",
            )
            (silent if silent._silence() > YIELDS_AFTER_SECONDS else self)._end(refusal)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._awaited != "head":  # all of the head has one deadline, however it trickles
            self._heard = time.monotonic()
        elif (size := self._head_bytes + len(data)) > LONGEST_HEAD:
            detail = f"The request's headers are over {LONGEST_HEAD:,} bytes. Send less."
            return self._end(HeadersTooLargeError("headers_too_large", detail))
        else:
            self._head_bytes = size
        return super().data_received(data)

    def on_message_begin(self) -> None:
        self._awaited, self._head_bytes = "head", 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._awaited, self._heard = "body", time.monotonic()
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._awaited = "request"
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self._heard = time.monotonic()
        super().on_response_complete()

    def _silence(self) -> float:
        """For how long the client has kept the server waiting."""
        now, cycle = time.monotonic(), self.cycle
        if unsent := self.transport.get_write_buffer_size():
            waiting, self._unsent = unsent == self._unsent, unsent
        elif self._awaited == "body":
            waiting = not (self.flow.read_paused or cycle.waiting_for_100_continue)
        else:
            waiting = cycle is None or cycle.response_complete
        if not waiting:
            self._heard = now
        return now - self._heard

    def _check(self) -> None:
        self._timer = self.loop.call_later(self.idle_seconds / 4, self._check)
        # Between requests, uvicorn's own timer runs.
        resting = self.timeout_keep_alive_task and not self.transport.get_write_buffer_size()
        if self._silence() > self.idle_seconds and not resting:
            detail = f"The request stalled for {self.idle_seconds:g} s. Send it again, or raise"
            self._end(StalledError("request_timeout", f"{detail} IBR_IDLE_SECONDS."))

    def _end(self, error: ServiceError) -> None:
        answerable = (
            self.cycle is None or not self.cycle.response_started or self._awaited == "head"
        )
        if self.cycle is not None:
            self.cycle.disconnected = True
        self.connections.discard(self)
        if self.transport.get_write_buffer_size():
            return self.transport.abort()
        if answerable and not self.transport.is_closing():
            answer = error_response("", error)
            lines = [
                b"%b: %b\r\n" % pair for pair in (*answer.raw_headers, (b"connection", b"close"))
            ]
            self.transport.write(
                b"".join([STATUS_LINE[error.status], *lines, b"\r\n", answer.body])
            )
        return self.transport.close()
