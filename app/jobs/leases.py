"""The job table, as workers use it. Only the attempt that holds a job can change it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import sqlalchemy as sa

from app.callers import ActorType, Caller
from app.db.compatibility import schema_fault
from app.db.database import Database, Now
from app.db.schema import fit_durations, jobs
from app.jobs import turns
from app.jobs.queue import discard_parts
from app.jobs.schemas import JobError, Kind, Lane

MOST_FAILURES = 3
_QUEUED = {
    "status": "queued",
    "stage": "queued",
    "progress": 0,
    "lease_ends_at": None,
    "published_at": None,
}
_EXPIRED = sa.and_(jobs.c.status == "running", jobs.c.lease_ends_at < Now())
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
    lane: Lane
    parent_id: str | None
    workspace: str
    actor: str
    actor_type: ActorType

    @property
    def caller(self) -> Caller:
        """Who asked for the job."""
        return Caller(self.workspace, self.actor, self.actor_type)

    @property
    def holds(self) -> sa.ColumnElement[bool]:
        mine = sa.and_(jobs.c.id == self.job_id, jobs.c.attempts == self.number)
        # A job that has been split runs on with no lease, and is no attempt's.
        return sa.and_(mine, jobs.c.status == "running", jobs.c.lease_ends_at.is_not(None))


def expire(database: Database) -> list[str]:
    """Counts a failure for each job whose lease has run out, and gives their ids."""
    with database.read() as connection:  # which takes no write lock
        expired = list(connection.scalars(sa.select(jobs.c.id).where(_EXPIRED)))
    for job_id in expired:
        with database.write() as connection:
            still = sa.select(jobs.c.id).where(jobs.c.id == job_id, _EXPIRED)
            if connection.scalar(still.with_for_update(skip_locked=True)):
                log.warning("lease expired", extra={"job_id": job_id})
                _count_failure(connection, jobs.c.id == job_id, _WORKER_LOST)
    _fail_parents(database)
    return expired


def is_waiting(database: Database, lanes: Sequence[Lane]) -> bool:
    """Whether a claim may succeed. An idle worker thus takes no write lock."""
    with database.read() as connection:
        return turns.is_waiting(connection, lanes)


def claim(database: Database, lease_seconds: float, lanes: Sequence[Lane]) -> Attempt | None:
    """The job in these lanes whose turn it is."""
    with database.write() as connection:
        if fault := schema_fault(connection):
            _warn_once(fault)
            return None
        row = turns.take_turn(connection, lanes)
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
                lease_ends_at=Now() + lease_seconds,
            )
        )
    return Attempt(
        job_id=row.id,
        number=row.attempts + 1,
        kind=row.kind,
        plan=row.plan,
        lane=row.lane,
        parent_id=row.parent_id,
        workspace=row.workspace,
        actor=row.actor,
        actor_type=row.actor_type,
    )


@cache
def _warn_once(fault: str) -> None:
    log.warning("this worker takes no more jobs", extra={"reason": fault})


def renew(
    database: Database, attempt: Attempt, seconds: float, stage: str, progress: float
) -> bool:
    """False when the attempt should stop. One that has just committed is about to anyway."""
    with database.write() as connection:
        values = {"lease_ends_at": Now() + seconds, "stage": stage, "progress": progress}
        if connection.execute(jobs.update().where(attempt.holds).values(values)).rowcount:
            return True
        query = sa.select(jobs.c.status, jobs.c.attempts, jobs.c.lease_ends_at)
        row = connection.execute(query.where(jobs.c.id == attempt.job_id)).first()
        if row is None:  # the parts go when their job ends
            parent = sa.select(jobs.c.status).where(jobs.c.id == attempt.parent_id)
            return bool(connection.scalar(parent) == "succeeded")
        return tuple(row) in [(status, attempt.number, None) for status in ("succeeded", "running")]


def succeed(connection: sa.Connection, attempt: Attempt, **values: Any) -> None:
    """In the transaction that stores the result, which raising here undoes."""
    done = jobs.update().where(attempt.holds).values(ended("succeeded") | {"progress": 1} | values)
    if not connection.execute(done).rowcount:
        raise LeaseLostError
    if attempt.kind == "fit":
        _count_duration(connection, attempt.job_id)


def _count_duration(connection: sa.Connection, job_id: str) -> None:
    taken = sa.select(jobs.c.finished_at - jobs.c.started_at).where(jobs.c.id == job_id)
    seconds, counts = connection.scalar(taken), fit_durations.c
    bucket = sa.select(sa.func.min(counts.bound)).where(counts.bound >= seconds)
    connection.execute(
        fit_durations.update()
        .where(counts.bound == connection.scalar(bucket))
        .values(fits=counts.fits + 1, seconds=counts.seconds + seconds)
    )


def fail(database: Database, attempt: Attempt, error: JobError) -> None:
    with database.write() as connection:
        connection.execute(jobs.update().where(attempt.holds).values(_failed(error)))
    _fail_parents(database)


def retry(database: Database, attempt: Attempt, error: JobError) -> None:
    with database.write() as connection:
        _count_failure(connection, attempt.holds, error)
    _fail_parents(database)


def hand_back(database: Database, attempt: Attempt) -> None:
    with database.write() as connection:
        connection.execute(jobs.update().where(attempt.holds).values(_QUEUED))


def _fail_parents(database: Database) -> None:
    """In a transaction of its own, so that a job's row is always locked before its parts'."""
    failed = sa.select(jobs.c.parent_id, jobs.c.error).where(
        jobs.c.parent_id.is_not(None), jobs.c.status == "failed"
    )
    with database.read() as connection:
        errors = dict(connection.execute(failed).all())
    for job_id, error in errors.items():
        with database.write() as connection:
            running = jobs.update().where(jobs.c.id == job_id, jobs.c.status == "running")
            connection.execute(running.values(_failed(JobError(**error))))
            discard_parts(connection, job_id)


def ended(status: str) -> dict[str, Any]:
    return {"status": status, "stage": status, "finished_at": Now(), "lease_ends_at": None}


def _failed(error: JobError) -> dict[str, Any]:
    return ended("failed") | {"error": error.model_dump()}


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
