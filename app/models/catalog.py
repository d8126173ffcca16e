"""Models in memory, ready to predict. They never change; only what a reference means does."""

import itertools
import threading
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import sqlalchemy as sa

from app.db.database import Database
from app.db.schema import models
from app.db.workspace import Workspace
from app.models import store
from app.models.reading import ColumnReader, reader_of
from app.models.record import Encoding, Record
from engine.service_api import (
    Background,
    Effect,
    Explainer,
    Interaction,
    Predictor,
    effects,
    from_arrays,
    interactions,
)

OVERHEAD_BYTES = 50_000
# A workspace's name, and an id or a reference. Nothing is found in the cache without the first.
_Key: TypeAlias = tuple[str, str]


@dataclass(eq=False)
class Served:
    id: str
    name: str | None
    version: int | None
    record: Record
    predictor: Predictor
    size: int
    last_use: int = 0
    known_effects: list[Effect] | None = None
    known_interactions: list[Interaction] | None = None
    _computing: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def features(self) -> list[str]:
        return [encoding.name for encoding in self.record.encodings]

    @cached_property
    def inputs(self) -> list[str]:
        """What each row to predict carries: the features, and then any exposure that is none."""
        return list(dict.fromkeys([*self.features, *filter(None, [self.record.exposure])]))

    @cached_property
    def exposure_at(self) -> int | None:
        """Its place among the inputs."""
        return None if self.record.exposure is None else self.inputs.index(self.record.exposure)

    @property
    def forecasts(self) -> bool:
        validation = self.record.summary.validation
        return self.record.time in self.features and bool(validation and validation.by_horizon)

    @cached_property
    def readers(self) -> list[ColumnReader]:
        """One for each of the inputs."""
        spans = zip(self.predictor.low.tolist(), self.predictor.high.tolist(), strict=True)
        of_features = [
            reader_of(self.record, *each) for each in zip(self.record.encodings, spans, strict=True)
        ]
        others = [Encoding(name=name, type="number") for name in self.inputs[len(of_features) :]]
        return of_features + [reader_of(self.record, encoding) for encoding in others]

    @cached_property
    def takes_numbers_as_they_are(self) -> bool:
        record = self.record
        all_numbers = all(encoding.type == "number" for encoding in record.encodings)
        spellings = [reader.spelling for reader in self.readers]
        has_rules = any(each.missing_values or each.unit == "%" for each in spellings)
        return all_numbers and not (record.weights or has_rules)

    @cached_property
    def explainer(self) -> Explainer:
        return Explainer(Background(self.predictor))

    def effects(self) -> list[Effect]:
        with self._computing:
            self.known_effects = self.known_effects or effects(self.predictor)
        return self.known_effects

    def interactions(self) -> list[Interaction]:
        by_feature = self.effects()
        with self._computing:
            if self.known_interactions is None:
                self.known_interactions = interactions(self.predictor, by_feature)
        return self.known_interactions


def load(connection: sa.Connection, reference: str) -> Served:
    row = store.row_of(connection, reference)
    arrays = store.predictor_arrays(connection, row.id)
    predictor = from_arrays(arrays)
    size = OVERHEAD_BYTES + predictor.derived_bytes + sum(array.nbytes for array in arrays.values())
    return Served(row.id, row.name, row.version, store.record_of(row), predictor, size)


class Catalog:
    """The models of all workspaces, within one bound on their size."""

    def __init__(self, database: Database, most_bytes: int) -> None:
        self._database, self._most_bytes = database, most_bytes
        self._by_reference: dict[_Key, Served] = {}
        self._by_id: dict[_Key, Served] = {}
        self._generation = 0
        self._changing, self._loading = threading.Lock(), threading.Lock()
        self._clock = itertools.count(1)
        self.hits = self.misses = 0

    @property
    def size(self) -> int:
        return sum(served.size for served in list(self._by_id.values()))

    def cached(self, workspace: Workspace, reference: str) -> Served | None:
        """Takes no lock and makes no query, so the event loop may call it."""
        key = (workspace.caller.workspace, reference)
        served = self._by_reference.get(key) or self._by_id.get(key)
        if served is not None:
            self.hits += 1
            served.last_use = next(self._clock)
        return served

    def get(self, workspace: Workspace, reference: str) -> Served:
        if served := self.cached(workspace, reference):
            return served
        self.misses += 1
        owner = workspace.caller.workspace
        generation = self._generation
        with workspace.read() as connection:
            model_id = store.row_of(connection, reference, sa.select(models.c.id)).id
        with self._loading:  # a crowd that asks for one cold model loads it once
            served = self._by_id.get((owner, model_id))
            if served is None:
                with workspace.read() as connection:
                    served = load(connection, model_id)
            with self._changing:
                # After a change in the meantime, the answer is good for this request only.
                if generation == self._generation:
                    self._keep(owner, reference, served)
        return served

    def revalidate(self) -> None:
        """Finds anew what leads to each model, rather than forgetting it: an outage may follow."""
        with self._changing:
            self._generation += 1
            with self._database.read() as connection:
                found = store.references_to(connection, [model_id for _, model_id in self._by_id])
            self._by_id = {key: served for key, served in self._by_id.items() if served.id in found}
            self._by_reference = {
                (owner, reference): served
                for (owner, model_id), served in self._by_id.items()
                for reference in found[model_id]
            }

    def _keep(self, owner: str, reference: str, served: Served) -> None:
        served.last_use = next(self._clock)
        self._by_id[owner, served.id] = served
        if reference != served.id:
            self._by_reference[owner, reference] = served
        # The model in use stays even if it alone is over the bound.
        while len(self._by_id) > 1 and self.size > self._most_bytes:
            oldest = self._by_id.pop(min(self._by_id, key=lambda key: self._by_id[key].last_use))
            self._by_reference = {r: s for r, s in self._by_reference.items() if s is not oldest}
