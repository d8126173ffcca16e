"""A file's rows as they were written. Nothing is guessed here about which of them are data."""

import re

import polars as pl

from app.tables.layout.margins import RULE, bare_rows, is_blank
from app.tables.names import find_name, unique_names
from app.tables.table import (
    ISO_MOMENT,
    Cells,
    ReadOptions,
    Source,
    SourceNotes,
    ValueOptions,
    no_rows,
    slot,
)
from engine.service_api import known_zones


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
    for field in ("types", "columns"):
        for name in getattr(options, field):
            find_name(name, names, field)
    notes = SourceNotes(
        names=names,
        rows=frame.height,
        has_header=cells.format.header_row != 0,
        separator=cells.format.separator,
        stored_numbers={n for n, at in zip(names, used, strict=True) if at in cells.stored_numbers},
        has_locale=cells.format.type in ("csv", "xlsx"),
        options=ValueOptions(**options.model_dump(include=set(ValueOptions.model_fields))),
        warnings=[*cells.warnings, *renamed],
    )
    written = [_in_zone(frame[:, at], cells.zones.get(at)) for at in used]
    kept = pl.DataFrame({slot(place): column for place, column in enumerate(written)})
    return Source(notes, kept, cells.lines if is_row.all() else None), is_row


def _in_zone(cells: pl.Series, zone: str | None) -> pl.Series:
    """Times in UTC, with the zone that their file gave them."""
    if zone is None:
        return cells
    if offset := re.fullmatch("([-+])([0-9]{2}):?([0-9]{2})", zone):  # Polars has no type for these
        local = cells.dt.offset_by(f"{offset[1].strip('+')}{offset[2]}h{offset[3]}m")
        return local.dt.to_string(ISO_MOMENT.replace("Z", zone))
    in_utc = cells.dt.replace_time_zone("UTC")
    return in_utc.dt.convert_time_zone(zone) if zone in known_zones() else in_utc
