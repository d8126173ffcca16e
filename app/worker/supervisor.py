"""Claims jobs and supervises them: heartbeats, limits, cancellation and hand-back.

The same worker runs inside `ibr serve` and as `ibr worker`, with or without a broker.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from app.config import MIB, Config
from app.db.database import OUTAGES, Database
from app.jobs import leases
from app.jobs.leases import Attempt
from app.jobs.schemas import JobError
from app.worker.process import ChildProcess

HEARTBEAT_SECONDS = 0.4
TICK_SECONDS = 0.1
# How often an idle worker looks for jobs that nobody told it about.
POLL_SECONDS, POLL_SECONDS_WITH_BROKER = 0.25, 2.0
# A child that a large job left this big is replaced, to give the memory back.
BLOATED_BYTES = 500 * MIB
STOP_SECONDS = 8

log = logging.getLogger(__name__)


class Worker:
    def __init__(
        self, config: Config, database: Database, on_ended: Callable[[str], None] = lambda _: None
    ) -> None:
        self._slots = [_Slot(config, database, on_ended) for _ in range(config.worker_slots)]

    def __enter__(self) -> Self:
        for slot in self._slots:
            slot.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.request_stop()
        deadline = time.monotonic() + STOP_SECONDS
        for slot in self._slots:
            slot.join(max(deadline - time.monotonic(), 0))

    def offer(self, job_id: str) -> bool:
        """Wake the idle slots, if there are any. They take the oldest job, which may be another."""
        for slot in self._slots:
            slot.wake.set()
        return any(slot.idle for slot in self._slots)

    def request_stop(self) -> None:
        for slot in self._slots:
            slot.stopping = True
            slot.wake.set()


class _Slot(threading.Thread):
    """Runs one job at a time. It starts its own children, which Linux ends with this thread."""

    def __init__(self, config: Config, database: Database, on_ended: Callable[[str], None]) -> None:
        super().__init__(daemon=True)
        self.config, self.database, self.on_ended = config, database, on_ended
        self.wake, self.idle, self.stopping = threading.Event(), True, False

    def run(self) -> None:
        pause = POLL_SECONDS_WITH_BROKER if self.config.broker_url else POLL_SECONDS
        child = None
        while not self.stopping:
            self.wake.clear()
            try:
                if child is None or not child.alive:
                    child = ChildProcess(self.config)
                if attempt := leases.claim(self.database, self.config.lease_seconds):
                    self.idle = False
                    self._run(attempt, child)
                    continue
            except OUTAGES:
                pass  # the lease sees to a job that this interrupted
            except Exception:
                log.exception("unexpected error in the worker")
                if child is not None:
                    child.kill()
            finally:
                self.idle = True
            self.wake.wait(pause)
        if child is not None:
            child.kill()

    def _run(self, attempt: Attempt, child: ChildProcess) -> None:
        about = {"job_id": attempt.job_id, "kind": attempt.kind, "attempt": attempt.number}
        log.info("job started", extra=about | {"pid": child.pid})
        started = time.monotonic()
        child.begin(attempt)
        ending = self._supervise(attempt, child, started)
        if ending.get("interrupted") or child.memory_bytes > BLOATED_BYTES:
            child.kill()
        self._record(attempt, ending)
        about |= {"outcome": ending["outcome"], "seconds": round(time.monotonic() - started, 3)}
        log.info("job ended", extra=about | ending.get("error", {}))
        self.on_ended(attempt.job_id)

    def _supervise(self, attempt: Attempt, child: ChildProcess, started: float) -> dict[str, Any]:
        config, stage, progress, renewed = self.config, "loading", 0.0, started
        while True:
            report = child.next_report(TICK_SECONDS)
            if "outcome" in report:
                return report
            stage = report.get("stage", stage)
            progress = min(max(progress, report.get("progress", 0)), 1)
            now = time.monotonic()
            if self.stopping:
                return {"outcome": "handed_back", "interrupted": True}
            if error := self._breach(child, now - started):
                return {"outcome": "failed", "error": error, "interrupted": True}
            if now - renewed >= HEARTBEAT_SECONDS:
                with suppress(*OUTAGES):  # the work goes on; the commit will tell if it counts
                    if not leases.renew(
                        self.database, attempt, config.lease_seconds, stage, progress
                    ):
                        return {"outcome": "lost", "interrupted": True}
                renewed = time.monotonic()

    def _breach(self, child: ChildProcess, seconds: float) -> dict[str, str] | None:
        config, remedy = self.config, "Use fewer rows or features or a lower 'rank', or raise"
        if seconds > config.job_seconds:
            detail = f"The job passed its limit of {config.job_seconds:g} s."
            return {"code": "time_limit", "detail": f"{detail} {remedy} IBR_JOB_SECONDS."}
        if child.memory_bytes > config.job_memory_bytes:
            detail = f"The job passed its limit of {config.job_memory_bytes / MIB:,.0f} MiB."
            return {"code": "memory_limit", "detail": f"{detail} {remedy} IBR_JOB_MEMORY_BYTES."}
        return None

    def _record(self, attempt: Attempt, ending: dict[str, Any]) -> None:
        """Keeps trying for as long as the lease would last, after which its expiry takes over."""
        outcome, deadline = ending["outcome"], time.monotonic() + self.config.lease_seconds
        while True:
            try:
                if outcome == "handed_back":
                    leases.hand_back(self.database, attempt)
                elif outcome in ("failed", "retry"):
                    record = leases.fail if outcome == "failed" else leases.retry
                    record(self.database, attempt, JobError(**ending["error"]))
                return
            except OUTAGES:
                if self.stopping or time.monotonic() > deadline:
                    raise
                time.sleep(HEARTBEAT_SECONDS)
