"""Connections and transactions, with SQLite's and PostgreSQL's differences kept here."""

import math
import os
import secrets
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from app.config import Config
from app.db.outages import OUTAGES, is_read_only
from app.db.schema import changes
from app.errors import StartupError

SQLITE_BUSY_SECONDS = 60
WRITE_PATIENCE = 6  # times that of a read
PROBE_WAIT_SECONDS = 0.25
# With less free space than this, hardly any write to SQLite's log succeeds.
LEAST_FREE_BYTES = 2**20
# SQLite's log is copied into the database once it has this size, as SQLite itself would do.
LOG_BYTES = 2**24
PAGE_BYTES = 2**14
# A reader keeps the log from being cut off. A deletion tries again for so long.
READER_WAIT_SECONDS = 0.25


class Now(FunctionElement[float]):
    """The database's clock in epoch seconds, so that leases do not depend on the hosts'."""

    type = sa.Double()
    inherit_cache = True


@compiles(Now)  # also when SQLAlchemy only examines a statement, with no database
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
    def __init__(self, config: Config, *, checkpoints_at_commit: bool = True) -> None:
        """Without `checkpoints_at_commit`, the caller runs `checkpoint` when nobody is waiting."""
        self.url = _checked_url(config.database_url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.most_stored_bytes = config.max_stored_bytes  # in each workspace
        self._timeout = config.database_timeout_seconds
        self._checkpoints_at_commit = checkpoints_at_commit
        try:
            self.engine = sa.create_engine(
                self.url,
                connect_args=_connect_arguments(self.url, self._timeout),
                hide_parameters=True,
                pool_pre_ping=not self.is_sqlite,
                pool_size=5,
                max_overflow=45 if self.is_sqlite else 10,
                pool_timeout=SQLITE_BUSY_SECONDS if self.is_sqlite else self._timeout,
            )
        except ImportError:
            raise StartupError(
                "PostgreSQL needs the extra 'cluster' (pip install '.[cluster]'), and a URL that "
                "starts with postgresql:// or postgresql+psycopg://."
            ) from None
        # SQLite has one writer. Queueing here is fairer and quicker than its polling.
        self._writer = threading.Lock()
        self._idle_limit_ms = int(1000 * config.lease_seconds)
        self._silent, self._probe = False, threading.Lock()
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", _prepare_sqlite)
        elif self.url.get_driver_name() == "psycopg":
            sa.event.listen(self.engine, "do_connect", self._connect_to_postgresql)
            sa.event.listen(self.engine, "handle_error", _leave_read_only_server)

    def _connect_to_postgresql(self, _: Any, __: Any, arguments: Any, options: Any) -> Any:
        from app.db.postgresql import ImpatientConnection

        # A pooler in transaction mode may hand a prepared statement's name to another session.
        connection = ImpatientConnection.connect(*arguments, **options, prepare_threshold=None)
        connection.silence_seconds = self._timeout
        return connection

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self._connect() as connection:
            yield connection

    @contextmanager
    def write(self, patience: float | None = None) -> Iterator[sa.Connection]:
        """A write may wait for a lock or for the disk, so PostgreSQL may be silent for longer."""
        if self.is_sqlite:
            with self._sqlite_write_lock() as connection:
                yield connection
            if self._checkpoints_at_commit:
                self.checkpoint()
            return
        with self._connect() as connection:
            driver: Any = connection.connection.driver_connection
            try:
                with connection.begin():
                    # A process that is frozen in mid-transaction must not hold its locks for ever.
                    connection.exec_driver_sql(
                        f"SET LOCAL idle_in_transaction_session_timeout = {self._idle_limit_ms}"
                    )
                    self._wait_for(driver, patience or WRITE_PATIENCE * self._timeout)
                    yield connection
            finally:
                self._wait_for(driver, self._timeout)

    @contextmanager
    def _sqlite_write_lock(self) -> Iterator[sa.Connection]:
        with _within(self._writer, SQLITE_BUSY_SECONDS), self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @staticmethod
    def _wait_for(driver: Any, seconds: float) -> None:
        with suppress(AttributeError):  # another driver than psycopg
            driver.silence_seconds = seconds

    def _connect(self) -> sa.Connection:
        """While the server is silent, one caller finds out when that ends. The rest fail soon."""
        with _within(self._probe, PROBE_WAIT_SECONDS) if self._silent else nullcontext():
            started = time.monotonic()
            try:
                connection = self.engine.connect()
            except OUTAGES:
                self._silent = time.monotonic() - started >= self._timeout
                raise
            self._silent = False
            return connection

    def reachable(self) -> bool:
        with suppress(*OUTAGES), self.read() as connection:
            connection.execute(sa.select(1))
            return True
        return False

    def writable(self) -> bool:
        """Whether a write would be taken now. It changes nothing, and waits for no other writer."""
        if self.is_sqlite:
            file = Path(self.url.database or "")
            has_room = shutil.disk_usage(file.parent).free >= LEAST_FREE_BYTES
            return has_room and os.access(file, os.W_OK)
        with suppress(sa.exc.DBAPIError, *OUTAGES), self.read() as connection:
            connection.execute(changes.update().where(sa.false()).values(count=0))
            return True
        return False

    def check_timeouts(self) -> None:
        """Refuses to start on a psycopg through which a frozen server would hang us."""
        if not self.is_sqlite and self.url.get_driver_name() == "psycopg":
            from app.db.postgresql import check_psycopg

            with suppress(*OUTAGES), self.read() as connection:
                check_psycopg(connection)

    def checkpoint(self, *, least_bytes: int = LOG_BYTES) -> None:
        """Copies SQLite's log into the database, if it is that large. The next write cuts it off.

        Before SQLite 3.51.3, a checkpoint beside a write can lose commits (the "WAL-reset bug").
        No kind of checkpoint rules that out by itself, so another connection holds the write lock.
        """
        if self._log_bytes() >= least_bytes:
            with suppress(*OUTAGES), self._sqlite_write_lock(), self.read() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)")

    def release_space(self) -> None:
        """After a deletion or a failed write. PostgreSQL's autovacuum does this by itself."""
        deadline = time.monotonic() + READER_WAIT_SECONDS
        while self._log_bytes() >= 2 * PAGE_BYTES and time.monotonic() < deadline:
            self.checkpoint(least_bytes=1)
            with suppress(*OUTAGES), self._sqlite_write_lock() as connection:
                connection.exec_driver_sql("PRAGMA user_version = 0")  # a write of one page

    def _log_bytes(self) -> int:
        with suppress(OSError):
            if self.is_sqlite:
                return Path(f"{Path(self.url.database or '').resolve()}-wal").stat().st_size
        return 0

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def _within(lock: threading.Lock, seconds: float) -> Iterator[None]:
    if not lock.acquire(timeout=seconds):
        raise sa.exc.TimeoutError("the database is not answering")
    try:
        yield
    finally:
        lock.release()


