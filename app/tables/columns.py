"""From a file's cells to a typed table with described columns."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from app.config import Config
from app.tables.layout.margins import drop_closing_notes, drop_margins, is_blank
from app.tables.layout.source import source_of
from app.tables.layout.subtotals import drop_totals
from app.tables.limits import check_shape
from app.tables.names import find_name, unique_names
from app.tables.rows import Rows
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
from app.tables.values.labels import holds_digits
from app.tables.values.roles import find_role

MOST_ROUNDS = 5  # enough for subtotals above a total and a mean
TOP_LEVELS = 20
LONGEST_SHOWN_LEVEL = 200  # which keeps a dataset's description small


Typed: TypeAlias = tuple[ColumnType, pl.Series]


class Written(NamedTuple):
    name: str
    cells: pl.Series
    is_stored: bool  # whether the file held its fractions as numbers


Conversion: TypeAlias = Callable[
    [list[Written], Rows, ReadOptions, Format], tuple[list[Draft], list[Typed]]
]


def detected(
    columns: list[Written], rows: Rows, options: ReadOptions, found: Format
) -> tuple[list[Draft], list[Typed]]:
    """The `Conversion` in which the file alone decides."""
    names = [column.name for column in columns]
    asked = {find_name(name, names, "types"): kind for name, kind in options.types.items()}
    # A file that has columns of numbers holds other digits as text on purpose.
    is_typed = found.type in ("parquet", "feather")
    if is_typed and any(column.cells.dtype.is_numeric() for column in columns):
        for name, cells, _ in columns:
            if holds_digits(cells):
                asked.setdefault(name, "category")
    drafts = [
        draft(name, cells, asked.get(name), options.of_column(name), found, stored=is_stored)
        for name, cells, is_stored in columns
    ]
    settle_conventions(drafts, options, found)
    return drafts, [finish(column, rows, found) for column in drafts]


def typed_table(
    cells: Cells, options: ReadOptions, config: Config, convert: Conversion = detected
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
        written = [
            Written(name, rows.frame[:, at], at in cells.stored_numbers)
            for at, name in zip(used, names, strict=True)
        ]
        found = cells.format.model_copy()
        drafts, typed = convert(written, rows, options, found)
        if options.keep_totals or not rounds_left or not drop_totals(rows, drafts, typed):
            break
    warnings = [*rows.warnings, *renamed, *(each for column in drafts for each in column.warnings)]
    questions = [column.question for column in drafts if column.question]
    shows_commas = any(column.spelling.decimal == "," for column in drafts)
    if found.type == "csv" and found.decimal is None and not shows_commas:
        found.decimal = "."

    columns = []
    for at, name, (kind, values) in zip(used, names, typed, strict=True):
        unnamed_first = at == used[0] and not cells.names[at] and any(cells.names)
        summary = summary_of(kind, values)
        role = find_role(name, kind, values, summary, unnamed_first=unnamed_first)
        missing = values.null_count()
        columns.append(Column(name=name, type=kind, missing=missing, summary=summary, role=role))
    frame = pl.DataFrame({slot(at): values for at, (_, values) in enumerate(typed)})
    spellings = {each.name: own for each in drafts if (own := _spelling(each)) != Spelling()}
    left_out = []
    if rows.kept is not None:
        left_out = (~in_source.arg_true().is_in(rows.kept.implode())).arg_true().to_list()
    return Table(frame, columns, found, warnings, questions, spellings, source, left_out)


def _spelling(column: Draft) -> Spelling:
    told = column.options.model_dump(include={"missing_values", "words"}, exclude_none=True)
    return column.spelling.model_copy(update=told)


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
