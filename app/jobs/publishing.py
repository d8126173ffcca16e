"""Which waiting jobs the broker has been told of. Messages can be lost; these rows cannot."""

import sqlalchemy as sa

from app.db.database import Database, Now
from app.db.schema import jobs
from app.jobs.schemas import Lane

AT_ONCE = 200
_QUEUED = jobs.c.status == "queued"


def take_unpublished(database: Database) -> list[tuple[str, Lane]]:
    """Marks them as published, so that no other process sends them too."""
    due = sa.select(jobs.c.id, jobs.c.lane).where(_QUEUED, jobs.c.published_at.is_(None))
    due = due.order_by(jobs.c.seq).limit(AT_ONCE)
    with database.read() as connection:
        if connection.execute(due).first() is None:
            return []
    with database.write() as connection:
        taken = dict(connection.execute(due.with_for_update(skip_locked=True)).all())
        connection.execute(jobs.update().where(jobs.c.id.in_(taken)).values(published_at=Now()))
    return list(taken.items())


def waiting(database: Database, lane: Lane, published_seconds_ago: float) -> tuple[int, list[str]]:
    """How many jobs wait in a lane, and those among them that were published so long ago."""
    long_ago = jobs.c.published_at < Now() - published_seconds_ago
    query = sa.select(jobs.c.id, long_ago).where(_QUEUED, jobs.c.lane == lane).order_by(jobs.c.seq)
    with database.read() as connection:
        rows = connection.execute(query).all()
    return len(rows), [job_id for job_id, is_old in rows if is_old]


def publish_again(database: Database, job_ids: list[str]) -> None:
    with database.write() as connection:
        connection.execute(
            jobs.update().where(jobs.c.id.in_(job_ids[:AT_ONCE]), _QUEUED).values(published_at=None)
        )


def replace_message(database: Database, lane: Lane) -> None:
    """After one was taken and no job started. Any of the lane's waiting jobs can lend its id."""
    published = sa.and_(_QUEUED, jobs.c.lane == lane, jobs.c.published_at.is_not(None))
    oldest = sa.select(jobs.c.id).where(published).order_by(jobs.c.seq).limit(1)
    with database.read() as connection:
        job_id = connection.scalar(oldest)
    if job_id is not None:
        publish_again(database, [job_id])
