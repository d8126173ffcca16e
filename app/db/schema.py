"""The tables as the migrations leave them. A test fails when the two drift apart.

A table with the column `workspace` holds users' objects, and `app.db.confinement` shows each
caller only its own rows of it.
"""

import sqlalchemy as sa

REVISION = "0010"
VERSION_TABLE = "ibr_schema_version"

metadata = sa.MetaData(
    naming_convention={
        "ix": "ix_%(column_0_label)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
    }
)


def _workspace(*, primary_key: bool = False) -> sa.Column[str]:
    return sa.Column("workspace", sa.Text, nullable=False, primary_key=primary_key)


def _index(table: str, column: str) -> sa.Index:
    """Without `workspace` in it, SQLite may prefer to go through all of a workspace's rows."""
    return sa.Index(f"ix_{table}_{column}", column, "workspace")


def _model_id(owner: str, *, primary_key: bool = False) -> sa.Column[str]:
    """The row goes with its owner, even when a release that does not know its table deletes that.

    It also goes if a migration on SQLite copies the owner's table, so that must set it aside first.
    """
    key = sa.ForeignKey(owner, ondelete="CASCADE")
    return sa.Column("model_id", sa.Text, key, nullable=False, primary_key=primary_key)


def _listed(name: str, *columns: sa.schema.SchemaItem) -> sa.Table:
    """A table whose rows have an opaque id, and `seq` for their order. Times are epoch seconds."""
    return sa.Table(
        name,
        metadata,
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("created_at", sa.Double, nullable=False),
        _workspace(),
        *columns,
        sa.Index(f"ix_{name}_workspace", "workspace", "seq"),
    )


datasets = _listed(
    "datasets",
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("row_count", sa.BigInteger, nullable=False),
    sa.Column("part_rows", sa.Integer, nullable=False),
    sa.Column("record", sa.JSON, nullable=False),
    # Of the request that appended its last rows, if that had a key.
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_digest", sa.Text),
    _index("datasets", "name"),
    sa.Index("ix_datasets_idempotency_key", "idempotency_key", "workspace", unique=True),
)

# The files of which appended datasets consist. See `app.datasets.batches`.
dataset_batches = sa.Table(
    "dataset_batches",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),  # of the dataset that it came with
    _workspace(),
    sa.Column("previous_id", sa.Text),
    sa.Column("first_id", sa.Text, nullable=False),
    sa.Column("description", sa.JSON, nullable=False),
    _index("dataset_batches", "first_id"),
)

jobs = _listed(
    "jobs",
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("stage", sa.Text, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    # Every claim raises `attempts`, which is thus the lease's token. `failures` leaves out
    # the attempts that were handed back in good order.
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("lease_ends_at", sa.Double),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    sa.Column("dataset_id", sa.Text, nullable=False),
    sa.Column("model_id", sa.Text),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_digest", sa.Text),
    sa.Column("plan", sa.JSON, nullable=False),
    sa.Column("error", sa.JSON),
    sa.Column("result", sa.JSON),
    sa.Column("lane", sa.Text, nullable=False, server_default="long"),
    sa.Column("estimated_seconds", sa.Double),
    sa.Column("published_at", sa.Double),  # to the broker, since it was last queued
    # A large job is split into parts, which are rows here too until the last has ended.
    sa.Column("parent_id", sa.Text),
    # That of the release which wrote the plan. A worker of an older one leaves the job alone.
    sa.Column("revision", sa.Text, nullable=False, server_default="0003"),
    # Who asked for it. Its work is done, and recorded, on their behalf.
    sa.Column("actor", sa.Text, nullable=False, server_default="unknown"),
    sa.Column("actor_type", sa.Text, nullable=False, server_default="unknown"),
    sa.UniqueConstraint("idempotency_key", "workspace"),
    _index("jobs", "status"),
    _index("jobs", "parent_id"),
)

# When each workspace last had a job started in each lane. See `app.jobs.turns`.
workspace_turns = sa.Table(
    "workspace_turns",
    metadata,
    _workspace(primary_key=True),
    sa.Column("lane", sa.Text, primary_key=True),
    sa.Column("taken_at", sa.Double, nullable=False),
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
    sa.Column("format", sa.Integer, nullable=False),
    sa.Column("record", sa.JSON, nullable=False),
    sa.Column("path", sa.JSON, nullable=False),
    sa.Column("created_by", sa.Text),
    sa.UniqueConstraint("name", "workspace", "version"),
)

workspace_keys = _listed(
    "workspace_keys",
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("digest", sa.Text, nullable=False),
    sa.Column("revoked_at", sa.Double),
    sa.Column("expires_at", sa.Double),
    sa.Column("last_used_at", sa.Double),
)

# Outlives the objects that it is about.
audit_records = _listed(
    "audit_records",
    sa.Column("actor", sa.Text, nullable=False),
    sa.Column("actor_type", sa.Text, nullable=False),
    sa.Column("action", sa.Text, nullable=False),
    sa.Column("object", sa.Text, nullable=False),
    sa.Column("details", sa.JSON, nullable=False),
    _index("audit_records", "object"),
    _index("audit_records", "actor_type"),
)

# Outlives the models, so that a version number is never used twice.
model_names = sa.Table(
    "model_names",
    metadata,
    _workspace(primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("last_version", sa.Integer, nullable=False),
)

aliases = sa.Table(
    "aliases",
    metadata,
    _workspace(primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("alias", sa.Text, primary_key=True),
    sa.Column("model_id", sa.Text, sa.ForeignKey("models.id"), nullable=False, index=True),
)

# What a model's training rows look like, and how many rows it has ever served live.
drift_profiles = sa.Table(
    "drift_profiles",
    metadata,
    _model_id("models.id", primary_key=True),
    _workspace(),
    sa.Column("row_count", sa.BigInteger, nullable=False),
    sa.Column("flagged_count", sa.BigInteger, nullable=False),
    sa.Column("profile", sa.Text, nullable=False),  # an `app.drift.profile.Profile`, as JSON
)

# The rows that a model served in one hour, by the bins of its profile.
drift_counts = sa.Table(
    "drift_counts",
    metadata,
    _model_id("drift_profiles.model_id", primary_key=True),
    sa.Column("hour", sa.Integer, primary_key=True),  # since 1970
    _workspace(),
    sa.Column("row_count", sa.BigInteger, nullable=False),
    sa.Column("flagged_count", sa.BigInteger, nullable=False),
    sa.Column("counts", sa.LargeBinary, nullable=False),  # little-endian 64-bit integers
    _index("drift_counts", "hour"),
)

# Each has the id of its scoring, and outlives that job.
model_evaluations = _listed(
    "model_evaluations",
    _model_id("models.id"),
    sa.Column("findings", sa.JSON, nullable=False),
    _index("model_evaluations", "model_id"),
)

blobs = sa.Table(
    "blobs",
    metadata,
    sa.Column("owner_id", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("chunk", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
    _workspace(),
)

# The size of each owner's blobs, so that a workspace's total is quick to find.
stored_bytes = sa.Table(
    "stored_bytes",
    metadata,
    sa.Column("owner_id", sa.Text, primary_key=True),
    _workspace(),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Index("ix_stored_bytes_workspace", "workspace"),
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
