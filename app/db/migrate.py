"""Brings a database up to this release's schema."""

import logging
import stat
import time
from contextlib import suppress
from pathlib import Path

import sqlalchemy as sa

import migrations
from app.config import Config
from app.db.compatibility import revision_in, schema_fault
from app.db.database import Database
from app.db.outages import OUTAGES, is_lock_conflict, reason_for
from app.db.schema import REVISION, VERSION_TABLE, metadata
from app.errors import StartupError

STARTUP_PATIENCE_SECONDS = 20
MIGRATION_SECONDS = 3600
RETRY_SECONDS = 2
# While a migration waits for a table, so do the running replicas' queries. It gives way and tries
# again before they time out.
TABLE_LOCK_MILLISECONDS = 1000
SHARED_VERSION_TABLE = "alembic_version"  # Alembic's default, which another application may use
# This revision is committed before any later one. Migration 0010 says why.
KEYS_MOVED = "0006"
ADVISORY_LOCK = 0x696272  # "ibr"

log = logging.getLogger(__name__)


def _adopt(connection: sa.Connection) -> str | None:
    """The revision of a database from before we had a version table of our own, if this is one."""
    inspector = sa.inspect(connection)
    taken = [name for name in metadata.tables if inspector.has_table(name)]
    if not taken:
        return None
    revision = revision_in(connection, SHARED_VERSION_TABLE)
    if revision not in ("0001", "0002") or "model_names" not in taken:
        raise StartupError(
            f"The database already has tables named {', '.join(taken)}, which are not ours. Use "
            "another database, or give our user a schema of its own: CREATE SCHEMA ibr "
            "AUTHORIZATION USER_NAME; ALTER ROLE USER_NAME SET search_path = ibr;"
        )
    # Those releases look here, and refuse a revision that they do not know.
    shared = sa.table(SHARED_VERSION_TABLE, sa.column("version_num"))
    connection.execute(shared.update().values(version_num=f"see_{VERSION_TABLE}"))
    return revision


def open_database(config: Config, patience: float = 0) -> Database:
    """The migrated database. A server that is still starting gets `patience` seconds."""
    database, deadline = Database(config), time.monotonic() + patience
    if database.is_sqlite:
        _hide_from_others(Path(database.url.database or ""))
    while True:
        try:
            _migrate(database)
            return database
        except sa.exc.DBAPIError as error:
            starting = isinstance(error, OUTAGES) and not database.is_sqlite
            if not starting or time.monotonic() > deadline:
                database.close()
                raise unusable(database, error) from None
            log.warning("waiting for the database", extra={"reason": reason_for(error)})
            time.sleep(RETRY_SECONDS)


def _hide_from_others(file: Path) -> None:
    """A copy or a restored backup is open to all. A file that only a group shares stays so."""
    for suffix in ("", "-wal", "-shm"):
        with suppress(OSError):
            each = Path(f"{file.resolve()}{suffix}")
            if each.stat().st_mode & stat.S_IROTH:
                each.chmod(stat.S_IRUSR | stat.S_IWUSR)


def unusable(database: Database, error: sa.exc.DBAPIError) -> StartupError:
    place = database.url.set(query={}).render_as_string()
    return StartupError(
        f"Cannot use the database at {place}: {reason_for(error)}. Check IBR_DATABASE_URL, and "
        "that this user may write there."
    )


def _migrate(database: Database) -> None:
    deadline = time.monotonic() + MIGRATION_SECONDS
    while True:
        with database.read() as connection:
            if schema_fault(connection) is None:
                return
        try:
            with database.write(patience=MIGRATION_SECONDS) as connection:
                _take_turn(connection)
                _upgrade(connection)
        except OUTAGES as error:
            if not is_lock_conflict(error) or time.monotonic() > deadline:
                raise
            log.warning("the migration waits for a lock", extra={"reason": reason_for(error)})
            time.sleep(RETRY_SECONDS)


def _take_turn(connection: sa.Connection) -> None:
    """Replicas that start together take turns. SQLite's write transaction is itself the lock."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(ADVISORY_LOCK)))
        connection.exec_driver_sql(f"SET LOCAL lock_timeout = {TABLE_LOCK_MILLISECONDS}")


def _upgrade(connection: sa.Connection) -> None:
    from alembic import command
    from alembic.config import Config as AlembicConfig

    found = revision_in(connection)
    if found is not None and found >= REVISION:
        if fault := schema_fault(connection):
            raise StartupError(fault)
        return
    alembic = AlembicConfig()
    scripts = str(Path(migrations.__file__).parent)
    alembic.set_main_option("script_location", scripts.replace("%", "%%"))
    alembic.attributes.update(connection=connection, version_table=VERSION_TABLE)
    if found is None and (found := _adopt(connection)):
        command.stamp(alembic, found)
    alembic.attributes["may_be_in_use"] = found is not None and found <= KEYS_MOVED
    command.upgrade(alembic, KEYS_MOVED if found and found < KEYS_MOVED else "head")
