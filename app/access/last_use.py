"""When each key was last used. A request only notes it in memory, and a thread stores it."""

import logging
import math
import threading
import time
from contextlib import suppress
from typing import Self

import sqlalchemy as sa

from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import workspace_keys

# How soon the first use of a key is stored.
ROUND_SECONDS = 0.5
# A key that is in constant use costs one write in this time.
REWRITE_SECONDS = 10
# A database that does not take the last write within this must not hold up a stop.
LAST_WRITE_SECONDS = 1

log = logging.getLogger(__name__)


class LastUse:
    """Stores the uses while it is entered, and once more on leaving."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._noted: dict[str, float] = {}  # by the key's id, as is the next
        self._stored: dict[str, float] = {}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_storing, daemon=True)

    def note(self, key_id: str, moment: float) -> None:
        self._noted[key_id] = moment

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join(LAST_WRITE_SECONDS)

    def _keep_storing(self) -> None:
        while not self._stopped.wait(ROUND_SECONDS):
            self._store(unless_stored_after=time.time() - REWRITE_SECONDS)
        self._store(unless_stored_after=math.inf)

    def _store(self, *, unless_stored_after: float) -> None:
        due = {
            key_id: moment
            for key_id, moment in self._noted.copy().items()
            if self._stored.get(key_id, 0) < min(moment, unless_stored_after)
        }
        if not due:
            return
        try:
            with suppress(*OUTAGES):  # the next round tries again
                self._write(due)
                self._stored |= due
        except Exception:
            log.exception("cannot store when keys were last used")

    def _write(self, moments: dict[str, float]) -> None:
        keys = workspace_keys.c
        is_later = sa.func.coalesce(keys.last_used_at, 0) < sa.bindparam("moment")
        update = workspace_keys.update().where(keys.id == sa.bindparam("key_id"), is_later)
        # Every replica takes the rows in one order, so that they cannot deadlock.
        uses = [{"key_id": key_id, "moment": moment} for key_id, moment in sorted(moments.items())]
        with self._database.write() as connection:
            connection.execute(update.values(last_used_at=sa.bindparam("moment")), uses)
