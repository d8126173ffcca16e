"""`ibr worker`: a worker with no API."""

import logging
import signal
import threading

from app.config import Config
from app.db.migrate import STARTUP_PATIENCE_SECONDS, open_database
from app.jobs.worker import Worker

log = logging.getLogger(__name__)


def work(config: Config) -> None:
    database, stopped = open_database(config, STARTUP_PATIENCE_SECONDS), threading.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: stopped.set())
    with Worker(config, database) as worker:
        if config.broker_url:
            from app.jobs.broker import Consumer

            # It holds no job, so it needs no orderly end, and cannot delay the hand-back.
            Consumer(config, worker.offer).start()
        log.info("worker ready", extra={"slots": config.worker_slots})
        while not stopped.wait(1):
            pass
    database.close()
