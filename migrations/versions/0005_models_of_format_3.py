"""Models may be of format 3, with a link, an exposure or a target of two levels.

No table changes. An older release would serve a rate as if it were an amount, so this revision
names itself as the oldest that can use the database.
"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    """Formats 1 and 2 are read as they stand."""
    compatibility = sa.table(
        "ibr_schema_compatibility", sa.column("revision"), sa.column("oldest_revision")
    )
    op.bulk_insert(compatibility, [{"revision": revision, "oldest_revision": revision}])
