"""The database's failures that are nobody's bad input, and what each asks of the operator."""

import sqlalchemy as sa

from app.errors import UnavailableError

# What the driver raises when the database is down, busy, full or read-only.
OUTAGES = (
    sa.exc.OperationalError,
    sa.exc.InterfaceError,
    sa.exc.InternalError,
    sa.exc.TimeoutError,
)
# SQLite reports a quota or a limit on file size as a failed write. 53100 is PostgreSQL's disk_full.
_FULL = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE", "53100")
_READ_ONLY = ("SQLITE_READONLY", "25006")  # read_only_sql_transaction
_LOCK_CONFLICT = ("55P03", "40P01")  # lock_not_available, deadlock_detected


def unavailable(error: Exception) -> UnavailableError:
    """An outage as our error."""
    if _driver_code(error) in _FULL:
        return UnavailableError(
            "disk_full",
            "The database's disk is full. Deleting needs room too, so the volume must grow, or "
            "lose other files. Then try again.",
        )
    if is_read_only(error):
        return UnavailableError(
            "database_unavailable",
            "The database is read-only, as a standby is. Try again once it takes writes.",
        )
    return UnavailableError(
        "database_unavailable", "The database is unreachable or busy. Try again shortly."
    )


def is_read_only(error: BaseException) -> bool:
    return _driver_code(error).startswith(_READ_ONLY)


def is_lock_conflict(error: BaseException) -> bool:
    return _driver_code(error) in _LOCK_CONFLICT


def reason_for(error: BaseException) -> str:
    """The first line of the driver's own message, which holds no statement or parameter."""
    lines = str(getattr(error, "orig", error)).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def _driver_code(error: BaseException) -> str:
    cause = getattr(error, "orig", error)
    return getattr(cause, "sqlstate", None) or getattr(cause, "sqlite_errorname", None) or ""
