"""`ibr worker`: a worker with no API."""

import logging
import signal
import time

from app.config import Config
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.worker.supervisor import Worker

log = logging.getLogger(__name__)


def work(config: Config) -> None:
    database = open_database(config, STARTUP_PATIENCE_SECONDS)
    received: list[int] = []  # not an Event, whose lock a signal handler must not take
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda number, _: received.append(number))
    with Worker(config, database) as worker:
        if config.broker_url:
            from app.worker.broker import Consumer

            # It holds no job, so it needs no orderly end, and cannot delay the hand-back.
            Consumer(config, worker.offer).start()
        log.info("worker ready", extra={"slots": config.worker_slots})
        while not received:
            time.sleep(0.1)
    database.close()
