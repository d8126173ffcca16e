"""The database as one caller sees it. Routes and jobs are given this, and never the whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.callers import Caller
from app.db import storage
from app.db.confinement import confined
from app.db.database import Database


@dataclass(frozen=True)
class Workspace:
    """On its connections, other workspaces' rows do not exist."""

    _database: Database
    caller: Caller

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self._database.read() as connection:
            yield self._confine(connection)

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """One transaction. It is undone if what it stores takes the workspace past its limit."""
        with self._database.write() as connection:
            yield self._confine(connection)
            if (most_bytes := self._database.most_stored_bytes) is not None:
                storage.check_growth(connection, self.caller.workspace, most_bytes)

    def require_room(self) -> None:
        """Refuses, before the work begins, what a full workspace could not store."""
        if (most_bytes := self._database.most_stored_bytes) is not None:
            with self.read() as connection:
                storage.require_room(connection, self.caller.workspace, most_bytes)

    def release_space(self) -> None:
        """After a deletion."""
        self._database.release_space()

    def _confine(self, connection: sa.Connection) -> sa.Connection:
        """For this use of it alone: the pool lends the next caller a new `Connection`."""

        def rewrite(_: Any, statement: Any, many: Any, parameters: Any, options: Any) -> Any:
            return confined(statement, self.caller.workspace), many, parameters

        sa.event.listen(connection, "before_execute", rewrite, retval=True)
        return connection.execution_options(ibr_caller=self.caller)


def caller_of(connection: sa.Connection) -> Caller:
    """Whose `Workspace` this connection came from."""
    caller: Caller = connection.get_execution_options()["ibr_caller"]
    return caller
