"""All that a process does about jobs, beside any API: housekeeping, publishing and working."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self

from app.config import MIB, Config
from app.db.database import Database
from app.worker.housekeeping import keep_house
from app.worker.supervisor import Worker
from engine.service_api import memory_limit

if TYPE_CHECKING:
    from app.worker.broker import Publisher
    from app.worker.consumer import Consumer

# What the parent process takes of the container, beside its jobs.
OWN_BYTES = 300 * MIB
# A job's process needs about this much to run the smallest fit.
LEAST_JOB_BYTES = 300 * MIB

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
        on_shutdown: Callable[[], None] | None = None,
    ) -> None:
        """`on_shutdown` ends the process when Celery asks. Without it, that command is refused."""
        self._on_ended = on_ended
        self._stack = ExitStack()
        stopped = threading.Event()
        self._stack.callback(stopped.set)
        arguments = (config, database, stopped, self._changed)
        self._threads = [threading.Thread(target=keep_house, args=arguments, daemon=True)]
        self.worker = Worker(config, database, self._changed) if works else None
        self.publisher: Publisher | None = None
        self.consumer: Consumer | None = None
        if config.broker_url:
            from app.worker import broker  # first: it explains a missing extra

            # These hold no job, so they need no orderly end, and cannot delay the hand-back.
            self.publisher = broker.Publisher(config, database)
            self._threads.append(self.publisher)
        if config.broker_url and self.worker is not None:
            from app.worker import consumer

            self.consumer = consumer.Consumer(config, database, self.worker, on_shutdown)
            self._threads.append(self.consumer)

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

    def _wake(self) -> None:
        if self.publisher is not None:
            self.publisher.wake.set()
        elif self.worker is not None:
            self.worker.wake()
