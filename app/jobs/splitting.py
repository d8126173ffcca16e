"""A job in parts. Each is claimed and retried by itself, and the last to commit ends the job."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from app.db.schema import jobs
from app.jobs.leases import Attempt, LeaseLostError, ended, succeed
from app.jobs.queue import new_row

_INHERITED = ("kind", "lane", "dataset_id", "model_id", "actor", "actor_type")


def split(
    connection: sa.Connection, attempt: Attempt, stage: str, plans: list[dict[str, Any]]
) -> None:
    released = (
        jobs.update().where(attempt.holds).values(lease_ends_at=None, stage=stage, progress=0)
    )
    job = connection.execute(released.returning(jobs)).first()
    if job is None:
        raise LeaseLostError
    inherited = {name: getattr(job, name) for name in _INHERITED}
    for plan in plans:
        connection.execute(
            jobs.insert().values(**new_row(), **inherited, parent_id=job.id, plan=plan)
        )


def succeed_in_part(
    connection: sa.Connection, attempt: Attempt, conclude: Callable[[], dict[str, Any]]
) -> None:
    """In the transaction that stores the part. `conclude` gives the values for the job's row."""
    is_parent, is_part = jobs.c.id == attempt.parent_id, jobs.c.parent_id == attempt.parent_id
    # Parts that end together take turns here, so exactly one sees that it is the last.
    if connection.scalar(sa.select(jobs.c.status).where(is_parent).with_for_update()) != "running":
        raise LeaseLostError
    succeed(connection, attempt)
    statuses = connection.scalars(sa.select(jobs.c.status).where(is_part)).all()
    values = {"progress": statuses.count("succeeded") / len(statuses)}
    if values["progress"] == 1:
        values |= ended("succeeded") | conclude()
        connection.execute(jobs.delete().where(is_part))
    connection.execute(jobs.update().where(is_parent).values(values))
