"""`ibr serve`: the API, and unless told otherwise its worker."""

import gc
import logging
import socket
import sys
import threading
from contextlib import ExitStack
from types import FrameType

import uvicorn

from app.access.guard import is_loopback
from app.config import Config
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.errors import StartupError
from app.scratch import remove_abandoned
from app.server.application import create_application
from app.server.connections import LimitedProtocol
from app.server.parsing import check_uvicorn
from app.server.state import ServerState
from app.worker.background import Background, within_container
from app.worker.supervisor import Worker
from engine.service_api import compile_loops, serial_blas

SHUTDOWN_SECONDS = 10

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, state: ServerState, worker: Worker | None) -> None:
        super().__init__(config)
        self.state, self.worker = state, worker

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's own, this does not raise the signal again, so the clean-up runs."""
        self.force_exit, self.should_exit = self.should_exit, True
        self.state.signals.closing = True
        if self.worker is not None:
            self.worker.request_stop()


def serve(config: Config, host: str, port: int, *, with_worker: bool) -> None:
    check_uvicorn()
    config = within_container(config) if with_worker else config
    with ExitStack() as stack:
        database = open_database(config, STARTUP_PATIENCE_SECONDS)
        stack.callback(database.close)
        state = ServerState(config, database)
        stack.callback(state.readers.close)
        if not (is_loopback(host) or state.keyring.enforced or config.allow_no_keys):
            raise StartupError(
                f"Without an API key, anyone who can reach {host} could use this server. Run "
                "`ibr keys create NAME --role write` first, or set IBR_ALLOW_NO_KEYS=true."
            )
        listener = stack.enter_context(_listen(host, port))
        remove_abandoned()
        background = Background(config, database, works=with_worker, on_ended=state.signals.notify)
        state.services.job_listeners.append(stack.enter_context(background).announce)
        stopped = threading.Event()
        stack.callback(stopped.set)
        threading.Thread(target=state.keep_fresh, args=(stopped,), daemon=True).start()
        stack.enter_context(serial_blas())
        compile_loops()
        # A thread that parses a large request then yields to the event loop sooner.
        sys.setswitchinterval(0.0005)
        settings = uvicorn.Config(
            create_application(state),
            interface="asgi3",
            log_config=None,
            access_log=False,
            lifespan="off",
            http=LimitedProtocol.within(config),
            ws="none",
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        )
        gc.freeze()
        shown = f"[{host}]" if ":" in host else host
        log.info(f"serving on http://{shown}:{listener.getsockname()[1]}")
        _Server(settings, state, background.worker).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise StartupError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
