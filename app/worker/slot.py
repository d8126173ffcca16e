"""Runs one job at a time, and supervises it: heartbeats, limits, cancellation and hand-back."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from app.config import MIB, Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.jobs import leases
from app.jobs.leases import Attempt
from app.jobs.schemas import JobError, Lane
from app.worker.messages import CannotStart, Ended, Exited, Outcome, Progressed, Ready
from app.worker.process import ChildProcess

# How often a lease is renewed, and so how soon a cancellation is noticed.
HEARTBEAT_SECONDS = 0.4
# How often a running job's time and memory are looked at.
TICK_SECONDS = 0.1
# How long an idle slot waits before it looks for jobs that nobody told it about.
POLL_SECONDS = 0.25
POLL_SECONDS_WITH_BROKER = 3.0
# The pause between tries to start a child doubles, up to this.
LONGEST_RESTART_SECONDS = 60
# A child that a large job left this big is replaced, to give the memory back.
BLOATED_BYTES = 500 * MIB

log = logging.getLogger(__name__)


@dataclass
class Assignment:
    """A broker's message, as a slot holds it: the order to run the next job of a lane."""

    lane: Lane
    job_id: str | None = None  # once one has been claimed
    # When the attempt has ended, or no job turned out to be waiting.
    done: Future[None] = field(default_factory=Future)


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
        self.config = config
        self.database = database
        self.lanes = lanes
        self.on_ended = on_ended
        self.wake = threading.Event()
        self.stopping = False
        self.first_start = Future[str | None]()  # why the child could not start
        self.running: tuple[Attempt, float] | None = None  # and since when
        self.start_fault: str | None = None  # why the latest child could not start
        self.outcomes = Counter[str]()  # of the attempts so far
        self._child: ChildProcess | None = None
        self._failed_starts = 0
        self._busy = threading.Lock()
        self._assigned: Assignment | None = None

    @property
    def is_free(self) -> bool:
        return not (self._busy.locked() or self.stopping or self._failed_starts)

    def assign(self, lane: Lane) -> Assignment | None:
        """None if this slot is not free."""
        if not self.is_free or not self._busy.acquire(blocking=False):
            return None
        assignment = self._assigned = Assignment(lane)
        self.wake.set()
        return assignment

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
                self._guarded(self._serve, self._assigned)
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
            assigned.done.set_result(None)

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
        self._child = ChildProcess(self.config)
        message = None
        while message is None and not self.stopping:
            message = self._child.next_message(TICK_SECONDS)
        fault = message.reason if isinstance(message, CannotStart | Exited) else None
        was_killed = isinstance(message, Exited) and message.was_killed
        if not (self.first_start.done() or was_killed):
            self.first_start.set_result(fault)
        if fault is not None:
            self._child.kill()
            log.error("the process for jobs cannot start", extra={"reason": fault})
        self.start_fault = fault
        self._failed_starts = self._failed_starts + 1 if fault else 0
        return self._child if isinstance(message, Ready) else None

    def _serve(self, assignment: Assignment | None) -> bool:
        lanes = self.lanes() if assignment is None else [assignment.lane]
        if self.stopping or not leases.is_waiting(self.database, lanes):
            return False
        child = self._ready_child()
        if child is None:
            return False
        attempt = leases.claim(self.database, self.config.lease_seconds, lanes)
        if attempt is None:
            return False
        if assignment is not None:
            assignment.job_id = attempt.job_id
        self.running = attempt, time.monotonic()
        try:
            self._run(attempt, child)
        finally:
            self.running = None
        return True

    def _run(self, attempt: Attempt, child: ChildProcess) -> None:
        about = {
            "job_id": attempt.job_id,
            "kind": attempt.kind,
            "attempt": attempt.number,
            "lane": attempt.lane,
            "workspace": attempt.workspace,
        }
        if attempt.parent_id:
            about["part_of"] = attempt.parent_id
        log.info("job started", extra=about | {"pid": child.pid})
        started = time.monotonic()
        child.begin(attempt)
        ending = self._supervise(attempt, child, started)
        if child.memory_bytes > BLOATED_BYTES:
            child.kill()
        self.outcomes[ending.outcome] += 1
        self._record(attempt, ending)
        about |= {"outcome": ending.outcome, "seconds": round(time.monotonic() - started, 3)}
        if ending.code:
            about |= {"code": ending.code, "detail": ending.detail}
        log.info("job ended", extra=about)
        self.on_ended(attempt.parent_id or attempt.job_id)

    def _supervise(self, attempt: Attempt, child: ChildProcess, started: float) -> Ended:
        """Until the child ends the attempt, or is killed for a reason of ours."""
        stage = "loading"
        fraction = 0.0
        renewed = started
        while True:
            message = child.next_message(TICK_SECONDS)
            if isinstance(message, Exited):
                return Ended(outcome=Outcome.RETRY, code="worker_crashed", detail=message.reason)
            # A limit that was passed explains a failure better than the child's own error does.
            if isinstance(message, Ended) and message.outcome is not Outcome.FAILED:
                return message
            if breach := self._breach(child, time.monotonic() - started):
                return _interrupt(child, breach)
            if isinstance(message, Ended):
                return message
            if isinstance(message, Progressed):
                stage = message.stage
                fraction = min(max(fraction, message.fraction), 1)
            if self.stopping:
                return _interrupt(child, Ended(outcome=Outcome.HANDED_BACK))
            if time.monotonic() - renewed >= HEARTBEAT_SECONDS:
                if not self._renew(attempt, stage, fraction):
                    return _interrupt(child, Ended(outcome=Outcome.LOST))
                renewed = time.monotonic()

    def _renew(self, attempt: Attempt, stage: str, fraction: float) -> bool:
        with suppress(*OUTAGES):
            return leases.renew(self.database, attempt, self.config.lease_seconds, stage, fraction)
        return True  # the work goes on; the commit will tell if it counts

    def _breach(self, child: ChildProcess, seconds: float) -> Ended | None:
        config = self.config
        if seconds > config.job_seconds:
            return _past_limit("time_limit", f"{config.job_seconds:g} s", "IBR_JOB_SECONDS")
        if child.memory_bytes > config.job_memory_bytes:
            limit = f"{config.job_memory_bytes / MIB:,.0f} MiB"
            return _past_limit("memory_limit", limit, "IBR_JOB_MEMORY_BYTES")
        return None

    def _record(self, attempt: Attempt, ending: Ended) -> None:
        """Waits out an outage, after which a lease that ran out would count as a failure."""
        error = JobError(code=ending.code, detail=ending.detail)
        deadline = time.monotonic() + self.config.lease_seconds
        while True:
            try:
                match ending.outcome:
                    case Outcome.HANDED_BACK:
                        leases.hand_back(self.database, attempt)
                    case Outcome.FAILED:
                        leases.fail(self.database, attempt, error)
                    case Outcome.RETRY:
                        leases.retry(self.database, attempt, error)
                return
            except OUTAGES:
                if not self.database.reachable():
                    deadline = time.monotonic() + self.config.lease_seconds
                if self.stopping or time.monotonic() > deadline:
                    raise
                time.sleep(HEARTBEAT_SECONDS)


def _interrupt(child: ChildProcess, ending: Ended) -> Ended:
    child.kill()
    return ending


def _past_limit(code: str, limit: str, setting: str) -> Ended:
    detail = (
        f"The job passed its limit of {limit}. Use fewer rows or features or a lower 'rank', or "
        f"raise {setting}."
    )
    return Ended(outcome=Outcome.FAILED, code=code, detail=detail)
