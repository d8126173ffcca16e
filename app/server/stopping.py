"""How the API stops: it drains, lets requests finish, and then cuts those that remain."""

import asyncio
import logging
import signal
import socket
import time
from types import FrameType

import uvicorn

from app.server.outlet import LINGER_SECONDS
from app.server.state import ServerState
from app.worker.supervisor import Worker

# How often the last answers are looked for. It only delays the exit.
LOOK_SECONDS = 0.05

log = logging.getLogger(__name__)


class DrainingServer(uvicorn.Server):
    """After SIGTERM it goes through three periods.

    1. For `timeout_lame_duck` seconds it serves as usual, but `/ready` says 503 and each answer
       closes its connection. A load balancer thus has time to turn away.
    2. It stops listening and hands back its jobs. Requests in flight get
       `timeout_graceful_shutdown` seconds to finish.
    3. uvicorn cancels the rest, and the gateway answers them with 503.

    Ctrl-C skips the first period, and a second signal skips to the third.
    """

    def __init__(self, settings: uvicorn.Config, state: ServerState, worker: Worker | None) -> None:
        super().__init__(settings)
        self._state = state
        self._worker = worker

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's own, this does not raise the signal again, so the clean-up runs."""
        self.force_exit = self.should_exit
        self.should_exit = True
        self._state.readiness.is_draining = True
        if sig != signal.SIGTERM:
            self.config.timeout_lame_duck = 0

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        drain_seconds = self.config.timeout_lame_duck
        log.info("stopping", extra={"drain_seconds": drain_seconds})
        asyncio.get_running_loop().call_later(drain_seconds, self._stop_jobs)
        await super().shutdown(sockets)
        # Before the 503s go out, so that an upload which was cut is not stored after all.
        self._state.readers.close()
        if self.force_exit:
            for request in self.server_state.tasks:
                request.cancel()
        await self._let_last_answers_leave()

    def _stop_jobs(self) -> None:
        self._state.signals.closing = True  # those who wait for a job get it as it stands
        if self._worker is not None:
            self._worker.request_stop()

    async def _let_last_answers_leave(self) -> None:
        deadline = time.monotonic() + LINGER_SECONDS
        while self.server_state.connections and time.monotonic() < deadline:
            await asyncio.sleep(LOOK_SECONDS)
