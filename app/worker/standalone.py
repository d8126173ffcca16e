"""`ibr worker`: a worker with no API."""

import logging
import signal
import time
from contextlib import closing

from app.config import Config
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.errors import StartupError
from app.worker.background import Background, within_container

log = logging.getLogger(__name__)


def work(config: Config) -> None:
    database = open_database(config, STARTUP_PATIENCE_SECONDS)
    received: list[int] = []  # not an Event, whose lock a signal handler must not take
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda number, _: received.append(number))
    with (
        closing(database),
        Background(within_container(config), database, works=True) as background,
    ):
        assert background.worker is not None
        while not (received or background.worker.first_start.done()):
            time.sleep(0.02)
        if not received and (fault := background.worker.first_start.result()):
            raise StartupError(f"The process for jobs cannot start. {fault}")
        log.info("worker ready", extra={"slots": config.worker_slots, "lanes": config.worker_lanes})
        while not received:
            time.sleep(0.1)
