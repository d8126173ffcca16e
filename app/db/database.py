"""Connections and transactions, with SQLite's and PostgreSQL's differences kept here."""

import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from app.config import Config
from app.db.schema import changes
from app.errors import StartupError

# What the driver raises when the database is down, busy or full: none of it is the caller's fault.
OUTAGES = (
    sa.exc.OperationalError,
    sa.exc.InterfaceError,
    sa.exc.InternalError,
    sa.exc.TimeoutError,
)
SQLITE_BUSY_SECONDS = 60


class Now(FunctionElement[float]):
    """The database's clock in epoch seconds, so that leases do not depend on the hosts'."""

    type = sa.Double()
    inherit_cache = True


@compiles(Now, "postgresql")
def _postgresql_now(element: Now, compiler: Any, **options: Any) -> str:
    return "CAST(extract(epoch FROM clock_timestamp()) AS double precision)"


@compiles(Now, "sqlite")
def _sqlite_now(element: Now, compiler: Any, **options: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(10)}"


def upsert(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def announce_change(connection: sa.Connection) -> None:
    """Tell every replica to look again. Call it last: it holds one shared row until commit."""
    connection.execute(changes.update().values(count=changes.c["count"] + 1))


class Database:
    def __init__(self, config: Config) -> None:
        self.url = _checked_url(config.database_url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        try:
            self.engine = sa.create_engine(
                self.url,
                connect_args=_connect_arguments(self.url),
                hide_parameters=True,
                pool_pre_ping=not self.is_sqlite,
                pool_size=5,
                max_overflow=45 if self.is_sqlite else 10,
            )
        except ImportError:
            raise StartupError(
                "PostgreSQL needs the extra 'cluster' (pip install '.[cluster]'), and a URL that "
                "starts with postgresql:// or postgresql+psycopg://."
            ) from None
        # SQLite has one writer. Queueing here is fairer and quicker than its polling.
        self._writers: AbstractContextManager[Any] = (
            threading.Lock() if self.is_sqlite else nullcontext()
        )
        self._idle_limit_ms = int(1000 * config.lease_seconds)
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", _prepare_sqlite)

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        with self._writers, self.engine.begin() as connection:
            # A process that is frozen in mid-transaction must not hold its locks for ever.
            connection.exec_driver_sql(
                "BEGIN IMMEDIATE"
                if self.is_sqlite
                else f"SET LOCAL idle_in_transaction_session_timeout = {self._idle_limit_ms}"
            )
            yield connection

    def reachable(self) -> bool:
        with suppress(*OUTAGES), self.read() as connection:
            connection.execute(sa.select(1))
            return True
        return False

    def release_space(self) -> None:
        """After a deletion. PostgreSQL's autovacuum does this by itself."""
        if self.is_sqlite:
            with suppress(*OUTAGES), self._writers, self.read() as connection:
                connection.exec_driver_sql("PRAGMA busy_timeout = 250")
                try:
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
                finally:
                    connection.exec_driver_sql(
                        f"PRAGMA busy_timeout = {1000 * SQLITE_BUSY_SECONDS}"
                    )

    def close(self) -> None:
        self.engine.dispose()


def _checked_url(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unreadable")
    if url.drivername in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    on_disk = url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:")
    if on_disk or url.get_backend_name() == "postgresql":
        return url
    raise StartupError(
        "IBR_DATABASE_URL must name a SQLite file (sqlite:///ibr.db) or a PostgreSQL database "
        "(postgresql://user:password@host/name)."
    )


def _connect_arguments(url: sa.URL) -> dict[str, Any]:
    if url.get_backend_name() == "sqlite":
        return {"timeout": SQLITE_BUSY_SECONDS, "isolation_level": None}
    # Without these, a server that vanishes leaves requests hanging for many minutes.
    timeouts = {"connect_timeout": 5, "keepalives_idle": 10, "tcp_user_timeout": 15_000}
    return {name: value for name, value in timeouts.items() if name not in url.query}


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA secure_delete = FAST")
    connection.execute(f"PRAGMA journal_size_limit = {2**24}")
    deadline = time.monotonic() + SQLITE_BUSY_SECONDS
    while connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
        try:
            connection.execute("PRAGMA page_size = 16384")
            connection.execute("PRAGMA auto_vacuum = FULL")  # only a new file can take this
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            # Changing the mode does not wait for another process that is doing the same.
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
