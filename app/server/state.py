"""What one API process holds, and the thread that keeps its caches current."""

import logging
import threading
from collections.abc import Callable
from functools import lru_cache

import sqlalchemy as sa

from app.access.guard import Guard
from app.access.keys import has_known_callers, load_keyring
from app.access.last_use import LastUse
from app.callers import Caller
from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import changes
from app.db.workspace import Workspace
from app.drift.counting import LiveCounts
from app.isolation.readers import Readers
from app.jobs.waiting import JobSignals
from app.models.catalog import Catalog
from app.operations.metrics import Metrics
from app.operations.readiness import Readiness
from app.web.services import Services

REFRESH_SECONDS = 0.25
# Each caller's `Services` are kept, since making them anew would slow a prediction.
KEPT_CALLERS = 4096

log = logging.getLogger(__name__)


class ServerState:
    def __init__(self, config: Config, database: Database) -> None:
        self.config = config
        self.database = database
        self.catalog = Catalog(database, config.model_cache_bytes)
        self.live_counts = LiveCounts(config, database)
        self.metrics = Metrics(config, database, self.catalog, self.live_counts)
        self.signals = JobSignals()
        self.readers = Readers(config)
        self.last_use = LastUse(database)
        self.guard = Guard(config, self.last_use, self.refresh)
        self.readiness = Readiness(database, self.catalog, self.guard.can_check_tokens)
        self.job_listeners: list[Callable[[str], object]] = []
        self._parts = {
            Catalog: self.catalog,
            LiveCounts: self.live_counts,
            Metrics: self.metrics,
            JobSignals: self.signals,
            Readers: self.readers,
            Readiness: self.readiness,
        }
        self.services_for = lru_cache(KEPT_CALLERS)(self._services_for)
        self._changes_seen: int | None = None
        self._refreshing = threading.Lock()
        self.refresh()

    def _services_for(self, caller: Caller) -> Services:
        return Services(
            config=self.config,
            workspace=Workspace(self.database, caller),
            refresh=self.refresh,
            parts=self._parts,
            job_listeners=self.job_listeners,
        )

    def refresh(self) -> None:
        """Catch up with changes to models, aliases and keys, wherever they were made."""
        with self.database.read() as connection:
            # Another replica may take tokens, and their first upload announces no change.
            if not self.guard.is_closed and has_known_callers(connection):
                self.guard.has_known_callers = True
            if connection.scalar(sa.select(changes)) == self._changes_seen:
                return
        # Those who wait here hold no connection, which the one at work might need.
        with self._refreshing:
            with self.database.read() as connection:
                count = connection.scalar(sa.select(changes))
                if count == self._changes_seen:
                    return
                self.guard.keyring = load_keyring(connection)
            self.catalog.revalidate()
            self._changes_seen = count

    def keep_fresh(self, stopped: threading.Event) -> None:
        """While the database is away, the caches stay as they are and go on serving."""
        failing = False
        while not stopped.wait(REFRESH_SECONDS):
            try:
                self.readiness.look()
                self.refresh()
                failing = False
            except Exception as error:
                if not failing:
                    log.warning(
                        "cannot refresh the caches", exc_info=not isinstance(error, OUTAGES)
                    )
                failing = True
