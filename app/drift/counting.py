"""Counts live predictions. A request only notes its rows, and a thread bins and stores them."""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Self, TypeAlias

import numpy as np

from app.callers import Caller
from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.workspace import Workspace
from app.drift import store
from app.drift.profile import Batch, Profile
from app.drift.store import Counted
from app.errors import NotFoundError
from app.models.catalog import Served
from engine.service_api import Bools, Floats

# How long rows wait in memory. Binning costs about the same for one row as for a thousand.
BINNING_SECONDS = 0.5
# Half of the promised ten seconds, so that a slow round still keeps the promise.
STORING_SECONDS = 5
EXPIRY_SECONDS = 600
# Once so many cells wait (128 MB), further rows go uncounted. A request costs about as much
# memory as so many more cells.
MOST_WAITING_CELLS = 16_000_000
CELLS_FOR_A_REQUEST = 32
# Past this many, the thread does not wait for its next round.
HURRY_CELLS = 1_000_000
# Counts that the database did not take are offered again during their hour and the next.
RETRY_HOURS = 1
# A database that does not answer must not hold up a report for longer than this, nor a stop.
PATIENCE_SECONDS = 2
# So many models' counts are stored in one transaction, which keeps each one short.
MODELS_AT_ONCE = 200

# A request's workspace and model, and the fields of its `Batch` with the arrays as bytes. Keeping
# the arrays themselves, or making an object, would cost the request several microseconds.
_Noted: TypeAlias = tuple[str, Served, bytes, bytes | None, bytes, bytes | None, int]

log = logging.getLogger(__name__)


