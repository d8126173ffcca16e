"""A replica with no keys can ask quickly whether any known caller has used the service."""

from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_index("ix_audit_records_actor_type", "audit_records", ["actor_type", "workspace"])
    op.execute(f"INSERT INTO ibr_schema_compatibility VALUES ('{revision}', '0007')")
