"""One limit on the request bodies that a process holds in memory, over all its connections."""

import asyncio
from typing import Any

from app.errors import UnavailableError

# Smaller bodies are not counted, so ordinary predictions are served however full the memory is.
UNCOUNTED_BYTES = 2**16


class BodyMemory:
    def __init__(self) -> None:
        self._by_request: dict[asyncio.Task[Any], int] = {}
        self._total = 0

    def hold(self, size: int, *, most: int) -> None:
        """Counts `size` bytes for the current request until it ends, or refuses the request."""
        if size <= UNCOUNTED_BYTES:
            return
        request = asyncio.current_task()  # the server runs each request as one task
        assert request is not None
        held_by_others = self._total - self._by_request.get(request, 0)
        if held_by_others and held_by_others + size > most:
            raise UnavailableError(
                "busy",
                "The server is busy with other large requests. Try again shortly, or raise "
                "IBR_MAX_BUFFERED_BYTES.",
            )
        if request not in self._by_request:
            request.add_done_callback(self._release)
        self._by_request[request] = size
        self._total = held_by_others + size

    def _release(self, request: asyncio.Task[Any]) -> None:
        self._total -= self._by_request.pop(request)


BODY_MEMORY = BodyMemory()
