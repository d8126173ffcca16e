"""A dataset may consist of batches of rows, which it shares with other datasets.

An older release would misread such a dataset, and delete rows that another still needs. So this
revision names itself as the oldest that can use the database.
"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    """Existing datasets stay as they are. Each gets a batch when rows are first appended to it."""
    op.create_table(
        "dataset_batches",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("workspace", sa.Text, nullable=False),
        sa.Column("previous_id", sa.Text),
        sa.Column("first_id", sa.Text, nullable=False),
        sa.Column("description", sa.JSON, nullable=False),
    )
    op.create_index("ix_dataset_batches_first_id", "dataset_batches", ["first_id", "workspace"])
    op.add_column("datasets", sa.Column("idempotency_key", sa.Text))
    op.add_column("datasets", sa.Column("request_digest", sa.Text))
    op.create_index(
        "ix_datasets_idempotency_key", "datasets", ["idempotency_key", "workspace"], unique=True
    )
    op.execute(f"INSERT INTO ibr_schema_compatibility VALUES ('{revision}', '{revision}')")
