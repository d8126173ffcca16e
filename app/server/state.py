"""What one API process holds, and the thread that keeps its caches current."""

import logging
import threading

import sqlalchemy as sa

from app.access.keys import Keyring, load_keyring
from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import changes
from app.isolation.readers import Readers
from app.jobs.waiting import JobSignals
from app.models.catalog import Catalog
from app.operations.metrics import Metrics
from app.operations.readiness import Readiness
from app.web.services import Services

REFRESH_SECONDS = 0.25

log = logging.getLogger(__name__)


class ServerState:
    def __init__(self, config: Config, database: Database) -> None:
        self.database = database
        self.catalog = Catalog(database, config.model_cache_bytes)
        self.metrics = Metrics(database, self.catalog)
        self.signals = JobSignals()
        self.readers = Readers(config)
        self.readiness = Readiness(database)
        self.keyring = Keyring({}, enforced=True)
        parts = {
            Catalog: self.catalog,
            Metrics: self.metrics,
            JobSignals: self.signals,
            Readers: self.readers,
            Readiness: self.readiness,
        }
        self.services = Services(config, database, self.refresh, parts)
        self._changes_seen: int | None = None
        self._refreshing = threading.Lock()
        self.refresh()

    def refresh(self) -> None:
        """Catch up with changes to models, aliases and keys, wherever they were made."""
        with self.database.read() as connection:
            if connection.scalar(sa.select(changes)) == self._changes_seen:
                return
            with self._refreshing:
                count = connection.scalar(sa.select(changes))
                self.keyring = load_keyring(connection)
                self.catalog.revalidate(connection)
                self._changes_seen = count

    def keep_fresh(self, stopped: threading.Event) -> None:
        """While the database is away, the caches stay as they are and go on serving."""
        failing = False
        while not stopped.wait(REFRESH_SECONDS):
            try:
                self.refresh()
                failing = False
            except Exception as error:
                if not failing:
                    log.warning(
                        "cannot refresh the caches", exc_info=not isinstance(error, OUTAGES)
                    )
                failing = True
