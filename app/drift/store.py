"""Profiles, and the counts of live predictions by hour, in the database."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sqlalchemy as sa

from app.db.database import Database, upsert
from app.db.schema import drift_counts, drift_profiles, models
from app.db.workspace import Workspace
from app.drift.profile import Profile
from app.drift.profiling import make_profile
from app.drift.training import read_training
from app.models.catalog import Served
from engine.service_api import Ints

SECONDS_AN_HOUR = 3600
# What a report covers unless it is asked for more or less.
DEFAULT_HOURS = 24
_STORED_COUNT = np.dtype("<i8")

# Stored profiles never change. Each is kept for as long as its model is in memory.
_in_memory: WeakKeyDictionary[Served, Profile] = WeakKeyDictionary()


@dataclass(frozen=True)
class Counted:
    """Some of the rows that a model has served."""

    rows: int
    flagged: int
    counts: Ints  # by the bins of its profile

    def __add__(self, other: "Counted") -> "Counted":
        return Counted(
            rows=self.rows + other.rows,
            flagged=self.flagged + other.flagged,
            counts=self.counts + other.counts,
        )

    def as_row(self) -> dict[str, Any]:
        counts = self.counts.astype(_STORED_COUNT).tobytes()
        return {"row_count": self.rows, "flagged_count": self.flagged, "counts": counts}

    @classmethod
    def of(cls, row: sa.Row[Any]) -> "Counted":
        counts = np.frombuffer(row.counts, _STORED_COUNT)
        return cls(rows=row.row_count, flagged=row.flagged_count, counts=counts)


def hour_of(seconds: float) -> int:
    """Whole hours since 1970."""
    return int(seconds // SECONDS_AN_HOUR)


def stored_profile(connection: sa.Connection, model_id: str) -> Profile | None:
    query = sa.select(drift_profiles.c.profile).where(drift_profiles.c.model_id == model_id)
    text = connection.scalar(query)
    return None if text is None else Profile.model_validate_json(text)


def find_profile(workspace: Workspace, served: Served) -> Profile | None:
    """None until the model's first scoring or counted prediction."""
    if (profile := _in_memory.get(served)) is None:
        with workspace.read() as connection:
            profile = stored_profile(connection, served.id)
        if profile is not None:
            _in_memory[served] = profile
    return profile


def new_profile(workspace: Workspace, served: Served) -> Profile:
    """It reads the training rows, so keep it off the event loop."""
    return make_profile(served, read_training(workspace, served))


def keep_profile(connection: sa.Connection, model_id: str, profile: Profile) -> None:
    """Unless another process was first, or the model is gone."""
    held = sa.select(models.c.id).where(models.c.id == model_id).with_for_update(read=True)
    if connection.scalar(held) is not None:
        values = {"model_id": model_id, "row_count": 0, "flagged_count": 0}
        insertion = upsert(connection, drift_profiles).values(
            **values, profile=profile.model_dump_json()
        )
        connection.execute(insertion.on_conflict_do_nothing(index_elements=["model_id"]))


def add_counts(connection: sa.Connection, hour: int, by_model: Mapping[str, Counted]) -> None:
    """In four statements, however many the models are. Nothing is added for one that is gone."""
    totals = drift_profiles.c
    # The profiles' rows stay locked until commit, so replicas take turns with a model's counts.
    # All lock them in one order, and so cannot deadlock.
    held = sa.select(totals.model_id).where(totals.model_id.in_(by_model)).order_by(totals.model_id)
    new = {model_id: by_model[model_id] for model_id in connection.scalars(held.with_for_update())}
    if not new:
        return
    raised = drift_profiles.update().where(totals.model_id == sa.bindparam("id"))
    connection.execute(
        raised.values(
            row_count=totals.row_count + sa.bindparam("rows"),
            flagged_count=totals.flagged_count + sa.bindparam("flagged"),
        ),
        [
            {"id": model_id, "rows": each.rows, "flagged": each.flagged}
            for model_id, each in new.items()
        ],
    )
    earlier = drift_counts.delete().where(
        drift_counts.c.model_id.in_(new), drift_counts.c.hour == hour
    )
    for row in connection.execute(earlier.returning(drift_counts)):
        new[row.model_id] += Counted.of(row)
    connection.execute(
        drift_counts.insert().values(hour=hour),
        [{"model_id": model_id} | each.as_row() for model_id, each in new.items()],
    )


def counts_since(
    connection: sa.Connection, model_ids: Iterable[str], hour: int
) -> dict[str, Counted]:
    """For each of these models that has served rows in that hour or later."""
    query = sa.select(drift_counts).where(
        drift_counts.c.model_id.in_(model_ids), drift_counts.c.hour >= hour
    )
    found: dict[str, Counted] = {}
    for row in connection.execute(query):
        so_far = found.get(row.model_id)
        found[row.model_id] = Counted.of(row) if so_far is None else so_far + Counted.of(row)
    return found


def delete_counts_before(database: Database, hour: int) -> None:
    """In all workspaces. It writes only if there is something to delete."""
    is_old = drift_counts.c.hour < hour
    with database.read() as connection:
        if connection.scalar(sa.select(drift_counts.c.hour).where(is_old).limit(1)) is None:
            return
    with database.write() as connection:
        connection.execute(drift_counts.delete().where(is_old))
