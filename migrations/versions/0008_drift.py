"""Models get a profile of their training rows, counts of the rows served, and past evaluations.

It only adds tables, and their rows go with their model by themselves. So the release before it
can go on using the database.
"""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    """A stored model gets its profile when it is first used."""
    op.create_table(
        "drift_profiles",
        _model_id("drift_profiles", "models.id", primary_key=True),
        sa.Column("workspace", sa.Text, nullable=False),
        sa.Column("row_count", sa.BigInteger, nullable=False),
        sa.Column("flagged_count", sa.BigInteger, nullable=False),
        sa.Column("profile", sa.Text, nullable=False),
    )
    op.create_table(
        "drift_counts",
        _model_id("drift_counts", "drift_profiles.model_id", primary_key=True),
        sa.Column("hour", sa.Integer, primary_key=True),
        sa.Column("workspace", sa.Text, nullable=False),
        sa.Column("row_count", sa.BigInteger, nullable=False),
        sa.Column("flagged_count", sa.BigInteger, nullable=False),
        sa.Column("counts", sa.LargeBinary, nullable=False),
    )
    op.create_index("ix_drift_counts_hour", "drift_counts", ["hour", "workspace"])
    op.create_table(
        "model_evaluations",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("workspace", sa.Text, nullable=False),
        _model_id("model_evaluations", "models.id"),
        sa.Column("findings", sa.JSON, nullable=False),
        sa.UniqueConstraint("id", name="uq_model_evaluations_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_model_evaluations_workspace", "model_evaluations", ["workspace", "seq"])
    op.create_index("ix_model_evaluations_model_id", "model_evaluations", ["model_id", "workspace"])
    op.execute(
        f"INSERT INTO ibr_schema_compatibility SELECT '{revision}', oldest_revision "
        f"FROM ibr_schema_compatibility WHERE revision = '{down_revision}'"
    )


def _model_id(table: str, owner: str, *, primary_key: bool = False) -> sa.Column[str]:
    key = sa.ForeignKey(owner, name=f"fk_{table}_model_id", ondelete="CASCADE")
    return sa.Column("model_id", sa.Text, key, nullable=False, primary_key=primary_key)
