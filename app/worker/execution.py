"""Runs one attempt inside the child process, and commits its result."""

import logging
import time
from collections.abc import Callable

import numpy as np

import engine
from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES, reason_for
from app.db.workspace import Workspace
from app.errors import ServiceError
from app.jobs.leases import Attempt, LeaseLostError
from app.jobs.task import Commit
from app.worker.kinds import TASKS
from app.worker.messages import Ended, Message, Outcome, Progressed
from engine.service_api import Progress, compile_loops

# Progress is reported no more often than this, which is as often as the slot looks.
REPORT_SECONDS = 0.1
# How long a finished job waits for the database to come back, before its work is thrown away.
OUTAGE_PATIENCE_SECONDS = 300
# A database that answers and still refuses the write so many times is most likely full.
WRITE_TRIES = 3
WRITE_PAUSE_SECONDS = 0.5
# The progress at which the work is done, and storing it begins.
STORING_FROM = 0.98

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, config: Config, report: Callable[[Message], None]) -> None:
        self.config = config
        self.report = report
        self.database = Database(config)
        self._reported_stage = ""
        self._reported_at = 0.0
        rows = np.linspace(0, 1, 30)
        engine.fit(rows, np.sin(9 * rows), engine.Settings(smoother="kernel"))  # warms it up
        compile_loops()

    def execute(self, attempt: Attempt) -> None:
        self.report(self._run(attempt))

    def _run(self, attempt: Attempt) -> Ended:
        try:
            progress = Progress(self._progress)
            task = TASKS[attempt.kind]
            workspace = Workspace(self.database, attempt.caller)
            commit = task(attempt, workspace, self.config, progress.part(0, STORING_FROM))
            progress.report("storing", STORING_FROM)
            self._commit(workspace, commit)
        except LeaseLostError:
            return Ended(outcome=Outcome.LOST)
        except (engine.EngineError, ServiceError) as refusal:
            return Ended(outcome=Outcome.FAILED, code=refusal.code, detail=str(refusal))
        except MemoryError:
            detail = "The worker ran out of memory. Use fewer rows."
            return Ended(outcome=Outcome.FAILED, code="memory_limit", detail=detail)
        except (*OUTAGES, OSError) as error:
            reason = reason_for(error)
            log.warning("storage failed", extra={"job_id": attempt.job_id, "reason": reason})
            if self._is_outage(error):
                return Ended(outcome=Outcome.HANDED_BACK)
            # The failed write may have left SQLite's log with no room to record the failure.
            self.database.release_space()
            detail = "The database or the disk is down or full."
            return Ended(outcome=Outcome.RETRY, code="storage_failed", detail=detail)
        except Exception:
            log.exception("unexpected error", extra={"job_id": attempt.job_id})
            detail = "This is a fault in the service. The worker's log has the job's id."
            return Ended(outcome=Outcome.FAILED, code="internal_error", detail=detail)
        return Ended(outcome=Outcome.SUCCEEDED)

    def _is_outage(self, error: Exception) -> bool:
        return isinstance(error, OUTAGES) and not self.database.reachable()

    def _progress(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        if stage != self._reported_stage or now - self._reported_at > REPORT_SECONDS:
            self._reported_stage = stage
            self._reported_at = now
            self.report(Progressed(stage=stage, fraction=fraction))

    def _commit(self, workspace: Workspace, commit: Commit) -> None:
        """A finished fit is worth waiting out a restart for, but not a disk that stays full."""
        deadline = time.monotonic() + OUTAGE_PATIENCE_SECONDS
        refusals = 0
        while True:
            try:
                with workspace.write() as connection:
                    commit(connection)
                return
            except OUTAGES as error:
                if not self._is_outage(error):
                    refusals += 1
                if refusals >= WRITE_TRIES or time.monotonic() > deadline:
                    raise
                time.sleep(WRITE_PAUSE_SECONDS)
