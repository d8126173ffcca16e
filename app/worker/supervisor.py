"""A worker: its slots, and which of them may serve which lane.

The same worker runs inside `ibr serve` and as `ibr worker`, with or without a broker.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Self

from app.config import Config
from app.db.database import Database
from app.jobs.schemas import Lane
from app.worker.slot import Assignment, Slot

STOP_SECONDS = 8
OVERDUE_SECONDS = 5  # after which a quick job holds others up as a long one does


class Worker:
    def __init__(
        self, config: Config, database: Database, on_ended: Callable[[str], None] = lambda _: None
    ) -> None:
        self._lanes = config.worker_lanes
        self._paused_lanes: frozenset[Lane] = frozenset()
        self._main = [
            Slot(config, database, self._served_lanes, on_ended) for _ in range(config.worker_slots)
        ]
        self.slots = list(self._main)
        if len(set(config.worker_lanes)) > 1:
            self.slots.append(Slot(config, database, self._overtaking_lanes, on_ended))

    def _served_lanes(self) -> Sequence[Lane]:
        return [lane for lane in self._lanes if lane not in self._paused_lanes]

    def _overtaking_lanes(self) -> Sequence[Lane]:
        """A spare slot lets quick jobs pass, but only then: otherwise jobs end in their order."""
        if "quick" in self._paused_lanes or not all(map(_holds_others_up, self._main)):
            return []
        return ["quick"]

    def serves(self, lane: Lane) -> bool:
        """Whether it was started for this lane."""
        return lane in self._lanes

    def pause(self, lane: Lane) -> None:
        """It takes no more jobs of this lane. Those that run go on."""
        self._paused_lanes |= {lane}

    def resume(self, lane: Lane) -> None:
        self._paused_lanes -= {lane}
        self.wake()

    @property
    def fault(self) -> str | None:
        """Why it cannot run jobs, if the cause is in this process and a restart might help."""
        if not all(slot.is_alive() for slot in self.slots):
            return "A slot has stopped."
        return next((slot.start_fault for slot in self._main if slot.start_fault), None)

    def __enter__(self) -> Self:
        for slot in self.slots:
            slot.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.request_stop()
        deadline = time.monotonic() + STOP_SECONDS
        for slot in self.slots:
            slot.join(max(deadline - time.monotonic(), 0))

    @property
    def first_start(self) -> Future[str | None]:
        """None once a job could run, or else the reason why not."""
        return self._main[0].first_start

    @property
    def stopped(self) -> bool:
        return not any(slot.is_alive() for slot in self.slots)

    def open_lanes(self) -> set[Lane]:
        return {lane for slot in self.slots if slot.is_free for lane in slot.lanes()}

    def assign(self, lane: Lane) -> Assignment | None:
        taken = (slot.assign(lane) for slot in self.slots if lane in slot.lanes())
        return next(filter(None, taken), None)

    def wake(self) -> None:
        """The idle slots look for a job."""
        for slot in self.slots:
            slot.wake.set()

    def request_stop(self) -> None:
        for slot in self.slots:
            slot.stopping = True
        self.wake()


def _holds_others_up(slot: Slot) -> bool:
    if (running := slot.running) is None:
        return False
    attempt, since = running
    return attempt.lane == "long" or time.monotonic() - since > OVERDUE_SECONDS
