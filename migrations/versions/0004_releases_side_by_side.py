"""The schema records which releases can use it, and each job which releases can run it."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    compatibility = op.create_table(
        "ibr_schema_compatibility",
        sa.Column("revision", sa.Text, primary_key=True),
        sa.Column("oldest_revision", sa.Text, nullable=False),
    )
    op.bulk_insert(compatibility, [{"revision": revision, "oldest_revision": revision}])

    op.add_column("jobs", sa.Column("revision", sa.Text, nullable=False, server_default="0003"))
    op.add_column(
        "jobs", sa.Column("checked_attempts", sa.Integer, nullable=False, server_default="0")
    )
    op.execute("UPDATE jobs SET checked_attempts = attempts")
    _refuse_unchecked_claims()


def _refuse_unchecked_claims() -> None:
    """Workers from before this revision claim any job, and their code cannot change.

    A claim raises `attempts`. Later workers look at the job's revision first, and raise
    `checked_attempts` too. So the database can refuse the claims of the earlier ones.
    """
    message = "This worker is too old for the database, so it takes no jobs. Upgrade or stop it."
    unchecked = "NEW.attempts <> NEW.checked_attempts"
    trigger = (
        "CREATE TRIGGER refuse_unchecked_claims BEFORE UPDATE OF attempts ON jobs FOR EACH ROW"
    )
    if op.get_bind().dialect.name == "sqlite":
        op.execute(f"{trigger} WHEN {unchecked} BEGIN SELECT RAISE(ABORT, '{message}'); END")
        return
    op.execute(
        "CREATE OR REPLACE FUNCTION ibr_refuse_claim() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN RAISE EXCEPTION '{message}'; END $$"
    )
    op.execute(f"{trigger} WHEN ({unchecked}) EXECUTE FUNCTION ibr_refuse_claim()")
