"""The tables as the migrations leave them. A test fails when the two drift apart."""

import sqlalchemy as sa

REVISION = "0005"
VERSION_TABLE = "ibr_schema_version"

metadata = sa.MetaData(
    naming_convention={
        "ix": "ix_%(column_0_label)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
    }
)


def _listed(name: str, *columns: sa.schema.SchemaItem) -> sa.Table:
    """A table whose rows have an opaque id, and `seq` for their order. Times are epoch seconds."""
    return sa.Table(
        name,
        metadata,
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("created_at", sa.Double, nullable=False),
        *columns,
    )


datasets = _listed(
    "datasets",
    sa.Column("name", sa.Text, nullable=False, index=True),
    sa.Column("row_count", sa.BigInteger, nullable=False),
    sa.Column("part_rows", sa.Integer, nullable=False),
    sa.Column("description", sa.JSON, nullable=False),
)

jobs = _listed(
    "jobs",
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False, index=True),
    sa.Column("stage", sa.Text, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    # Every claim raises `attempts`, which is thus the lease's token. `failures` leaves out
    # the attempts that were handed back in good order.
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("lease_until", sa.Double),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    sa.Column("dataset_id", sa.Text, nullable=False),
    sa.Column("model_id", sa.Text),
    sa.Column("idempotency_key", sa.Text, unique=True),
    sa.Column("request_digest", sa.Text),
    sa.Column("plan", sa.JSON, nullable=False),
    sa.Column("error", sa.JSON),
    sa.Column("result", sa.JSON),
    sa.Column("lane", sa.Text, nullable=False, server_default="long"),
    sa.Column("estimated_seconds", sa.Double),
    sa.Column("published_at", sa.Double),  # to the broker, since it was last queued
    # A large job is split into parts, which are rows here too until the last has ended.
    sa.Column("parent_id", sa.Text, index=True),
    # That of the release which wrote the plan. A worker of an older one leaves the job alone.
    sa.Column("revision", sa.Text, nullable=False, server_default="0003"),
    # A claim must keep this equal to `attempts`, or a trigger refuses it. That stops the
    # workers from before revision 0004, which know nothing of `revision`.
    sa.Column("checked_attempts", sa.Integer, nullable=False, server_default="0"),
)

# Of the fits that succeeded, by the upper bound of their run time. Outlives the jobs.
fit_durations = sa.Table(
    "fit_durations",
    metadata,
    sa.Column("bound", sa.Double, primary_key=True),
    sa.Column("fits", sa.BigInteger, nullable=False),
    sa.Column("seconds", sa.Double, nullable=False),
)

models = _listed(
    "models",
    sa.Column("name", sa.Text),
    sa.Column("version", sa.Integer),
    sa.Column("dataset_id", sa.Text),
    sa.Column("format_version", sa.Integer, nullable=False),
    sa.Column("record", sa.JSON, nullable=False),
    sa.Column("path", sa.JSON, nullable=False),
    sa.UniqueConstraint("name", "version"),
)

api_keys = _listed(
    "api_keys",
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("digest", sa.Text, nullable=False),
    sa.Column("revoked_at", sa.Double),
)

# Outlives the models, so that a version number is never used twice.
model_names = sa.Table(
    "model_names",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("last_version", sa.Integer, nullable=False),
)

aliases = sa.Table(
    "aliases",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("alias", sa.Text, primary_key=True),
    sa.Column("model_id", sa.Text, sa.ForeignKey("models.id"), nullable=False, index=True),
)

blobs = sa.Table(
    "blobs",
    metadata,
    sa.Column("owner_id", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("chunk", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)

# One row, counting the changes that replicas must notice: models, aliases and keys.
changes = sa.Table("changes", metadata, sa.Column("count", sa.BigInteger, primary_key=True))

# For each revision, the oldest one whose code can use it. See `app.db.compatibility`.
schema_compatibility = sa.Table(
    "ibr_schema_compatibility",
    metadata,
    sa.Column("revision", sa.Text, primary_key=True),
    sa.Column("oldest_revision", sa.Text, nullable=False),
)
