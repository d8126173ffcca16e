"""Everything belongs to a workspace, keys can expire, and changes are recorded.

An older release would show everything to everyone, so this revision names itself as the oldest
that can use the database. It also takes the keys away from an older replica that still runs.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

DEFAULT_WORKSPACE = "default"
# SQLite changes a constraint by copying the table, and would not carry this over by itself.
KEEP_AUTOINCREMENT = {"sqlite_autoincrement": True}


def upgrade() -> None:
    # SQLite cannot copy the models while the aliases refer to them.
    aliases = _take_rows("aliases")
    _move_objects()
    _create_aliases(aliases)
    _create_model_names(_take_rows("model_names"))
    _move_keys()
    _count_stored_bytes()
    _create_listed(
        "audit_records",
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("actor_type", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("object", sa.Text, nullable=False),
        sa.Column("details", sa.JSON, nullable=False),
    )
    op.create_index("ix_audit_records_object", "audit_records", ["object", "workspace"])
    op.create_table(
        "workspace_turns",
        sa.Column("workspace", sa.Text, primary_key=True),
        sa.Column("lane", sa.Text, primary_key=True),
        sa.Column("taken_at", sa.Double, nullable=False),
    )
    op.execute(f"INSERT INTO ibr_schema_compatibility VALUES ('{revision}', '{revision}')")


def _take_rows(table: str) -> list[dict[str, object]]:
    """Drops a small table whose primary key changes, and gives its rows with their workspace."""
    rows = op.get_bind().execute(sa.text(f"SELECT * FROM {table}")).mappings().all()
    op.drop_table(table)
    return [{**row, "workspace": DEFAULT_WORKSPACE} for row in rows]


def _move_objects() -> None:
    for table in ("datasets", "jobs", "models", "blobs"):
        # With a default, neither database writes the rows again.
        op.add_column(
            table, sa.Column("workspace", sa.Text, nullable=False, server_default=DEFAULT_WORKSPACE)
        )
    for column in ("actor", "actor_type"):
        op.add_column("jobs", sa.Column(column, sa.Text, nullable=False, server_default="unknown"))
    op.add_column("models", sa.Column("created_by", sa.Text))

    triggers = _sqlite_triggers_on_jobs()
    _widen_constraint("jobs", "uq_jobs_idempotency_key", ["idempotency_key", "workspace"])
    _widen_constraint("models", "uq_models_name", ["name", "workspace", "version"])
    for trigger in triggers:
        op.execute(trigger)
    for table in ("datasets", "jobs", "models"):
        op.create_index(f"ix_{table}_workspace", table, ["workspace", "seq"])
    for table, column in (("datasets", "name"), ("jobs", "status"), ("jobs", "parent_id")):
        op.drop_index(f"ix_{table}_{column}", table)
        op.create_index(f"ix_{table}_{column}", table, [column, "workspace"])


def _sqlite_triggers_on_jobs() -> list[str]:
    """Their definitions. They go with the table when SQLite copies it."""
    connection = op.get_bind()
    if connection.dialect.name != "sqlite":
        return []
    query = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'jobs'"
    return list(connection.scalars(sa.text(query)))


def _widen_constraint(table: str, name: str, columns: list[str]) -> None:
    with op.batch_alter_table(table, table_kwargs=KEEP_AUTOINCREMENT) as batch:
        batch.drop_constraint(name, type_="unique")
        batch.create_unique_constraint(name, columns)


def _create_aliases(rows: list[dict[str, object]]) -> None:
    table = op.create_table(
        "aliases",
        sa.Column("workspace", sa.Text, primary_key=True),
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
    op.bulk_insert(table, rows)


def _create_model_names(rows: list[dict[str, object]]) -> None:
    table = op.create_table(
        "model_names",
        sa.Column("workspace", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("last_version", sa.Integer, nullable=False),
    )
    op.bulk_insert(table, rows)


def _move_keys() -> None:
    """An older replica checks the schema only at its start, but it follows changes to the keys.

    It is left with one revoked key, which closes it to everyone.
    """
    _create_listed(
        "workspace_keys",
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("revoked_at", sa.Double),
        sa.Column("expires_at", sa.Double),
        sa.Column("last_used_at", sa.Double),
    )
    columns = "id, created_at, name, role, digest, revoked_at"
    op.execute(
        f"INSERT INTO workspace_keys (workspace, {columns}) "
        f"SELECT '{DEFAULT_WORKSPACE}', {columns} FROM api_keys ORDER BY seq"
    )
    op.execute("DELETE FROM api_keys")
    op.execute(
        f"INSERT INTO api_keys ({columns}) "
        "VALUES ('key_moved', 0, 'see workspace_keys', 'predict', '', 1)"
    )
    op.execute("UPDATE changes SET count = count + 1")


def _count_stored_bytes() -> None:
    op.create_table(
        "stored_bytes",
        sa.Column("owner_id", sa.Text, primary_key=True),
        sa.Column("workspace", sa.Text, nullable=False, index=True),
        sa.Column("size", sa.BigInteger, nullable=False),
    )
    op.execute(
        f"INSERT INTO stored_bytes SELECT owner_id, '{DEFAULT_WORKSPACE}', sum(length(data)) "
        "FROM blobs GROUP BY owner_id"
    )


def _create_listed(name: str, *columns: sa.schema.SchemaItem) -> None:
    op.create_table(
        name,
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("workspace", sa.Text, nullable=False),
        *columns,
        sa.UniqueConstraint("id", name=f"uq_{name}_id"),
        sqlite_autoincrement=True,
    )
    op.create_index(f"ix_{name}_workspace", name, ["workspace", "seq"])
