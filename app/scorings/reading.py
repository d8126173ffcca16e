"""How a scoring reads its dataset. It is settled on the whole table, so that all parts agree."""

from collections.abc import Iterator

import polars as pl
from pydantic import BaseModel

from app.datasets.parts import source_part, source_parts
from app.datasets.record import Dataset
from app.db.database import Database
from app.models.catalog import Served
from app.predictions import inputs
from app.predictions.conventions import Conventions
from app.tables.table import ColumnType, Spelling, slot

READING = "reading"  # its name among the job's blobs


class InputColumn(BaseModel):
    type: ColumnType
    spelling: Spelling
    missing_values: list[str] | None


class Reading(BaseModel):
    conventions: Conventions
    target: Spelling | None
    # For a result in Parquet. Empty when the dataset kept no source, and is typed already.
    columns: list[InputColumn]
    from_workbook: bool


def settle_reading(
    database: Database, dataset: Dataset, served: Served, target: str | None
) -> Reading:
    notes = dataset.source_notes

    def parts(positions: list[int]) -> Iterator[list[pl.Series]]:
        for number in source_parts(dataset):
            part = source_part(database, dataset, number, positions)
            yield [part[slot(at)] for at in positions]

    positions = inputs.positions_in(served, notes)
    readers = inputs.readers_for(served, len(positions), notes)
    conventions = inputs.conventions_of(readers, parts(positions), notes)
    spelling = None
    if target is not None:
        reader = inputs.number_reader(served, served.record.target, notes)
        (spelling,) = inputs.conventions_of(
            [reader], parts([notes.names.index(target)]), notes
        ).spellings
    columns = [_as_uploaded(dataset, name) for name in notes.names] if dataset.source else []
    for at, reader, own in zip(positions, readers, conventions.spellings, strict=True):
        if columns:
            marks = list(reader.marks) or notes.options.missing_values
            columns[at] = InputColumn(type=reader.encoding.type, spelling=own, missing_values=marks)
    return Reading(
        conventions=conventions,
        target=spelling,
        columns=columns,
        from_workbook=dataset.format.type == "xlsx",
    )


def _as_uploaded(dataset: Dataset, name: str) -> InputColumn:
    return InputColumn(
        type=dataset.column(name).type if name in dataset.names else "text",
        spelling=dataset.spellings.get(name, Spelling()),
        missing_values=dataset.source_notes.options.missing_values,
    )
