"""Where an appended dataset's rows lie in its batches, and how their pieces become one table."""

from collections.abc import Iterator

import polars as pl

from app.datasets.record import Dataset
from app.tables.table import slot
from app.tables.values.dates import MOMENT


def overlaps(batches: list[Dataset], rows: range) -> Iterator[tuple[Dataset, range]]:
    """Each batch that holds some of these rows, with their numbers within it."""
    assert batches, "only `store.find` loads a dataset's batches"
    start = 0
    for batch in batches:
        if own := _within(rows, start=start, length=batch.rows):
            yield batch, own
        start += batch.rows


def source_starts(batches: list[Dataset]) -> Iterator[tuple[Dataset, int]]:
    """Each batch, with its first row's number. A source also has rows that are not data."""
    assert batches, "only `store.find` loads a dataset's batches"
    start = 0
    for batch in batches:
        yield batch, start
        start += batch.source.rows


def source_overlaps(batches: list[Dataset], rows: range) -> Iterator[tuple[Dataset, int, slice]]:
    """Each stored part that holds some of these source rows: its batch, its number, and which."""
    for batch, start in source_starts(batches):
        own = _within(rows, start=start, length=batch.source.rows)
        for number, first in enumerate(range(0, own.stop, batch.part_rows)):
            if piece := _within(own, start=first, length=batch.part_rows):
                yield batch, number, slice(piece.start, piece.stop)


def _within(rows: range, *, start: int, length: int) -> range:
    """Those of the rows that lie in a stretch, counted from its start."""
    return range(max(rows.start - start, 0), min(rows.stop - start, length))


def with_joined_types(part: pl.DataFrame, dataset: Dataset) -> pl.DataFrame:
    """A batch's values, in the types that hold those of every batch."""
    assert dataset.joining is not None
    kinds = {slot(at): column.type for at, column in enumerate(dataset.columns)}
    columns = []
    for values in part:
        dtype: pl.DataType = pl.String()
        if kinds[values.name] == "datetime":
            dtype = MOMENT
        elif kinds[values.name] == "number":
            dtype = pl.Int64() if values.name in dataset.joining.whole_numbers else pl.Float64()
        columns.append(as_type(values, dtype))
    return pl.DataFrame(columns)


def as_type(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """An empty column's type was a guess, from which there may be no cast."""
    if values.count():
        return values.cast(dtype)
    return pl.Series(values.name, dtype=dtype).extend_constant(None, len(values))
