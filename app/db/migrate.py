"""Brings a database up to this release's schema."""

import logging
import time
from pathlib import Path

import sqlalchemy as sa

import migrations
from app.config import Config
from app.db.database import OUTAGES, Database
from app.db.schema import REVISION, VERSION_TABLE, metadata
from app.errors import StartupError

STARTUP_PATIENCE_SECONDS = 20
MIGRATION_SECONDS = 3600
SHARED_VERSION_TABLE = "alembic_version"  # Alembic's default, which another application may use
ADVISORY_LOCK = 0x696272  # "ibr"

log = logging.getLogger(__name__)


def current_revision(connection: sa.Connection) -> str | None:
    return _revision_in(connection, VERSION_TABLE)


def _revision_in(connection: sa.Connection, table: str) -> str | None:
    if not sa.inspect(connection).has_table(table):
        return None
    revision: str | None = connection.scalar(sa.select(sa.table(table, sa.column("version_num"))))
    return revision


def _adopt(connection: sa.Connection) -> str | None:
    """The revision of a database from before we had a version table of our own, if this is one."""
    inspector = sa.inspect(connection)
    taken = [name for name in metadata.tables if inspector.has_table(name)]
    if not taken:
        return None
    revision = _revision_in(connection, SHARED_VERSION_TABLE)
    if revision not in ("0001", "0002") or "model_names" not in taken:
        raise StartupError(
            f"The database already has tables named {', '.join(taken)}, which are not ours. Use "
            "another database, or a schema of its own: ?options=-csearch_path=NAME in the URL."
        )
    # Those releases look here, and refuse a revision that they do not know.
    shared = sa.table(SHARED_VERSION_TABLE, sa.column("version_num"))
    connection.execute(shared.update().values(version_num=f"see_{VERSION_TABLE}"))
    return revision


def open_database(config: Config, patience: float = 0) -> Database:
    """The migrated database. A server that is still starting gets `patience` seconds."""
    database, deadline = Database(config), time.monotonic() + patience
    while True:
        try:
            _migrate(database)
            return database
        except sa.exc.DBAPIError as error:
            starting = isinstance(error, OUTAGES) and not database.is_sqlite
            if not starting or time.monotonic() > deadline:
                database.close()
                raise unusable(database, error) from None
            log.warning("waiting for the database", extra={"reason": _reason(error)})
            time.sleep(2)


def unusable(database: Database, error: sa.exc.DBAPIError) -> StartupError:
    place = database.url.set(query={}).render_as_string()
    return StartupError(
        f"Cannot use the database at {place}: {_reason(error)}. Check IBR_DATABASE_URL, and that "
        "this user may write there."
    )


def _reason(error: sa.exc.DBAPIError) -> str:
    return str(error.orig).strip().splitlines()[0]


def _migrate(database: Database) -> None:
    with database.read() as connection:
        if current_revision(connection) == REVISION:
            return
    from alembic import command
    from alembic.config import Config as AlembicConfig
    from alembic.script import ScriptDirectory

    alembic = AlembicConfig()
    alembic.set_main_option(
        "script_location", str(Path(migrations.__file__).parent).replace("%", "%%")
    )
    known = {script.revision for script in ScriptDirectory.from_config(alembic).walk_revisions()}
    # Replicas that start together take turns: SQLite's write transaction is itself the lock.
    with database.write(patience=MIGRATION_SECONDS) as connection:
        if not database.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(ADVISORY_LOCK)))
        found = current_revision(connection)
        if found is not None and found not in known:
            raise StartupError(
                f"The database has schema {found}, which is newer than this release's "
                f"({REVISION}). Upgrade ibr-service, or restore a backup from before the upgrade."
            )
        alembic.attributes.update(connection=connection, version_table=VERSION_TABLE)
        if found is None and (adopted := _adopt(connection)):
            command.stamp(alembic, adopted)
        command.upgrade(alembic, "head")
