"""Whether this replica should be sent requests."""

from collections.abc import Callable

from app.db.compatibility import schema_fault
from app.db.database import Database
from app.db.outages import OUTAGES, unavailable
from app.errors import UnavailableError
from app.models.catalog import Catalog


class Readiness:
    """It goes by its last look at the database, because a frozen one would outlast a probe."""

    def __init__(
        self, database: Database, catalog: Catalog, can_check_tokens: Callable[[], bool]
    ) -> None:
        self._database = database
        self._catalog = catalog
        self._can_check_tokens = can_check_tokens
        self._outage: Exception | None = None
        self._schema_fault: str | None = None
        self.is_draining = False

    def look(self) -> None:
        try:
            with self._database.read() as connection:
                self._schema_fault = schema_fault(connection)
            self._outage = None
        except OUTAGES as error:
            self._outage = error

    def require_usable_schema(self) -> None:
        """A later release may have migrated the database, and we would misread what it stores."""
        if self._schema_fault is not None:
            raise UnavailableError("schema_mismatch", self._schema_fault)

    def check(self) -> None:
        """Raises the reason why not."""
        if self.is_draining:
            raise shutting_down()
        self.require_usable_schema()
        # An outage hits all replicas at once, and each can still predict from its cache.
        if self._outage is not None and not self._catalog.size:
            raise unavailable(self._outage)
        if not self._can_check_tokens():
            raise UnavailableError(
                "provider_unavailable",
                "This replica has not had the provider's signing keys yet. Its log has the reason.",
            )


def shutting_down() -> UnavailableError:
    return UnavailableError("shutting_down", "This server is stopping. Send the request again.")
