"""A file's rows as they were written. Nothing is guessed here about which of them are data."""

import polars as pl

from app.tables.margins import RULE, bare_rows, is_blank
from app.tables.names import unique_names
from app.tables.table import Cells, ReadOptions, Source, SourceNotes, ValueOptions, no_rows, slot


def source_of(cells: Cells, options: ReadOptions) -> tuple[Source, pl.Series]:
    """The source, and for each of the cells' rows whether it is one of the source's."""
    frame = cells.frame
    is_row = ~pl.int_range(frame.height, eager=True).is_in(cells.blank_rows)
    if cells.first_line is not None and frame.width > 1 and set(frame.dtypes) == {pl.String}:
        # Database shells and Markdown draw such lines.
        is_row &= ~(frame[:, 0].str.contains(RULE).fill_null(False) & bare_rows(frame))
    if not is_row.all():
        frame = frame.filter(is_row)
    used = [at for at, name in enumerate(cells.names) if name or not is_blank(frame[:, at]).all()]
    if not used or frame.is_empty():
        raise no_rows()
    names, renamed = unique_names([cells.names[at] for at in used])
    notes = SourceNotes(
        names=names,
        rows=frame.height,
        has_header=cells.format.header_row != 0,
        separator=cells.format.separator,
        stored_numbers={n for n, at in zip(names, used, strict=True) if at in cells.stored_numbers},
        options=ValueOptions(**dict(options)),
        warnings=[*cells.warnings, *renamed],
    )
    kept = pl.DataFrame({slot(place): frame[:, at] for place, at in enumerate(used)})
    return Source(notes, kept, cells.lines), is_row
