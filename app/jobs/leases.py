"""The job table, as workers use it. Only the attempt that holds a job can change it."""

import logging
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.db.database import Database, Now
from app.db.schema import jobs
from app.jobs.schemas import JobError, Kind

MOST_FAILURES = 3
_QUEUED = {"status": "queued", "stage": "queued", "progress": 0, "lease_until": None}
_EXPIRED = sa.and_(jobs.c.status == "running", jobs.c.lease_until < Now())
_WORKER_LOST = JobError(code="worker_lost", detail="Its worker stopped answering.")

log = logging.getLogger(__name__)


class LeaseLostError(Exception):
    """The job was cancelled, or has passed to another attempt."""


@dataclass(frozen=True)
class Attempt:
    job_id: str
    number: int
    kind: Kind
    plan: dict[str, Any]

    @property
    def holds(self) -> sa.ColumnElement[bool]:
        mine = sa.and_(jobs.c.id == self.job_id, jobs.c.attempts == self.number)
        return sa.and_(mine, jobs.c.status == "running")


def claim(database: Database, lease_seconds: float) -> Attempt | None:
    """The oldest job that is waiting, or whose lease has run out."""
    with database.read() as connection:  # an idle worker takes no write lock
        due = sa.select(jobs.c.id).where(sa.or_(jobs.c.status == "queued", _EXPIRED)).limit(1)
        if connection.scalar(due) is None:
            return None
    with database.write() as connection:
        expired = sa.select(jobs.c.id).where(_EXPIRED).with_for_update(skip_locked=True)
        for job_id in connection.scalars(expired).all():
            log.warning("lease expired", extra={"job_id": job_id})
            _count_failure(connection, jobs.c.id == job_id, _WORKER_LOST)
        oldest = sa.select(jobs).where(jobs.c.status == "queued").order_by(jobs.c.seq).limit(1)
        row = connection.execute(oldest.with_for_update(skip_locked=True)).first()
        if row is None:
            return None
        connection.execute(
            jobs.update()
            .where(jobs.c.id == row.id)
            .values(
                status="running",
                stage="loading",
                attempts=row.attempts + 1,
                started_at=Now(),
                lease_until=Now() + lease_seconds,
            )
        )
    return Attempt(row.id, row.attempts + 1, row.kind, row.plan)


def renew(
    database: Database, attempt: Attempt, seconds: float, stage: str, progress: float
) -> bool:
    """False when the attempt should stop. One that has just committed is about to anyway."""
    with database.write() as connection:
        values = {"lease_until": Now() + seconds, "stage": stage, "progress": progress}
        if connection.execute(jobs.update().where(attempt.holds).values(values)).rowcount:
            return True
        query = sa.select(jobs.c.status, jobs.c.attempts).where(jobs.c.id == attempt.job_id)
        return connection.execute(query).first() == ("succeeded", attempt.number)


def succeed(connection: sa.Connection, attempt: Attempt, **values: Any) -> None:
    """In the transaction that stores the result, which raising here undoes."""
    done = jobs.update().where(attempt.holds).values(_ended("succeeded") | {"progress": 1} | values)
    if not connection.execute(done).rowcount:
        raise LeaseLostError


def fail(database: Database, attempt: Attempt, error: JobError) -> None:
    with database.write() as connection:
        connection.execute(jobs.update().where(attempt.holds).values(_failed(error)))


def retry(database: Database, attempt: Attempt, error: JobError) -> None:
    with database.write() as connection:
        _count_failure(connection, attempt.holds, error)


def hand_back(database: Database, attempt: Attempt) -> None:
    with database.write() as connection:
        connection.execute(jobs.update().where(attempt.holds).values(_QUEUED))


def _ended(status: str) -> dict[str, Any]:
    return {"status": status, "stage": status, "finished_at": Now(), "lease_until": None}


def _failed(error: JobError) -> dict[str, Any]:
    return _ended("failed") | {"error": error.model_dump()}


def _count_failure(
    connection: sa.Connection, which: sa.ColumnElement[bool], error: JobError
) -> None:
    counted = jobs.update().where(which).values(failures=jobs.c.failures + 1)
    final = JobError(
        code=error.code,
        detail=f"The job failed {MOST_FAILURES} times. {error.detail} See the worker's log.",
    )
    connection.execute(counted.where(jobs.c.failures + 1 >= MOST_FAILURES).values(_failed(final)))
    connection.execute(counted.where(jobs.c.status == "running").values(_QUEUED))
