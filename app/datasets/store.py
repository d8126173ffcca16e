"""Datasets in the database: a row that describes each, and its cells in parts."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa

from app.audit import trail
from app.config import Config
from app.datasets.parts import as_parts, stored_source
from app.datasets.record import Dataset
from app.db import blobs
from app.db.database import Now, new_id
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import datasets, jobs
from app.db.workspace import Workspace
from app.errors import NotFoundError, quoted
from app.jobs.queue import refuse_while_needed
from app.naming import is_id
from app.tables.reader import read_table
from app.tables.table import ReadOptions, Table


def _dataset(row: sa.Row[Any]) -> Dataset:
    return Dataset(
        id=row.id,
        name=row.name,
        created_at=moment(row.created_at),
        rows=row.row_count,
        part_rows=row.part_rows,
        **row.description,
    )


def create(
    config: Config, workspace: Workspace, path: Path, options: ReadOptions, name: str
) -> Dataset:
    with read_table(path, options, config) as table:
        return _insert(workspace, name, table)


def _insert(workspace: Workspace, name: str, table: Table) -> Dataset:
    stored = stored_source(table)
    part_rows, named = as_parts(table, stored)
    description = {
        "columns": [column.model_dump() for column in table.columns],
        "format": table.format.model_dump(),
        "warnings": [vars(warning) for warning in table.warnings],
        "source": stored.model_dump(mode="json"),
    }
    insert = datasets.insert().values(
        id=new_id("ds"),
        name=name,
        created_at=Now(),
        row_count=table.frame.height,
        part_rows=part_rows,
        description=description,
    )
    with workspace.write() as connection:
        row = connection.execute(insert.returning(datasets)).one()
        blobs.put(connection, row.id, named)
        trail.record(connection, "dataset.create", row.id, name=name, rows=row.row_count)
    return _dataset(row)


def find(workspace: Workspace, reference: str) -> Dataset:
    with workspace.read() as connection:
        return _dataset(_row(connection, reference))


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


def delete(workspace: Workspace, reference: str) -> None:
    with workspace.write() as connection:
        row = _row(connection, reference, lock=True)
        refuse_while_needed(connection, jobs.c.dataset_id, row.id)
        blobs.delete(connection, row.id)
        connection.execute(datasets.delete().where(datasets.c.id == row.id))
        trail.record(connection, "dataset.delete", row.id, name=row.name)
    workspace.release_space()
