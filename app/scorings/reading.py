"""How a scoring reads its dataset. It is settled on the whole table, so that all parts agree."""

from pydantic import BaseModel

from app.datasets.parts import source_part, source_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.models.catalog import Served
from app.models.reading import ColumnReader
from app.predictions import inputs
from app.predictions.conventions import Conventions, Evidence, settle
from app.scorings.target import target_reader
from app.tables.table import ColumnType, Spelling, slot

READING = "reading"  # its name among the job's blobs


class InputColumn(BaseModel):
    type: ColumnType
    spelling: Spelling
    missing_values: list[str] | None


class Reading(BaseModel):
    conventions: Conventions
    target: Spelling | None
    # For a result in Parquet.
    columns: list[InputColumn]
    from_workbook: bool


def settle_reading(
    workspace: Workspace, dataset: Dataset, served: Served, target: str | None
) -> Reading:
    notes = dataset.source

    positions = inputs.positions_in(served, notes)
    readers = inputs.readers_for(served, len(positions), notes)
    shown = [(at, Evidence(reader)) for at, reader in zip(positions, readers, strict=True)]
    if target is not None:
        reader = target_reader(served, notes)
        shown.append((notes.names.index(target), Evidence(reader)))
    if not all(_is_beyond_doubt(dataset, at, evidence.reader) for at, evidence in shown):
        for number in source_parts(dataset):
            part = source_part(workspace, dataset, number, [at for at, _ in shown])
            for at, evidence in shown:
                evidence.add(part[slot(at)])
    found = [evidence for _, evidence in shown]
    conventions = settle(found[: len(readers)], notes)
    spelling = None if target is None else settle(found[-1:], notes).spellings[0]
    columns = [_as_uploaded(dataset, name) for name in notes.names]
    for at, reader, own in zip(positions, readers, conventions.spellings, strict=True):
        marks = list(reader.marks) or notes.options.missing_values
        columns[at] = InputColumn(type=reader.encoding.type, spelling=own, missing_values=marks)
    return Reading(
        conventions=conventions,
        target=spelling,
        columns=columns,
        from_workbook=dataset.format.type == "xlsx",
    )


def _is_beyond_doubt(dataset: Dataset, at: int, reader: ColumnReader) -> bool:
    """Plain floats, for a model that knew no decimal comma. No other worker helps with a scan."""
    is_plain = dataset.source.shared.get(slot(at), False)
    return reader.encoding.levels is not None or (is_plain and reader.spelling.decimal != ",")


def _as_uploaded(dataset: Dataset, name: str) -> InputColumn:
    return InputColumn(
        type=dataset.column(name).type if name in dataset.names else "text",
        spelling=dataset.source.spellings.get(name, Spelling()),
        missing_values=dataset.source.options.missing_values,
    )
