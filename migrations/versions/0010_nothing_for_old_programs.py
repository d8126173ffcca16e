"""Removes what only kept the processes of old releases out, and keeps them out by other means.

A replica from before revision 0006 never looks at the schema again, and goes on with the keys that
it last read. `api_keys` has had none since that revision, which `app.db.migrate` commits before
this one. Such a replica gets time to notice, and then the table goes.

Each table of users' objects also gets a new name for one column. Whatever an older process then
asks of them fails, even if it was paused during that time. So do an older worker's claims.
"""

import time

import sqlalchemy as sa
from alembic import context, op

revision = "0010"
down_revision = "0009"

# In which every release promises to follow a revocation.
REVOCATION_SECONDS = 2
SPLIT_JOBS = "SELECT parent_id FROM jobs WHERE parent_id IS NOT NULL"
# How the rows of a result were read, for one whose columns are typed already.
PLAIN_READING = (
    b'{"conventions": {"spellings": [], "warnings": []}, "target": null, "columns": [], '
    b'"from_workbook": false}'
)


def upgrade() -> None:
    if context.config.attributes.get("may_be_in_use"):
        time.sleep(REVOCATION_SECONDS)
    op.drop_table("api_keys")
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP TRIGGER refuse_unchecked_claims")
    else:
        op.execute("DROP FUNCTION ibr_refuse_claim CASCADE")
    op.execute("ALTER TABLE jobs DROP COLUMN checked_attempts")
    op.execute("ALTER TABLE jobs RENAME COLUMN lease_until TO lease_ends_at")
    op.execute("ALTER TABLE datasets RENAME COLUMN description TO record")
    op.execute("ALTER TABLE models RENAME COLUMN format_version TO format")
    _restart_split_scorings()
    _give_each_result_its_reading()
    op.execute(f"INSERT INTO ibr_schema_compatibility VALUES ('{revision}', '{revision}')")


def _restart_split_scorings() -> None:
    """The parts that an earlier release has scored lack some of today's sums."""
    for table in ("blobs", "stored_bytes"):
        op.execute(f"DELETE FROM {table} WHERE owner_id IN ({SPLIT_JOBS})")
    op.execute(
        "UPDATE jobs SET status = 'queued', stage = 'queued', progress = 0, published_at = NULL "
        f"WHERE status = 'running' AND id IN ({SPLIT_JOBS})"
    )
    op.execute("DELETE FROM jobs WHERE parent_id IS NOT NULL")


def _give_each_result_its_reading() -> None:
    """The first release stored none."""
    lacking = (
        "FROM jobs WHERE kind = 'scoring' AND status = 'succeeded' AND NOT EXISTS "
        "(SELECT 1 FROM blobs WHERE owner_id = jobs.id AND name = 'reading')"
    )
    op.execute(
        f"UPDATE stored_bytes SET size = size + {len(PLAIN_READING)} "
        f"WHERE owner_id IN (SELECT id {lacking})"
    )
    insertion = sa.text(
        "INSERT INTO blobs (owner_id, name, chunk, data, workspace) "
        f"SELECT id, 'reading', 0, :data, workspace {lacking}"
    )
    op.get_bind().execute(insertion, {"data": PLAIN_READING})
