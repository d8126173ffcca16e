"""All that a process does about jobs, beside any API: housekeeping, publishing and working."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from app.config import MIB, Config
from app.db.database import Database
from app.worker.housekeeping import keep_house
from app.worker.supervisor import Worker
from engine.service_api import memory_limit

OWN_BYTES, LEAST_JOB_BYTES = 300 * MIB, 300 * MIB

log = logging.getLogger(__name__)


def within_container(config: Config) -> Config:
    """A job that is refused or stopped by our limit gets a reason. The kernel's gives none."""
    if (limit := memory_limit()) is None:
        return config
    room = max((limit - OWN_BYTES) // config.worker_slots, LEAST_JOB_BYTES)
    if room >= config.job_memory_bytes:
        return config
    log.info("a job's memory is limited by the container's", extra={"job_memory_bytes": room})
    return config.model_copy(update={"job_memory_bytes": room})


class Background:
    def __init__(
        self,
        config: Config,
        database: Database,
        *,
        works: bool,
        on_ended: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._stack, self._on_ended, stopped = ExitStack(), on_ended, threading.Event()
        self._stack.callback(stopped.set)
        self.worker = Worker(config, database, self._changed) if works else None
        arguments = (config, database, stopped, self._changed)
        self._threads = [threading.Thread(target=keep_house, args=arguments, daemon=True)]
        self._wake: Callable[[], None] = self.worker.wake if self.worker else lambda: None
        if config.broker_url:
            from app.worker.broker import Publisher  # first: it explains a missing extra
            from app.worker.consumer import Consumer

            # These hold no job, so they need no orderly end, and cannot delay the hand-back.
            self._threads.append(publisher := Publisher(config, database))
            self._threads += [Consumer(config, database, self.worker)] if self.worker else []
            self._wake = publisher.wake.set

    def __enter__(self) -> Self:
        if self.worker is not None:
            self._stack.enter_context(self.worker)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def announce(self, job_id: str) -> None:
        """A job is waiting."""
        self._wake()

    def _changed(self, job_id: str) -> None:
        self._on_ended(job_id)
        self._wake()  # it may be waiting again, or have been split
