"""`ibr worker`: a worker with no API."""

import logging
import signal
import time
from contextlib import ExitStack

from app.config import Config
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.errors import StartupError
from app.worker.background import Background, within_container
from app.worker.probes import serving_probes

# How soon a signal is acted on.
LOOK_SECONDS = 0.05

log = logging.getLogger(__name__)


def work(config: Config) -> None:
    stop_requests: list[str] = []  # not an Event, whose lock a signal handler must not take

    def request_stop(*_: object) -> None:
        stop_requests.append("stop")

    with ExitStack() as stack:
        database = open_database(config, STARTUP_PATIENCE_SECONDS)
        stack.callback(database.close)
        database.check_timeouts()
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, request_stop)
        background = Background(
            within_container(config), database, works=True, on_shutdown=request_stop
        )
        worker = stack.enter_context(background).worker
        assert worker is not None
        while not (stop_requests or worker.first_start.done()):
            time.sleep(LOOK_SECONDS)
        if stop_requests:
            return
        if fault := worker.first_start.result():
            raise StartupError(f"The process for jobs cannot start. {fault}")
        if config.worker_port is not None:
            stack.enter_context(serving_probes(config, database, background))
        log.info("worker ready", extra={"slots": config.worker_slots, "lanes": config.worker_lanes})
        while not stop_requests:
            time.sleep(LOOK_SECONDS)