def _leave_read_only_server(context: sa.engine.ExceptionContext) -> None:
    """After a failover, the pool's connections lead to the standby. New ones find the primary."""
    if is_read_only(context.original_exception):
        context.is_disconnect = True


def _checked_url(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unreadable")
    if "@" in (url.host or ""):
        raise StartupError(
            "IBR_DATABASE_URL has an @ in its password. Write it as %40, or use PGPASSWORD."
        )
    if url.drivername in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    on_disk = url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:")
    if on_disk or url.get_backend_name() == "postgresql":
        return url
    raise StartupError(
        "IBR_DATABASE_URL must name a SQLite file (sqlite:///ibr.db) or a PostgreSQL database "
        "(postgresql://user:password@host/name)."
    )


def _connect_arguments(url: sa.URL, timeout: float) -> dict[str, Any]:
    if url.get_backend_name() == "sqlite":
        return {"timeout": SQLITE_BUSY_SECONDS, "isolation_level": None}
    # Without these, a server that vanishes leaves requests hanging for many minutes.
    timeouts = {
        "connect_timeout": math.ceil(timeout),
        "keepalives_idle": 10,
        "tcp_user_timeout": 15_000,
    }
    return {name: value for name, value in timeouts.items() if name not in url.query}


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.execute("PRAGMA wal_autocheckpoint = 0")  # see `Database.checkpoint`
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA secure_delete = FAST")
    connection.execute("PRAGMA journal_size_limit = 0")  # so the file's size is the log's
    deadline = time.monotonic() + SQLITE_BUSY_SECONDS
    while connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
        try:
            connection.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            connection.execute("PRAGMA auto_vacuum = FULL")  # only a new file can take this
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            # Changing the mode does not wait for another process that is doing the same.
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
