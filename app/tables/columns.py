"""From a file's cells to a typed table with described columns."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeAlias

import polars as pl

from app.config import Config
from app.tables.layout.margins import Rows, drop_closing_notes, drop_margins, is_blank
from app.tables.layout.source import source_of
from app.tables.layout.subtotals import drop_totals
from app.tables.limits import check_shape
from app.tables.names import find_name, unique_names
from app.tables.table import (
    Cells,
    Column,
    ColumnSummary,
    ColumnType,
    Format,
    ReadOptions,
    Spelling,
    Table,
    no_rows,
    slot,
)
from app.tables.values.conventions import settle_conventions
from app.tables.values.drafts import Draft, draft
from app.tables.values.inference import finish
from app.tables.values.roles import find_role

MOST_ROUNDS = 5  # enough for subtotals above a total and a mean
TOP_LEVELS = 20
LONGEST_SHOWN_LEVEL = 200  # which keeps a dataset's description small


Typed: TypeAlias = tuple[ColumnType, pl.Series]
Conversion: TypeAlias = Callable[[list[Draft], Rows, ReadOptions, Format], list[Typed]]


def _converted(drafts: list[Draft], rows: Rows, options: ReadOptions, found: Format) -> list[Typed]:
    settle_conventions(drafts, options, found)
    return [finish(column, rows, options, found) for column in drafts]


def typed_table(
    cells: Cells, options: ReadOptions, config: Config, convert: Conversion = _converted
) -> Table:
    """`convert` gives each column its type and values. By default, the file alone decides them."""
    check_shape(config, cells.frame.height - 999)
    source, in_source = source_of(cells, options)
    rows = Rows(cells.frame, cells.first_line, [*cells.warnings, *cells.skipped])
    drop_margins(rows, cells.names, cells.above_data)
    # Totals are found among typed values, and must then have no say in the types.
    for rounds_left in reversed(range(MOST_ROUNDS)):
        drop_closing_notes(rows)
        used = [
            at for at, each in enumerate(rows.frame) if cells.names[at] or not is_blank(each).all()
        ]
        if not used or rows.frame.is_empty():
            raise no_rows()
        names, renamed = unique_names([cells.names[at] for at in used])
        check_shape(config, rows.frame.height, len(used))
        asked = {find_name(name, names, "types"): kind for name, kind in options.types.items()}
        found, stored = cells.format.model_copy(), cells.stored_numbers
        drafts = [
            draft(name, rows.frame[:, at], asked.get(name), options, found, stored=at in stored)
            for at, name in zip(used, names, strict=True)
        ]
        typed = convert(drafts, rows, options, found)
        if options.keep_totals or not rounds_left or not drop_totals(rows, drafts, typed):
            break
    warnings = [*rows.warnings, *renamed, *(each for column in drafts for each in column.warnings)]
    if found.type == "csv" and found.decimal is None:
        settled = not any(warning.code == "ambiguous_number" for warning in warnings)
        agreed = not any(column.numbers and column.numbers.evidence for column in drafts)
        found.decimal = "." if settled and agreed else None

    columns = []
    for at, name, (kind, values) in zip(used, names, typed, strict=True):
        unnamed_first = at == used[0] and not cells.names[at] and any(cells.names)
        summary = summary_of(kind, values)
        role = find_role(name, kind, values, summary, unnamed_first=unnamed_first)
        missing = values.null_count()
        columns.append(Column(name=name, type=kind, missing=missing, summary=summary, role=role))
    frame = pl.DataFrame({slot(at): values for at, (_, values) in enumerate(typed)})
    spellings = {each.name: each.spelling for each in drafts if each.spelling != Spelling()}
    left_out = []
    if rows.kept is not None:
        left_out = (~in_source.arg_true().is_in(rows.kept.implode())).arg_true().to_list()
    return Table(frame, columns, found, warnings, spellings, source, left_out)


def summary_of(kind: ColumnType, values: pl.Series) -> ColumnSummary:
    if kind in ("category", "text"):
        present = values.drop_nulls().rename("level")
        if kind == "text":
            return ColumnSummary(distinct=present.n_unique())
        counts = present.value_counts().sort(["count", "level"], descending=[True, False])
        top = {
            level[:LONGEST_SHOWN_LEVEL]: count
            for level, count in counts.head(TOP_LEVELS).iter_rows()
        }
        return ColumnSummary(distinct=counts.height, top=top)
    figures: dict[str, Any] = {"min": values.min(), "max": values.max()}
    if kind == "number":
        figures |= {"mean": values.mean(), "std": values.std()}
    return ColumnSummary(**{name: _shown(figure) for name, figure in figures.items()})


def _shown(figure: datetime | float | None) -> Any:
    if isinstance(figure, datetime):
        return figure.isoformat() + "Z"
    return float(figure) if figure is not None and math.isfinite(figure) else None
