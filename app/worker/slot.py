"""Runs one job at a time, and supervises it: heartbeats, limits, cancellation and hand-back."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from app.config import MIB, Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.jobs import leases
from app.jobs.leases import Attempt
from app.jobs.schemas import JobError, Lane
from app.worker.process import ChildProcess

HEARTBEAT_SECONDS = 0.4
TICK_SECONDS = 0.1
# How long an idle slot waits before it looks for jobs that nobody told it about.
POLL_SECONDS, POLL_SECONDS_WITH_BROKER = 0.25, 3.0
LONGEST_RESTART_SECONDS = 60
# A child that a large job left this big is replaced, to give the memory back.
BLOATED_BYTES = 500 * MIB

log = logging.getLogger(__name__)


class Slot(threading.Thread):
    """It starts its own children, which Linux ends with this thread."""

    def __init__(
        self,
        config: Config,
        database: Database,
        lanes: Callable[[], Sequence[Lane]],
        on_ended: Callable[[str], None],
    ) -> None:
        """`lanes` gives those that it may serve now. While it has any, it keeps a child ready."""
        super().__init__(daemon=True)
        self.config, self.database, self.lanes, self.on_ended = config, database, lanes, on_ended
        self.wake, self.stopping = threading.Event(), False
        self.first_start = Future[str | None]()  # why the child could not start
        self.running: tuple[Attempt, float] | None = None  # and since when
        self.start_fault: str | None = None  # why the latest child could not start
        self.outcomes = Counter[str]()  # of the attempts so far
        self._child: ChildProcess | None = None
        self._failed_starts = 0
        self._busy = threading.Lock()
        self._assigned: tuple[str, Future[None]] | None = None

    @property
    def is_free(self) -> bool:
        return not (self._busy.locked() or self.stopping or self._failed_starts)

    def assign(self, job_id: str) -> Future[None] | None:
        """Done when the attempt has ended, or the job turned out not to be waiting."""
        if not self.is_free or not self._busy.acquire(blocking=False):
            return None
        self._assigned = job_id, (done := Future[None]())
        self.wake.set()
        return done

    def run(self) -> None:
        idle_pause = POLL_SECONDS_WITH_BROKER if self.config.broker_url else POLL_SECONDS
        pause = idle_pause
        while not self.stopping:
            if self.lanes() and not self._guarded(self._ready_child):
                self._finish_assignment()
                self.wake.wait(min(2**self._failed_starts, LONGEST_RESTART_SECONDS))
                self.wake.clear()
                continue
            self.wake.wait(pause)
            self.wake.clear()
            if self._assigned is not None:
                self._guarded(self._serve, self._assigned[0])
                self._finish_assignment()
                pause = idle_pause
            elif self.lanes() and self._busy.acquire(blocking=False):
                found = self._guarded(self._serve, None)
                self._busy.release()
                # With a broker, it gets the first chance at the next job again.
                pause = (POLL_SECONDS if self.config.broker_url else 0) if found else idle_pause
        self._finish_assignment()
        if self._child is not None:
            self._child.kill()

    def _finish_assignment(self) -> None:
        if assigned := self._assigned:
            self._assigned = None
            self._busy.release()
            assigned[1].set_result(None)

    def _guarded(self, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except OUTAGES:
            return None  # the lease sees to a job that this interrupted
        except Exception:
            log.exception("unexpected error in the worker")
            if self._child is not None:
                self._child.kill()
        return None

    def _ready_child(self) -> ChildProcess | None:
        if self._child is not None and self._child.alive:
            return self._child
        if self._child is not None:
            self._child.kill()
        self._child, report = ChildProcess(self.config), dict[str, Any]()
        while not (report or self.stopping):
            report = self._child.next_report(TICK_SECONDS)
        fault = report["error"]["detail"] if "error" in report else None
        was_killed = report.get("signal") is not None
        if not (self.first_start.done() or was_killed):
            self.first_start.set_result(fault)
        if fault is not None:
            self._child.kill()
            log.error("the process for jobs cannot start", extra={"reason": fault})
        self.start_fault = fault
        self._failed_starts = self._failed_starts + 1 if fault else 0
        return self._child if report.get("ready") else None

    def _serve(self, job_id: str | None) -> bool:
        lanes = self.lanes()
        if self.stopping or not leases.is_waiting(self.database, lanes, job_id):
            return False
        child = self._ready_child()
        attempt = child and leases.claim(self.database, self.config.lease_seconds, lanes, job_id)
        if child and attempt:
            self.running = attempt, time.monotonic()
            try:
                self._run(attempt, child)
            finally:
                self.running = None
        return bool(attempt)

    def _run(self, attempt: Attempt, child: ChildProcess) -> None:
        about = {"job_id": attempt.job_id, "kind": attempt.kind, "attempt": attempt.number}
        about |= {"lane": attempt.lane} | (
            {"part_of": attempt.parent_id} if attempt.parent_id else {}
        )
        log.info("job started", extra=about | {"pid": child.pid})
        started = time.monotonic()
        child.begin(attempt)
        ending = self._supervise(attempt, child, started)
        if ending.get("interrupted") or child.memory_bytes > BLOATED_BYTES:
            child.kill()
        self.outcomes[ending["outcome"]] += 1
        self._record(attempt, ending)
        about |= {"outcome": ending["outcome"], "seconds": round(time.monotonic() - started, 3)}
        log.info("job ended", extra=about | ending.get("error", {}))
        self.on_ended(attempt.parent_id or attempt.job_id)

    def _supervise(self, attempt: Attempt, child: ChildProcess, started: float) -> dict[str, Any]:
        config, stage, progress, renewed = self.config, "loading", 0.0, started
        while True:
            report = child.next_report(TICK_SECONDS)
            now, outcome = time.monotonic(), report.get("outcome")
            if outcome in (None, "failed") and (error := self._breach(child, now - started)):
                return {"outcome": "failed", "error": error, "interrupted": True}
            if outcome:
                return report
            stage = report.get("stage", stage)
            progress = min(max(progress, report.get("progress", 0)), 1)
            if self.stopping:
                return {"outcome": "handed_back", "interrupted": True}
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
        """Waits out an outage, after which a lease that ran out would count as a failure."""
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
                if not self.database.reachable():
                    deadline = time.monotonic() + self.config.lease_seconds
                if self.stopping or time.monotonic() > deadline:
                    raise
                time.sleep(HEARTBEAT_SECONDS)
