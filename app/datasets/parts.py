"""A dataset's cells, in parts of bounded size: as they were understood, and as they were written.

A column that is the same both ways, or plain floats, is stored once, with the source.
"""

import io
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from app.datasets.iso_dates import as_iso
from app.datasets.joining import overlaps, source_overlaps, source_starts, with_joined_types
from app.datasets.record import Dataset, StoredSource
from app.db import blobs, schema
from app.db.workspace import Workspace
from app.tables.limits import decoded_size
from app.tables.table import Spelling, Table, slot
from app.tables.values.dates import MOMENT
from engine.service_api import Ints, ordered_map

CELLS_PER_PART, BYTES_PER_PART = 2**20, 2**25
LEFT_OUT = "left_out"


def part_name(number: int) -> str:
    return f"part.{number}"


def as_parquet(frame: pl.DataFrame) -> bytes:
    file = io.BytesIO()
    frame.write_parquet(file, compression="lz4", statistics=False)
    return file.getvalue()


def stored_source(table: Table) -> StoredSource:
    source, shared = table.source, {}
    if not table.left_out and source.notes.names == [column.name for column in table.columns]:
        shared = {
            typed.name: typed.dtype == pl.Float64
            for typed, written in zip(table.frame, source.frame, strict=True)
            if typed.equals(written, check_dtypes=True)
        }
    separator = source.lines.separator if source.lines else source.notes.separator
    return StoredSource(
        **dict(source.notes) | {"separator": separator},
        as_lines=source.lines is not None,
        shared=shared,
        spellings=table.spellings,
        left_out=len(table.left_out),
        time_zone=None,
    )


