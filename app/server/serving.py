"""`ibr serve`: the API, and unless told otherwise its worker."""

import gc
import logging
import math
import socket
import sys
import threading
from contextlib import ExitStack
from functools import partial
from typing import cast

import uvicorn

from app.config import Config, is_loopback
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.errors import StartupError
from app.scratch import remove_abandoned
from app.server.application import create_application
from app.server.connections import Connection, counting_answers, most_connections
from app.server.state import ServerState
from app.server.stopping import DrainingServer
from app.worker.background import Background, within_container
from app.worker.metrics import BackgroundMetrics
from engine.service_api import compile_loops, serial_blas

# Longer than the 60 s of common load balancers, so that they close an idle connection first.
KEEP_ALIVE_SECONDS = 75
# A thread that parses a large request then yields to the event loop sooner than Python's 5 ms.
THREAD_SWITCH_SECONDS = 0.0005

log = logging.getLogger(__name__)


def serve(config: Config, host: str, port: int, *, with_worker: bool) -> None:
    config = within_container(config) if with_worker else config
    with ExitStack() as stack:
        database = open_database(config, STARTUP_PATIENCE_SECONDS)
        stack.callback(database.close)
        database.check_timeouts()
        state = ServerState(config, database)
        stack.callback(state.readers.close)
        if not (is_loopback(host) or state.guard.is_closed or config.allow_no_keys):
            raise StartupError(
                f"Without an API key, anyone who can reach {host} could use this server. Run "
                "`ibr keys create NAME --role write` first, or set IBR_OIDC_ISSUER or "
                "IBR_ALLOW_NO_KEYS=true."
            )
        listener = stack.enter_context(_listen(host, port))
        remove_abandoned()
        stack.enter_context(state.last_use)
        stack.enter_context(state.live_counts)
        if (tokens := state.guard.tokens) is not None:
            stack.enter_context(tokens.provider)
            state.metrics.watch_provider(lambda: tokens.provider.is_up)

        background = Background(config, database, works=with_worker, on_ended=state.signals.notify)
        stack.enter_context(background)
        state.job_listeners.append(background.announce)
        state.metrics.registry.register(BackgroundMetrics(background))
        stopped = threading.Event()
        stack.callback(stopped.set)
        threading.Thread(target=state.keep_fresh, args=(stopped,), daemon=True).start()

        stack.enter_context(serial_blas())
        compile_loops()
        sys.setswitchinterval(THREAD_SWITCH_SECONDS)
        settings = _uvicorn_settings(state, config)
        gc.freeze()
        shown = f"[{host}]" if ":" in host else host
        log.info(f"serving on http://{shown}:{listener.getsockname()[1]}")
        DrainingServer(settings, state, background.worker).run([listener])


def _uvicorn_settings(state: ServerState, config: Config) -> uvicorn.Config:
    return uvicorn.Config(
        counting_answers(create_application(state)),
        interface="asgi3",
        log_config=None,
        access_log=False,
        lifespan="off",
        http=cast(type[Connection], partial(Connection, config, most_connections(config))),
        ws="none",
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_lame_duck=math.ceil(config.drain_seconds),
        timeout_graceful_shutdown=math.ceil(config.grace_seconds),
    )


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
