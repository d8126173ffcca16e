"""How a scoring reads its dataset. It is settled on the whole table, so that all parts agree."""

from dataclasses import replace

import polars as pl
from pydantic import BaseModel

from app.datasets.parts import source_part, source_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.models.catalog import Served
from app.models.reading import ColumnReader
from app.predictions import inputs
from app.scorings.target import target_reader
from app.tables.table import ColumnType, Spelling, slot
from app.tables.values.locale import telling_cells

READING = "reading"  # its name among the job's blobs


class InputColumn(BaseModel):
    type: ColumnType
    spelling: Spelling
    missing_values: list[str] | None


class Reading(BaseModel):
    columns: list[InputColumn]
    from_workbook: bool

    def applied(self, reader: ColumnReader, position: int) -> ColumnReader:
        return replace(reader, spelling=self.columns[position].spelling)


def settle_reading(
    workspace: Workspace, dataset: Dataset, served: Served, target: str | None
) -> Reading:
    notes = dataset.source
    positions = inputs.positions_in(served, notes)
    readers = inputs.readers_for(served, len(positions))
    if target is not None:
        positions.append(notes.names.index(target))
        readers = [*readers, target_reader(served)]

    telling = [pl.Series(dtype=pl.String) for _ in readers]
    # No other worker helps with a scan, so it is spared where it could show nothing.
    if not all(_is_beyond_doubt(dataset, *each) for each in zip(positions, readers, strict=True)):
        for number in source_parts(dataset):
            part = source_part(workspace, dataset, number, positions)
            for cells, at, reader in zip(telling, positions, readers, strict=True):
                cells.append(telling_cells(part[slot(at)], reader.known))

    columns = [_as_uploaded(dataset, name) for name in notes.names]
    for at, reader in zip(positions, inputs.in_file(readers, telling, notes), strict=True):
        marks = reader.spelling.missing_values or notes.options.missing_values
        columns[at] = InputColumn(
            type=reader.encoding.type, spelling=reader.spelling, missing_values=marks
        )
    return Reading(columns=columns, from_workbook=dataset.format.type == "xlsx")


def _is_beyond_doubt(dataset: Dataset, at: int, reader: ColumnReader) -> bool:
    """Levels, or plain floats for a model that knew no decimal comma."""
    is_plain = dataset.source.shared.get(slot(at), False)
    return reader.encoding.levels is not None or (is_plain and reader.spelling.decimal != ",")


def _as_uploaded(dataset: Dataset, name: str) -> InputColumn:
    return InputColumn(
        type=dataset.column(name).type if name in dataset.names else "text",
        spelling=dataset.source.spellings.get(name, Spelling()),
        missing_values=dataset.source.options.of_column(name).missing_values,
    )


def in_code_page(cells: pl.Series, dataset: Dataset, served: Served) -> pl.Series:
    """The upload had to guess its code page. The training file's is the better guess."""
    guessed, known = dataset.format.code_page, served.record.code_page
    was_told = dataset.overrides is not None and dataset.overrides.encoding is not None
    if cells.dtype != pl.String or not guessed or known in (None, guessed) or was_told:
        return cells
    distinct = cells.drop_nulls().unique()
    recoded = [
        each.encode(guessed, "replace").decode(known or guessed, "replace") for each in distinct
    ]
    return cells.replace(distinct, recoded)
