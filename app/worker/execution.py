"""Runs one attempt inside the child process, and commits its result."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import engine
from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES, reason_for
from app.errors import ServiceError
from app.jobs.leases import Attempt, LeaseLostError
from app.jobs.task import Commit
from app.worker.kinds import TASKS
from engine.service_api import Progress, compile_loops

REPORT_SECONDS = 0.1
OUTAGE_PATIENCE_SECONDS = 300
WRITE_TRIES = 3

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, config: Config, report: Callable[..., None]) -> None:
        self.config, self.report = config, report
        self.database = Database(config)
        self._reported = ("", 0.0)
        rows = np.linspace(0, 1, 30)
        engine.fit(rows, np.sin(9 * rows), engine.Settings(smoother="kernel"))  # warms it up
        compile_loops()

    def execute(self, attempt: Attempt) -> None:
        self.report(**self._outcome(attempt))

    def _outcome(self, attempt: Attempt) -> dict[str, Any]:
        try:
            progress = Progress(self._progress)
            commit = TASKS[attempt.kind](
                attempt, self.database, self.config, progress.part(0, 0.98)
            )
            progress.report("storing", 0.98)
            self._commit(commit)
        except LeaseLostError:
            return {"outcome": "lost"}
        except (engine.EngineError, ServiceError) as refusal:
            return _failure("failed", refusal.code, str(refusal))
        except MemoryError:
            return _failure(
                "failed", "memory_limit", "The worker ran out of memory. Use fewer rows."
            )
        except (*OUTAGES, OSError) as error:
            reason = reason_for(error)
            log.warning("storage failed", extra={"job_id": attempt.job_id, "reason": reason})
            if self._is_outage(error):
                return {"outcome": "handed_back"}  # through no fault of the job's
            return _failure("retry", "storage_failed", "The database or the disk is down or full.")
        except Exception:
            log.exception("unexpected error", extra={"job_id": attempt.job_id})
            detail = "This is a fault in the service. The worker's log has the job's id."
            return _failure("failed", "internal_error", detail)
        return {"outcome": "succeeded"}

    def _is_outage(self, error: Exception) -> bool:
        return isinstance(error, OUTAGES) and not self.database.reachable()

    def _progress(self, stage: str, done: float) -> None:
        last_stage, last_time = self._reported
        if stage != last_stage or time.monotonic() - last_time > REPORT_SECONDS:
            self._reported = stage, time.monotonic()
            self.report(stage=stage, progress=done)

    def _commit(self, commit: Commit) -> None:
        """A finished fit is worth waiting out a restart for, but not a disk that stays full."""
        deadline, tries = time.monotonic() + OUTAGE_PATIENCE_SECONDS, 0
        while True:
            try:
                with self.database.write() as connection:
                    commit(connection)
                return
            except OUTAGES as error:
                tries += not self._is_outage(error)
                if tries >= WRITE_TRIES or time.monotonic() > deadline:
                    raise
                time.sleep(0.5)


def _failure(outcome: str, code: str, detail: str) -> dict[str, Any]:
    return {"outcome": outcome, "error": {"code": code, "detail": detail}}
