"""Datasets in the database: a row that describes each, and its cells as Parquet parts."""

import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import polars as pl
import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.db import blobs
from app.db.database import Database, Now, new_id
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import datasets, jobs
from app.errors import NotFoundError, quoted
from app.jobs.queue import refuse_while_needed
from app.tables.table import Column, Format, Table, slot
from engine.service_api import Notice, ordered_map

CELLS_PER_PART = 2**20


class Dataset(BaseModel):
    id: str
    name: str
    created_at: datetime
    rows: int
    columns: list[Column]
    format: Format
    warnings: list[Notice]
    part_rows: int = Field(0, exclude=True)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(name)]

    def slot(self, name: str) -> str:
        return slot(self.names.index(name))


def _dataset(row: sa.Row[Any]) -> Dataset:
    return Dataset(
        id=row.id,
        name=row.name,
        created_at=moment(row.created_at),
        rows=row.row_count,
        part_rows=row.part_rows,
        **row.description,
    )


def part_name(number: int) -> str:
    return f"part.{number}"


def as_parquet(frame: pl.DataFrame) -> bytes:
    file = io.BytesIO()
    frame.write_parquet(file, compression="lz4", statistics=False)
    return file.getvalue()


def create(database: Database, name: str, table: Table) -> Dataset:
    part_rows = max(CELLS_PER_PART // max(table.frame.width, 8), 100)
    parts = list(ordered_map(as_parquet, list(table.frame.iter_slices(part_rows))))
    description = {
        "columns": [column.model_dump() for column in table.columns],
        "format": table.format.model_dump(),
        "warnings": [vars(warning) for warning in table.warnings],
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
        blobs.put(connection, row.id, ((part_name(n), part) for n, part in enumerate(parts)))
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


def parts(
    database: Database,
    dataset: Dataset,
    names: Sequence[str] | None = None,
    rows: range | None = None,
) -> Iterator[pl.DataFrame]:
    """The cells of these columns and rows, a bounded piece at a time. Columns go by slot."""
    rows = range(dataset.rows) if rows is None else rows
    slots = None if names is None else [dataset.slot(name) for name in names]
    for number in range(rows.start // dataset.part_rows, -(-rows.stop // dataset.part_rows)):
        with database.read() as connection:
            data = blobs.get(connection, dataset.id, part_name(number))
        first = number * dataset.part_rows
        yield pl.read_parquet(data, columns=slots)[max(rows.start - first, 0) : rows.stop - first]
