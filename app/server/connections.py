"""Limits on connections: how many there are, and how long one may keep the server waiting."""

import asyncio
import time
from contextlib import suppress
from typing import ClassVar, cast

from app.config import Config
from app.errors import ServiceError, StalledError, UnavailableError
from app.operations.readiness import shutting_down
from app.server.parsing import ParsingProtocol, Phase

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


class LimitedProtocol(ParsingProtocol):
    most_connections: ClassVar[int]
    most_unsent_bytes: ClassVar[int]
    idle_seconds: ClassVar[float]
    _unsent_at_last_look = 0

    @classmethod
    def within(cls, config: Config) -> type["LimitedProtocol"]:
        """uvicorn takes a class, so the limits go into a subclass."""
        limits = {
            "most_connections": most_connections(config),
            "most_unsent_bytes": config.max_buffered_bytes,
            "idle_seconds": config.idle_seconds,
        }
        return type(cls.__name__, (cls,), limits)

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._heard = self._blocked_since = time.monotonic()
        super().connection_made(transport)
        self._timer = self.loop.call_later(self.idle_seconds / 4, self._end_if_stalled)
        if len(self.connections) > self.most_connections:
            self._make_room()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self.phase is not Phase.HEAD:  # all of the head has one deadline, however it trickles
            self._heard = time.monotonic()
        super().data_received(data)

    def on_response_complete(self) -> None:
        self._heard = time.monotonic()
        super().on_response_complete()

    def shutdown(self) -> None:
        """The server is stopping. uvicorn would close on half a head without a word."""
        if self.phase is Phase.HEAD:
            self.refuse(shutting_down())
        else:
            super().shutdown()

    def pause_writing(self) -> None:
        """The client reads more slowly than we answer, so the answer waits in our memory."""
        super().pause_writing()
        self._blocked_since = time.monotonic()
        others = [each for each in self._peers if each is not self and each._unsent_bytes]
        excess = self._unsent_bytes + sum(each._unsent_bytes for each in others)
        excess -= self.most_unsent_bytes
        for slowest in sorted(others, key=lambda each: each._blocked_since):
            if excess <= 0:
                break
            excess -= slowest._unsent_bytes
            slowest._abort()

    @property
    def _peers(self) -> set["LimitedProtocol"]:
        """Every open connection, with this one."""
        return cast(set[LimitedProtocol], self.connections)

    @property
    def _unsent_bytes(self) -> int:
        return self.transport.get_write_buffer_size()

    def _make_room(self) -> None:
        most_silent = max(self._peers, key=LimitedProtocol._silence)
        leaving = most_silent if most_silent._silence() > YIELDS_AFTER_SECONDS else self
        leaving._end(
            UnavailableError(
                "too_many_connections",
                f"The server has {self.most_connections:,} connections open. Try again shortly, "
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
        if self.phase is Phase.BODY:
            return not (self.flow.read_paused or self.cycle.waiting_for_100_continue)
        return self.cycle is None or self.cycle.response_complete

    def _end_if_stalled(self) -> None:
        self._timer = self.loop.call_later(self.idle_seconds / 4, self._end_if_stalled)
        # Between requests, uvicorn's own timer runs.
        is_resting = self.timeout_keep_alive_task and not self._unsent_bytes
        if self._silence() > self.idle_seconds and not is_resting:
            self._end(
                StalledError(
                    "request_timeout",
                    f"The request stalled for {self.idle_seconds:g} s. Send it again, or raise "
                    "IBR_IDLE_SECONDS.",
                )
            )

    def _end(self, error: ServiceError) -> None:
        """With no lingering, since the connection's place is wanted."""
        if self._unsent_bytes:
            self._abort()
            return
        self.connections.discard(self)
        self.refuse(error)
        self.outlet.close_now()

    def _abort(self) -> None:
        if self.cycle is not None:
            self.cycle.disconnected = True
        self.connections.discard(self)
        self.transport.abort()
