"""Datasets in the database: a row that describes each, and its cells in parts."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa

from app.config import Config
from app.datasets.parts import as_parts, stored_source
from app.datasets.record import Dataset
from app.db import blobs
from app.db.database import Database, Now, new_id
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import datasets, jobs
from app.errors import NotFoundError, quoted
from app.jobs.queue import refuse_while_needed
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
    config: Config, database: Database, path: Path, options: ReadOptions, name: str
) -> Dataset:
    with read_table(path, options, config) as table:
        return _insert(database, name, table)


def _insert(database: Database, name: str, table: Table) -> Dataset:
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
    with database.write() as connection:
        row = connection.execute(insert.returning(datasets)).one()
        blobs.put(connection, row.id, named)
    return _dataset(row)


def find(database: Database, reference: str) -> Dataset:
    with database.read() as connection:
        return _dataset(_row(connection, reference))


def _row(connection: sa.Connection, reference: str, *, lock: bool = False) -> sa.Row[Any]:
    named = sa.or_(datasets.c.id == reference, datasets.c.name == reference)
    query = sa.select(datasets).where(named).order_by(datasets.c.seq.desc()).limit(1)
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise NotFoundError(
            "dataset_not_found",
            f"There is no dataset {quoted(reference)}. Upload it, or see GET /datasets.",
        )
    return row


def page(database: Database, paging: Paging) -> Page[Dataset]:
    with database.read() as connection:
        rows, cursor = newest_first(connection, sa.select(datasets), datasets, paging)
    return Page(items=list(map(_dataset, rows)), next=cursor)


def delete(database: Database, reference: str) -> None:
    with database.write() as connection:
        row = _row(connection, reference, lock=True)
        refuse_while_needed(connection, jobs.c.dataset_id, row.id)
        blobs.delete(connection, row.id)
        connection.execute(datasets.delete().where(datasets.c.id == row.id))
    database.release_space()
