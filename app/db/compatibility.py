"""Which releases can use a database.

A release is known here by its schema revision. Revisions are numbers of four digits, so they
compare as text. Each migration records the oldest revision whose code can still use what it
leaves. An additive migration thus keeps the release before it serving.
"""

import sqlalchemy as sa

from app.db.schema import REVISION, VERSION_TABLE, schema_compatibility


def revision_in(connection: sa.Connection, table: str = VERSION_TABLE) -> str | None:
    if not sa.inspect(connection).has_table(table):
        return None
    revision: str | None = connection.scalar(sa.select(sa.table(table, sa.column("version_num"))))
    return revision


def schema_fault(connection: sa.Connection) -> str | None:
    """Why this release cannot use the database as it is, with the remedy. None if it can."""
    found = revision_in(connection)
    if found == REVISION:
        return None
    if found is None or found < REVISION:
        return f"The database has schema {found}, and we need {REVISION}. Run `ibr migrate`."
    recorded = schema_compatibility.c
    oldest = connection.scalar(
        sa.select(recorded.oldest_revision).where(recorded.revision == found)
    )
    if oldest is not None and oldest <= REVISION:
        return None
    return (
        f"The database has schema {found}, which is newer than this release ({REVISION}) can use. "
        "Upgrade ibr-service, or restore a backup from before the upgrade."
    )
