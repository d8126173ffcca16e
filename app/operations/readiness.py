"""Whether this replica should be sent requests."""

from app.db.compatibility import schema_fault
from app.db.database import Database
from app.errors import UnavailableError


class Readiness:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.is_draining = False

    def check(self) -> None:
        """Raises the reason why not."""
        if self.is_draining:
            raise shutting_down()
        with self._database.read() as connection:
            fault = schema_fault(connection)
        if fault is not None:
            raise UnavailableError("schema_mismatch", fault)


def shutting_down() -> UnavailableError:
    return UnavailableError("shutting_down", "This server is stopping. Send the request again.")