def as_parts(table: Table, stored: StoredSource) -> tuple[int, Iterator[tuple[str, bytes]]]:
    """The rows in a part, and the parts by name. All that takes time is done before they come."""
    source = table.source
    row_bytes = sum(map(decoded_size, source.frame)) // source.frame.height + 1
    rows = min(
        max(CELLS_PER_PART // max(table.frame.width, 8), 100), BYTES_PER_PART // row_bytes + 1
    )

    def in_parquet(frame: pl.DataFrame) -> list[bytes]:
        return list(ordered_map(as_parquet, list(frame.iter_slices(rows)))) if frame.width else []

    typed = in_parquet(table.frame.drop(stored.shared))
    written = source.lines.in_pieces(rows) if source.lines else in_parquet(source.frame)
    return rows, chain(
        ((part_name(number), part) for number, part in enumerate(typed)),
        ((f"{stored.part_name}.{number}", part) for number, part in enumerate(written)),
        blobs.as_npy({LEFT_OUT: np.array(table.left_out)} if table.left_out else {}),
    )


def kept_file(
    dataset: Dataset, table: Table, file: Path
) -> tuple[list[str], Iterator[tuple[str, bytes]]]:
    """The dataset's `file_parts`, and those of them that are not among its other parts."""
    if table.format.type in ("parquet", "feather"):
        return [], iter(())
    size, of_source = file.stat().st_size, []
    # The source's own parts hold every line under the header, unless they may be misdecoded.
    if (lines := table.source.lines) and not table.format.code_page:
        file, size = lines.path, lines.head_bytes
        of_source = [f"{dataset.source.part_name}.{number}" for number in source_parts(dataset)]
    starts = {f"file.{start}": start for start in range(0, size, BYTES_PER_PART)}

    def pieces() -> Iterator[tuple[str, bytes]]:
        with file.open("rb") as opened:
            for name, start in starts.items():
                yield name, opened.read(min(BYTES_PER_PART, size - start))

    return [*starts, *of_source], pieces()


def write_file(workspace: Workspace, dataset: Dataset, target: Path) -> None:
    with target.open("wb") as file:
        file.writelines(_blob(workspace, dataset, name) for name in dataset.file_parts)


def typed_parts(
    workspace: Workspace,
    dataset: Dataset,
    names: Sequence[str] | None = None,
    rows: range | None = None,
) -> Iterator[pl.DataFrame]:
    """The values of these columns and rows, a piece at a time. Columns go by slot."""
    rows = range(dataset.rows) if rows is None else rows
    if dataset.joining:
        for batch, own_rows in overlaps(dataset.batches, rows):
            for part in typed_parts(workspace, batch, names, own_rows):
                yield with_joined_types(part, dataset)
        return
    slots = [dataset.slot(name) for name in (dataset.names if names is None else names)]
    shared = dataset.source.shared
    own = [each for each in slots if each not in shared]
    borrowed = {each: shared[each] for each in slots if each in shared}
    for number in range(rows.start // dataset.part_rows, -(-rows.stop // dataset.part_rows)):
        columns = (
            _read_source(workspace, dataset, number, borrowed).get_columns() if borrowed else []
        )
        if own:
            data = _blob(workspace, dataset, part_name(number))
            columns += pl.read_parquet(data, columns=own).get_columns()
        first = number * dataset.part_rows
        yield pl.DataFrame(columns).select(slots)[max(rows.start - first, 0) : rows.stop - first]


def source_parts(dataset: Dataset) -> range:
    return range(-(-dataset.source.rows // dataset.part_rows))


def source_part(
    workspace: Workspace, dataset: Dataset, number: int, positions: Sequence[int] | None = None
) -> pl.DataFrame:
    """Cells as they were written."""
    positions = range(len(dataset.source.names)) if positions is None else positions
    if dataset.joining:
        return pl.concat(_joined_source(workspace, dataset, number, positions), rechunk=True)
    part = _read_source(workspace, dataset, number, dict.fromkeys(map(slot, positions), False))
    zone = dataset.source.time_zone
    return part if zone is None else pl.DataFrame([_in_zone(cells, zone) for cells in part])


def _in_zone(cells: pl.Series, zone: str) -> pl.Series:
    """Midnights alone are plain dates, which no zone may move to the day before."""
    if cells.dtype != MOMENT or (cells == cells.dt.truncate("1d")).all():
        return cells
    return cells.dt.replace_time_zone(zone)


def left_out_rows(workspace: Workspace, dataset: Dataset) -> Ints:
    """Those of the source, such as totals and units, that the upload did not take as data."""
    if not dataset.source.left_out:
        return np.empty(0, np.int64)
    if dataset.joining:
        starts = source_starts(dataset.batches)
        return np.concatenate([start + left_out_rows(workspace, batch) for batch, start in starts])
    with workspace.read() as connection:
        return blobs.get_arrays(connection, dataset.id, schema.blobs.c.name == LEFT_OUT)[LEFT_OUT]


def _read_source(
    workspace: Workspace, dataset: Dataset, number: int, as_floats: dict[str, bool]
) -> pl.DataFrame:
    source = dataset.source
    data = _blob(workspace, dataset, f"{source.part_name}.{number}")
    if not source.as_lines:
        return pl.read_parquet(data, columns=list(as_floats))
    types = {
        slot(at): pl.Float64 if as_floats.get(slot(at)) else pl.String
        for at in range(len(source.names))
    }
    lines = pl.scan_csv(data, has_header=False, separator=source.separator or ",", schema=types)
    return lines.select(*as_floats).collect()


def _blob(workspace: Workspace, dataset: Dataset, name: str) -> bytes:
    with workspace.read() as connection:
        return blobs.get(connection, dataset.id, name)


def _joined_source(
    workspace: Workspace, dataset: Dataset, number: int, positions: Sequence[int]
) -> Iterator[pl.DataFrame]:
    """The pieces of one part of an appended dataset, which may span several batches."""
    rows = range(number * dataset.part_rows, (number + 1) * dataset.part_rows)
    if dataset.joining and dataset.joining.as_written:
        for batch, own_number, piece in source_overlaps(dataset.batches, rows):
            yield source_part(workspace, batch, own_number, positions)[piece]
        return
    columns = [dataset.columns[at] for at in dict.fromkeys(positions)]
    for batch, own_rows in overlaps(dataset.batches, rows):
        parts = typed_parts(workspace, batch, [column.name for column in columns], own_rows)
        values = with_joined_types(pl.concat(parts), dataset)
        yield values.with_columns(
            as_iso(
                values[dataset.slot(column.name)],
                _written_cells(workspace, batch, column.name, own_rows),
                batch.source.spellings.get(column.name, Spelling()),
            )
            for column in columns
            if column.type == "datetime"
        )


def _written_cells(workspace: Workspace, batch: Dataset, name: str, rows: range) -> pl.Series:
    """Those of these rows of data, among which the source may have totals and notes."""
    notes = batch.source
    wanted = np.delete(np.arange(notes.rows), left_out_rows(workspace, batch))[
        rows.start : rows.stop
    ]
    pieces = [
        source_part(workspace, batch, number, [notes.names.index(name)])[piece]
        for _, number, piece in source_overlaps([batch], range(wanted[0], wanted[-1] + 1))
    ]
    return pl.concat(pieces).to_series().gather(wanted - wanted[0])
