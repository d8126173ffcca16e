"""Jobs get lanes and parts, and the fits' durations a table that deleting a job does not shrink."""

from itertools import pairwise

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

BOUNDS = (-1e300, 0.1, 0.5, 2, 10, 30, 120, 600, 3600, 1e300)


def upgrade() -> None:
    op.add_column("jobs", sa.Column("lane", sa.Text, nullable=False, server_default="long"))
    op.add_column("jobs", sa.Column("estimated_seconds", sa.Double))
    op.add_column("jobs", sa.Column("published_at", sa.Double))
    op.add_column("jobs", sa.Column("parent_id", sa.Text))
    op.create_index("ix_jobs_parent_id", "jobs", ["parent_id"])
    op.create_table(
        "fit_durations",
        sa.Column("bound", sa.Double, primary_key=True),
        sa.Column("fits", sa.BigInteger, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
    )
    for low, high in pairwise(BOUNDS):
        op.execute(
            f"INSERT INTO fit_durations SELECT {high}, count(*), "
            "coalesce(sum(finished_at - started_at), 0) FROM jobs "
            "WHERE kind = 'fit' AND status = 'succeeded' "
            f"AND finished_at - started_at > {low} AND finished_at - started_at <= {high}"
        )