class LiveCounts:
    """Counts while it is entered, and stores once more on leaving."""

    def __init__(self, config: Config, database: Database) -> None:
        self.is_on = config.drift_counting
        self.uncounted_rows = 0
        self._database = database
        self._retention_hours = config.drift_retention_hours
        self._waiting: deque[_Noted] = deque()
        self._waiting_cells = 0  # since the last round. It has no lock, as a bound may be rough
        self._losing = threading.Lock()  # for `uncounted_rows`
        self._working = threading.Lock()  # for the next one
        # By workspace and hour, and then by the model's id.
        self._unstored: defaultdict[tuple[str, int], dict[str, Counted]] = defaultdict(dict)
        self._advanced = threading.Event()  # set whenever some counts get a step further
        self._woken = threading.Event()
        self._is_stopping = False
        self._thread = threading.Thread(target=self._keep_counting, daemon=True)

    def note(
        self,
        owner: str,
        served: Served,
        x: Floats,
        gaps: Bools | None,
        predictions: Floats,
        exposures: Floats | None,
        flagged: int,
    ) -> None:
        """Takes the fields of a `Batch`. It makes no query, so the event loop may call it."""
        if self._waiting_cells > HURRY_CELLS:
            self._woken.set()
        if self._waiting_cells >= MOST_WAITING_CELLS:
            self._lose(len(x))
            return
        self._waiting_cells += x.size + CELLS_FOR_A_REQUEST
        self._waiting.append(
            (
                owner,
                served,
                x.tobytes(),
                None if gaps is None else gaps.tobytes(),
                predictions.tobytes(),
                None if exposures is None else exposures.tobytes(),
                flagged,
            )
        )

    def flush(self) -> None:
        """Stores what this process has noted so far, unless the database holds that up."""
        if self._working.acquire(timeout=PATIENCE_SECONDS):
            try:
                self._bin()
                self._store()
            finally:
                self._working.release()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Waits for as long as the last counts keep moving, however many they are."""
        self._is_stopping = True
        self._woken.set()
        self._advanced.set()
        while self._advanced.is_set() and self._thread.is_alive():
            self._advanced.clear()
            self._thread.join(PATIENCE_SECONDS)

    def _keep_counting(self) -> None:
        next_storing = next_expiry = time.monotonic()
        while not self._is_stopping:
            self._woken.wait(BINNING_SECONDS)
            self._woken.clear()
            now = time.monotonic()
            self._attempt(self._bin)
            if now >= next_storing:
                next_storing = now + STORING_SECONDS
                self._attempt(self._store)
            if now >= next_expiry:
                next_expiry = now + EXPIRY_SECONDS
                self._attempt(self._expire)
        self._attempt(self._bin)
        self._attempt(self._store)

    def _attempt(self, step: Callable[[], None]) -> None:
        try:
            with self._working, suppress(*OUTAGES):
                step()
        except Exception:
            log.exception("cannot count the rows that were served")

    def _bin(self) -> None:
        """After this, nothing is left of the rows but their counts."""
        self._waiting_cells = 0
        by_model: defaultdict[Served, list[_Noted]] = defaultdict(list)
        for _ in range(len(self._waiting)):
            noted = self._waiting.popleft()
            by_model[noted[1]].append(noted)
        hour = store.hour_of(time.time())
        while by_model:
            served, requests = by_model.popitem()
            owner = requests[0][0]  # a model is in one workspace
            batch = _joined(requests, features=len(served.features))
            try:
                self._bin_for(owner, served, hour, batch)
            except Exception as error:  # one model's trouble must not cost the others' counts
                self._lose(len(batch.x))
                if not isinstance(error, OUTAGES):
                    log.exception("cannot count a model's rows", extra={"model_id": served.id})

    def _bin_for(self, owner: str, served: Served, hour: int, batch: Batch) -> None:
        if not len(batch.x) or (profile := self._profile(owner, served)) is None:
            return
        counted = Counted(rows=len(batch.x), flagged=batch.flagged, counts=profile.count(batch))
        unstored = self._unstored[owner, hour]
        unstored[served.id] = unstored[served.id] + counted if served.id in unstored else counted
        self._advanced.set()

    def _profile(self, owner: str, served: Served) -> Profile | None:
        """The stored one, whoever made it. None if the model has just been deleted."""
        workspace = self._workspace(owner)
        if (profile := store.find_profile(workspace, served)) is not None:
            return profile
        with suppress(NotFoundError):
            made = store.new_profile(workspace, served)
            with workspace.write() as connection:
                store.keep_profile(connection, served.id, made)
        return store.find_profile(workspace, served)

    def _store(self) -> None:
        oldest = store.hour_of(time.time()) - RETRY_HOURS
        for owner, hour in [key for key in self._unstored if key[1] < oldest]:
            self._lose(sum(each.rows for each in self._unstored.pop((owner, hour)).values()))
        with suppress(*OUTAGES):  # the next round tries again
            for (owner, hour), unstored in list(self._unstored.items()):
                while unstored:
                    self._store_some(owner, hour, unstored)
                del self._unstored[owner, hour]

    def _store_some(self, owner: str, hour: int, unstored: dict[str, Counted]) -> None:
        some = dict(islice(unstored.items(), MODELS_AT_ONCE))
        try:
            with self._workspace(owner).write() as connection:
                store.add_counts(connection, hour, some)
                # A commit that seems to fail may have gone through, so it is not tried again.
                for model_id in some:
                    del unstored[model_id]
        except OUTAGES:
            self._lose(sum(some[model_id].rows for model_id in some.keys() - unstored.keys()))
            raise
        self._advanced.set()

    def _expire(self) -> None:
        oldest = store.hour_of(time.time()) - self._retention_hours
        store.delete_counts_before(self._database, oldest)

    def _lose(self, rows: int) -> None:
        with self._losing:
            self.uncounted_rows += rows

    def _workspace(self, owner: str) -> Workspace:
        return Workspace(self._database, Caller(owner, "drift", "service"))


def _joined(requests: list[_Noted], *, features: int) -> Batch:
    """The requests to one model. Only a category needs its gaps marked, and then all have them."""
    _, _, x, gaps, predictions, exposures, flagged = zip(*requests, strict=True)
    return Batch(
        x=np.frombuffer(b"".join(x)).reshape(-1, features),
        gaps=None if None in gaps else np.frombuffer(b"".join(gaps), bool).reshape(-1, features),
        predictions=np.frombuffer(b"".join(predictions)),
        exposures=None if None in exposures else np.frombuffer(b"".join(exposures)),
        flagged=sum(flagged),
    )
