"""The job table, as the API uses it."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.audit import trail
from app.callers import Caller
from app.db import blobs
from app.db.database import Database, Now, new_id, upsert
from app.db.paging import Page, Paging, newest_first
from app.db.schema import REVISION, datasets, jobs, models
from app.db.workspace import Workspace
from app.errors import ConflictError, InvalidError, NotFoundError, QueueFullError, quoted
from app.jobs.schemas import ACTIVE, QUICK_SECONDS, Job, Kind, Status

IS_WHOLE = jobs.c.parent_id.is_(None)  # parts are the workers' own affair
EXPIRED_AT_ONCE = 1000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Order:
    """A job that has passed every check that can be made at once."""

    kind: Kind
    plan: dict[str, Any]
    estimated_seconds: float
    dataset_id: str
    model_id: str | None = None


@dataclass(frozen=True)
class Idempotency:
    key: str | None
    request_digest: str


def find_repeat(workspace: Workspace, idempotency: Idempotency) -> Job | None:
    if idempotency.key is None:
        return None
    with workspace.read() as connection:
        query = sa.select(jobs).where(jobs.c.idempotency_key == idempotency.key)
        row = connection.execute(query).first()
    if row is not None and row.request_digest != idempotency.request_digest:
        raise InvalidError(
            "idempotency_key_reused",
            f"This Idempotency-Key belongs to the job {row.id}, whose request was different. "
            "Use a new key for each new request.",
        )
    return None if row is None else Job.of(row)


def new_row() -> dict[str, Any]:
    return {
        "id": new_id("job"),
        "created_at": Now(),
        "status": "queued",
        "stage": "queued",
        "progress": 0,
        "attempts": 0,
        "failures": 0,
        "revision": REVISION,
    }


def submit(workspace: Workspace, order: Order, idempotency: Idempotency, most_queued: int) -> Job:
    with workspace.write() as connection:
        queued = sa.select(sa.func.count()).where(jobs.c.status == "queued", IS_WHOLE)
        if (connection.scalar(queued) or 0) >= most_queued:
            raise QueueFullError(
                "queue_full",
                f"{most_queued:,} jobs of this workspace are already waiting. Try again later, add "
                "workers, or raise IBR_MAX_QUEUED_JOBS.",
            )
        for table, needed in ((datasets, order.dataset_id), (models, order.model_id)):
            # The shared lock makes a deletion wait until it can see this job.
            held = sa.select(table.c.id).where(table.c.id == needed).with_for_update(read=True)
            if needed is not None and connection.scalar(held) is None:
                raise NotFoundError("deleted", f"{needed} has just been deleted.")
        insert = upsert(connection, jobs).values(
            **new_row(),
            lane="quick" if order.estimated_seconds <= QUICK_SECONDS else "long",
            idempotency_key=idempotency.key,
            request_digest=idempotency.request_digest,
            actor=workspace.caller.actor,
            actor_type=workspace.caller.actor_type,
            **vars(order),
        )
        row = connection.execute(insert.on_conflict_do_nothing().returning(jobs)).first()
        if row is not None:
            used = {"dataset_id": order.dataset_id, "model_id": order.model_id}
            trail.record(connection, "job.create", row.id, kind=order.kind, **used)
    if row is None:  # its twin got in first
        return find_repeat(workspace, idempotency) or submit(
            workspace, order, idempotency, most_queued
        )
    log.info("job accepted", extra={"job_id": row.id, "kind": order.kind})
    return Job.of(row)


def _row(connection: sa.Connection, job_id: str, *, lock: bool = False) -> sa.Row[Any]:
    query = sa.select(jobs).where(jobs.c.id == job_id, IS_WHOLE)
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise NotFoundError("job_not_found", f"There is no job {quoted(job_id)}. See GET /jobs.")
    return row


def find(workspace: Workspace, job_id: str) -> Job:
    with workspace.read() as connection:
        return Job.of(_row(connection, job_id))


def page(workspace: Workspace, paging: Paging, status: Status | None) -> Page[Job]:
    query = sa.select(jobs).where(
        IS_WHOLE, sa.true() if status is None else jobs.c.status == status
    )
    with workspace.read() as connection:
        rows, cursor = newest_first(connection, query, jobs, paging)
    return Page(items=list(map(Job.of, rows)), next=cursor)


def cancel(workspace: Workspace, job_id: str) -> Job:
    """Final at once. The worker sees it at its next heartbeat, and can no longer commit."""
    with workspace.write() as connection:
        cancelled = connection.execute(
            jobs.update()
            .where(jobs.c.id == job_id, IS_WHOLE, jobs.c.status.in_(ACTIVE))
            .values(status="cancelled", stage="cancelled", finished_at=Now(), lease_ends_at=None)
        )
        job = Job.of(_row(connection, job_id))
        if cancelled.rowcount:
            discard_parts(connection, job_id)
            trail.record(connection, "job.cancel", job_id, kind=job.kind)
    if job.status != "cancelled":
        raise ConflictError(
            "job_ended", f"The job has already {job.status}: nothing is left to cancel."
        )
    return job


def discard_parts(connection: sa.Connection, job_id: str) -> None:
    """With what they stored. The job's own row must be locked first, here as in a part's commit."""
    connection.execute(jobs.delete().where(jobs.c.parent_id == job_id))
    blobs.delete(connection, job_id)


def delete_expired(database: Database, seconds: float) -> None:
    """In all workspaces."""
    has_expired = jobs.c.finished_at < Now() - seconds
    old = sa.select(jobs.c.id, jobs.c.workspace).where(IS_WHOLE, has_expired)
    with database.read() as connection:
        expired = connection.execute(old.limit(EXPIRED_AT_ONCE)).all()
    for job_id, owner in expired:
        with suppress(NotFoundError):  # another process was first
            delete(Workspace(database, Caller(owner, "retention", "service")), job_id)


def delete(workspace: Workspace, job_id: str) -> None:
    with workspace.write() as connection:
        remove(connection, job_id)
    workspace.release_space()


def remove(connection: sa.Connection, job_id: str) -> None:
    row = _row(connection, job_id, lock=True)
    if row.status in ACTIVE:
        raise ConflictError("job_active", "The job has not ended. Cancel it first.")
    blobs.delete(connection, job_id)
    connection.execute(jobs.delete().where(jobs.c.id == job_id))
    trail.record(connection, "job.delete", job_id, kind=row.kind)


def refuse_while_needed(
    connection: sa.Connection, column: sa.ColumnElement[str], needed: str
) -> None:
    query = (
        sa.select(jobs.c.id).where(column == needed, IS_WHOLE, jobs.c.status.in_(ACTIVE)).limit(1)
    )
    if job_id := connection.scalar(query):
        raise ConflictError(
            "in_use", f"The job {job_id} still needs {needed}. Wait for it, or cancel it."
        )
