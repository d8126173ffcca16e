"""The sending side of a connection: it gathers small writes, and loses no answer in closing."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# Larger writes go out at once, because gathering them would cost a copy and save little.
GATHERED_BYTES = 2**14
# Long enough for an answer to cross a slow network. Shorter frees the connection sooner.
LINGER_SECONDS = 2.0


class Outlet:
    """Stands in for a connection's transport.

    A write that wakes the client costs as much as a prediction, so small writes are held until
    the loop's turn ends. A head then leaves with its body, and a client with several connections
    is woken once.
    """

    def __init__(self, transport: asyncio.Transport, client_is_sending: Callable[[], bool]) -> None:
        self._transport = transport
        self._client_is_sending = client_is_sending
        self._loop = asyncio.get_running_loop()
        self._held = b""
        self._lingering = False
        self.has_written = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def is_closing(self) -> bool:
        return self._lingering or self._transport.is_closing()

    def write(self, data: bytes) -> None:
        if self.is_closing():
            return
        self.has_written = True
        if len(self._held) + len(data) > GATHERED_BYTES:
            self._flush()
            self._transport.write(data)
            return
        if not self._held:
            self._loop.call_soon(self._flush)
        self._held += data

    def close(self) -> None:
        """Closing on unread input resets the connection, and the client may lose our answer.

        So while a request is still arriving, we only end our own side, and discard the input
        for a moment (RFC 9112, section 9.6).
        """
        if self.is_closing():
            return
        self._flush()
        if not self._client_is_sending():
            self._transport.close()
            return
        self._lingering = True
        self._loop.call_later(LINGER_SECONDS, self._transport.close)
        with suppress(OSError):  # the client may have gone
            self._transport.write_eof()
            self._transport.resume_reading()

    def _flush(self) -> None:
        data = self._held
        self._held = b""
        if data and not self._transport.is_closing():
            self._transport.write(data)
