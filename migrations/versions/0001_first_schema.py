"""Datasets, jobs, models, their blobs, aliases and keys."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _create_listed(name: str, *columns: sa.schema.SchemaItem) -> None:
    op.create_table(
        name,
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        *columns,
        sa.UniqueConstraint("id", name=f"uq_{name}_id"),
        sqlite_autoincrement=True,
    )


def upgrade() -> None:
    _create_listed(
        "datasets",
        sa.Column("name", sa.Text, nullable=False, index=True),
        sa.Column("row_count", sa.BigInteger, nullable=False),
        sa.Column("part_rows", sa.Integer, nullable=False),
        sa.Column("description", sa.JSON, nullable=False),
    )
    _create_listed(
        "jobs",
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False, index=True),
        sa.Column("stage", sa.Text, nullable=False),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("lease_until", sa.Double),
        sa.Column("started_at", sa.Double),
        sa.Column("finished_at", sa.Double),
        sa.Column("dataset_id", sa.Text, nullable=False),
        sa.Column("model_id", sa.Text),
        sa.Column("idempotency_key", sa.Text),
        sa.Column("request_digest", sa.Text),
        sa.Column("plan", sa.JSON, nullable=False),
        sa.Column("error", sa.JSON),
        sa.Column("result", sa.JSON),
        sa.UniqueConstraint("idempotency_key", name="uq_jobs_idempotency_key"),
    )
    _create_listed(
        "models",
        sa.Column("name", sa.Text),
        sa.Column("version", sa.Integer),
        sa.Column("dataset_id", sa.Text),
        sa.Column("format_version", sa.Integer, nullable=False),
        sa.Column("record", sa.JSON, nullable=False),
        sa.Column("path", sa.JSON, nullable=False),
        sa.UniqueConstraint("name", "version", name="uq_models_name"),
    )
    _create_listed(
        "api_keys",
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("revoked_at", sa.Double),
    )
    op.create_table(
        "model_names",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("last_version", sa.Integer, nullable=False),
    )
    op.create_table(
        "aliases",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("alias", sa.Text, primary_key=True),
        sa.Column(
            "model_id",
            sa.Text,
            sa.ForeignKey("models.id", name="fk_aliases_model_id"),
            nullable=False,
            index=True,
        ),
    )
    op.create_table(
        "blobs",
        sa.Column("owner_id", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("chunk", sa.Integer, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":
        # Parquet and arrays of floats do not compress, and trying is slow.
        op.execute("ALTER TABLE blobs ALTER COLUMN data SET STORAGE EXTERNAL")
    counter = op.create_table("changes", sa.Column("count", sa.BigInteger, primary_key=True))
    op.bulk_insert(counter, [{"count": 0}])
