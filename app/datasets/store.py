"""Datasets in the database: a row that describes each, and its cells in parts."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import sqlalchemy as sa

from app.audit import trail
from app.config import Config
from app.datasets import batches
from app.datasets.holders import Holders, holders_of, is_scoring_of
from app.datasets.parts import as_parts, kept_file, stored_source
from app.datasets.record import Dataset
from app.db import blobs
from app.db.database import Now, new_id, upsert
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import datasets, jobs
from app.db.workspace import Workspace
from app.errors import ConflictError, InvalidError, NotFoundError, quoted
from app.jobs.queue import Idempotency, refuse_while_needed, remove
from app.naming import is_id
from app.tables.reader import read_table
from app.tables.table import ReadOptions, Table

Parts: TypeAlias = Iterator[tuple[str, bytes]]


def _dataset(row: sa.Row[Any]) -> Dataset:
    own = {"id": row.id, "name": row.name, "created_at": moment(row.created_at)}
    return Dataset.from_stored(
        row.record | own | {"rows": row.row_count, "part_rows": row.part_rows}
    )


def create(
    config: Config, workspace: Workspace, path: Path, options: ReadOptions, name: str
) -> Dataset:
    with read_table(path, options, config) as table:
        return insert(workspace, table, options, name, file=path)


def insert(
    workspace: Workspace, table: Table, options: ReadOptions, name: str, *, file: Path | None
) -> Dataset:
    dataset, parts = prepared(table, name)
    dataset.overrides = options
    if file is not None:
        dataset.file_parts, of_file = kept_file(dataset, table, file)
        parts = chain(parts, of_file)
    with workspace.write() as connection:
        row = connection.execute(
            datasets.insert().values(_values(dataset)).returning(datasets)
        ).one()
        blobs.put(connection, row.id, parts)
        trail.record(connection, "dataset.create", row.id, name=name, rows=row.row_count)
    return _dataset(row)


def prepared(table: Table, name: str) -> tuple[Dataset, Parts]:
    """The table as a dataset that is not stored yet, and the parts to store for it."""
    source = stored_source(table)
    part_rows, parts = as_parts(table, source)
    dataset = Dataset(
        id=new_id("ds"),
        name=name,
        created_at=datetime.now(UTC),  # the database's clock replaces this
        rows=table.frame.height,
        columns=table.columns,
        format=table.format,
        warnings=table.warnings,
        questions=table.questions,
        part_rows=part_rows,
        source=source,
    )
    return dataset, parts


def _values(dataset: Dataset) -> dict[str, Any]:
    return {
        "id": dataset.id,
        "name": dataset.name,
        "created_at": Now(),
        "row_count": dataset.rows,
        "part_rows": dataset.part_rows,
        "record": dataset.as_stored(without={"id", "name", "created_at", "rows", "part_rows"}),
    }


def insert_appended(
    workspace: Workspace,
    joined: Dataset,
    parts: Parts,
    *,
    old: Dataset,
    reference: str,
    may_branch: bool,
    idempotency: Idempotency,
) -> Dataset | None:
    """Stores `joined`, whose last batch is new and has these parts.

    None means that another request was first: it took the key, or `reference` now means its result.
    """
    with workspace.write() as connection:
        # A deletion of the old dataset, and any other append to it, waits for this lock.
        _row(connection, old.id, lock=True)
        if _row(connection, reference).id != old.id:
            return None
        insert = upsert(connection, datasets).values(
            **_values(joined),
            idempotency_key=idempotency.key,
            request_digest=idempotency.request_digest,
        )
        row = connection.execute(insert.on_conflict_do_nothing().returning(datasets)).first()
        if row is None:
            return None
        if not may_branch and (later := batches.follower(connection, old.id)):
            raise ConflictError(
                "dataset_superseded",
                f"Rows were already appended to this dataset, as {later}, and the result would "
                "lack them. Append to the newest dataset or, to go without them, set 'branch' to "
                "true.",
            )
        batches.link(connection, joined.batches)
        blobs.put(connection, row.id, parts)
        trail.record(
            connection,
            "dataset.create",
            row.id,
            name=row.name,
            rows=row.row_count,
            appended_to=old.id,
            new_rows=row.row_count - old.rows,
        )
    return _dataset(row)


def find_repeat(workspace: Workspace, idempotency: Idempotency) -> Dataset | None:
    """The dataset that an earlier append with this key made."""
    if idempotency.key is None:
        return None
    with workspace.read() as connection:
        query = sa.select(datasets).where(datasets.c.idempotency_key == idempotency.key)
        row = connection.execute(query).first()
    if row is not None and row.request_digest != idempotency.request_digest:
        raise InvalidError(
            "idempotency_key_reused",
            f"This Idempotency-Key belongs to the dataset {row.id}, whose request was different. "
            "Use a new key for each new request.",
        )
    return None if row is None else _dataset(row)


def describe(workspace: Workspace, reference: str) -> Dataset:
    """Enough to show a dataset. To read its cells, use `find`."""
    with workspace.read() as connection:
        return _dataset(_row(connection, reference))


def find(workspace: Workspace, reference: str) -> Dataset:
    with workspace.read() as connection:
        dataset = _dataset(_row(connection, reference))
        if dataset.joining:
            dataset.batches = batches.load(connection, dataset.id)
    return dataset


def _row(connection: sa.Connection, reference: str, *, lock: bool = False) -> sa.Row[Any]:
    named = (datasets.c.id if is_id(reference) else datasets.c.name) == reference
    query = sa.select(datasets).where(named).order_by(datasets.c.seq.desc()).limit(1)
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise NotFoundError(
            "dataset_not_found",
            f"There is no dataset {quoted(reference)}. Upload it, or see GET /datasets.",
        )
    return row


def page(workspace: Workspace, paging: Paging) -> Page[Dataset]:
    with workspace.read() as connection:
        rows, cursor = newest_first(connection, sa.select(datasets), datasets, paging)
    return Page(items=list(map(_dataset, rows)), next=cursor)


def holders(workspace: Workspace, reference: str) -> Holders:
    """An id serves after its dataset was deleted, for as long as anything holds its rows."""
    with workspace.read() as connection:
        if is_id(reference) and (found := holders_of(connection, reference)).ids:
            return found
        return holders_of(connection, _row(connection, reference).id)


def delete(workspace: Workspace, reference: str, *, with_scorings: bool) -> Holders:
    """Gives what still holds its rows."""
    with workspace.write() as connection:
        row = _row(connection, reference, lock=True)
        refuse_while_needed(connection, jobs.c.dataset_id, row.id)
        if with_scorings:
            own_scorings = sa.select(jobs.c.id).where(is_scoring_of([row.id]))
            for job_id in connection.scalars(own_scorings).all():
                remove(connection, job_id)
        remaining = holders_of(connection, row.id)  # before its batch may go
        connection.execute(datasets.delete().where(datasets.c.id == row.id))
        batches.release(connection, row.id)
        trail.record(connection, "dataset.delete", row.id, name=row.name)
    workspace.release_space()
    return remaining
