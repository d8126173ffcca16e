"""How many bytes each workspace stores, and the limit on that."""

import zlib

import sqlalchemy as sa

from app.db.database import upsert
from app.db.schema import stored_bytes
from app.errors import StorageLimitError, quoted

# The first half of an advisory lock's key in PostgreSQL: "ibrs". The workspace gives the second.
_LOCK_CLASS = 0x69627273
_REMEDY = (
    "Delete datasets, models or scorings that you no longer need, or raise IBR_MAX_STORED_BYTES."
)


def add(connection: sa.Connection, owner_id: str, size: int) -> None:
    """Counts bytes that this transaction has stored."""
    counted = upsert(connection, stored_bytes).values(owner_id=owner_id, size=size)
    connection.execute(
        counted.on_conflict_do_update(
            index_elements=["owner_id"], set_={"size": stored_bytes.c.size + size}
        )
    )
    connection.execution_options(ibr_added_bytes=_added(connection) + size)


def forget(connection: sa.Connection, owner_id: str) -> None:
    connection.execute(stored_bytes.delete().where(stored_bytes.c.owner_id == owner_id))


def by_workspace(connection: sa.Connection) -> dict[str, int]:
    """The bytes of each workspace that this connection sees."""
    columns = stored_bytes.c
    totals = sa.select(columns.workspace, sa.func.sum(columns.size)).group_by(columns.workspace)
    return {workspace: int(total) for workspace, total in connection.execute(totals)}


def require_room(connection: sa.Connection, workspace: str, most_bytes: int) -> None:
    held = by_workspace(connection).get(workspace, 0)
    if held >= most_bytes:
        raise StorageLimitError(
            "storage_limit",
            f"The workspace {quoted(workspace)} is full. It holds {held:,} bytes, and its limit is "
            f"{most_bytes:,}. {_REMEDY}",
        )


def check_growth(connection: sa.Connection, workspace: str, most_bytes: int) -> None:
    """The last step of a transaction, so that the lock which it takes can be in no deadlock."""
    added = _added(connection)
    if not added:
        return
    if connection.dialect.name == "postgresql":
        # Writers take turns from here to their commit, so each counts those before it.
        own_lock = zlib.crc32(workspace.encode()) >> 1  # a signed integer of 32 bits
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK_CLASS, own_lock)))
    total = by_workspace(connection)[workspace]
    if total > most_bytes:
        raise StorageLimitError(
            "storage_limit",
            f"This needs {added:,} bytes. The workspace {quoted(workspace)} holds "
            f"{total - added:,}, and its limit is {most_bytes:,}. {_REMEDY}",
        )


def _added(connection: sa.Connection) -> int:
    return int(connection.get_execution_options().get("ibr_added_bytes", 0))
