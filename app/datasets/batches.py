"""Which stored rows each appended dataset consists of, and when they can be deleted.

A batch is one file's rows. It has the id of the dataset that it came with, and that id owns its
blobs even after the dataset is deleted. Each batch names the one before it, so a dataset is its own
batch and all those before. Two appends to one dataset make a tree, whose root is `first_id`.
A dataset that was never part of an append has no row here.
"""

from collections import Counter
from typing import Any

import sqlalchemy as sa

from app.datasets.record import Dataset
from app.db import blobs
from app.db.database import upsert
from app.db.schema import dataset_batches, datasets
from app.errors import NotFoundError
from app.tables.table import ColumnSummary

_columns = dataset_batches.c


def link(connection: sa.Connection, chain: list[Dataset]) -> None:
    """Records the last of these batches. The caller has locked the dataset that it extends."""
    first, previous, new = chain[0], chain[-2], chain[-1]
    if previous is first:
        root = _values(first, previous_id=None, first_id=first.id)
        connection.execute(
            upsert(connection, dataset_batches).values(root).on_conflict_do_nothing()
        )
    connection.execute(
        dataset_batches.insert().values(_values(new, previous_id=previous.id, first_id=first.id))
    )


def _values(batch: Dataset, *, previous_id: str | None, first_id: str) -> dict[str, Any]:
    # A long chain is loaded for each job, and reading cells needs no summary or warning.
    bare = [column.model_copy(update={"summary": ColumnSummary()}) for column in batch.columns]
    brief = batch.model_copy(update={"columns": bare, "warnings": []})
    return {
        "id": batch.id,
        "previous_id": previous_id,
        "first_id": first_id,
        "description": brief.as_stored(without={"overrides"}),
    }


def load(connection: sa.Connection, dataset_id: str) -> list[Dataset]:
    """The batches of an appended dataset, oldest first."""
    in_tree = _columns.first_id == _first_id(connection, dataset_id)
    tree = {row.id: row for row in connection.execute(sa.select(dataset_batches).where(in_tree))}
    if dataset_id not in tree:
        raise NotFoundError("deleted", f"{dataset_id} has just been deleted.")
    chain = [tree[dataset_id]]
    while chain[-1].previous_id is not None:
        chain.append(tree[chain[-1].previous_id])
    return [Dataset.from_stored(row.description) for row in reversed(chain)]


def follower(connection: sa.Connection, dataset_id: str) -> str | None:
    """A batch that was appended to this dataset, if some dataset still has one."""
    in_tree = _columns.first_id == _first_id(connection, dataset_id)
    found: str | None = connection.scalar(
        sa.select(_columns.id).where(in_tree, _columns.previous_id == dataset_id).limit(1)
    )
    return found


def in_same_tree(connection: sa.Connection, dataset_id: str) -> list[str]:
    """This id, and those of the datasets that share its first rows. Any may have been deleted."""
    in_tree = _columns.first_id == _first_id(connection, dataset_id)
    return list(connection.scalars(sa.select(_columns.id).where(in_tree))) or [dataset_id]


def release(connection: sa.Connection, dataset_id: str) -> None:
    """Deletes the rows that only this dataset needed. The caller has just deleted its own row."""
    first_id = _first_id(connection, dataset_id)
    if first_id is None:
        blobs.delete(connection, dataset_id)
        return
    # Deletions in one tree take turns. Otherwise each might leave a batch for the other's sake.
    connection.execute(sa.select(_columns.id).where(_columns.id == first_id).with_for_update())
    for batch_id in _unneeded(connection, dataset_id, first_id=first_id):
        blobs.delete(connection, batch_id)
        connection.execute(dataset_batches.delete().where(_columns.id == batch_id))


def _first_id(connection: sa.Connection, batch_id: str) -> str | None:
    first_id: str | None = connection.scalar(
        sa.select(_columns.first_id).where(_columns.id == batch_id)
    )
    return first_id


def _unneeded(connection: sa.Connection, dataset_id: str, *, first_id: str) -> list[str]:
    """From this batch backwards, those that no dataset ends with and no other batch follows."""
    in_tree = _columns.first_id == first_id
    links = connection.execute(sa.select(_columns.id, _columns.previous_id).where(in_tree))
    previous = {row.id: row.previous_id for row in links}
    followers = Counter(previous.values())
    alive = set(
        connection.scalars(sa.select(datasets.c.id).where(datasets.c.id == _columns.id, in_tree))
    )
    unneeded = []
    batch_id: str | None = dataset_id
    while batch_id is not None and batch_id not in alive and not followers[batch_id]:
        unneeded.append(batch_id)
        batch_id = previous[batch_id]
        followers[batch_id] -= 1
    return unneeded
