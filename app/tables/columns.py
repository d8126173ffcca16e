"""From a file's cells to a typed table with described columns."""

import math
from datetime import datetime
from typing import Any

import polars as pl

from app.config import Config
from app.tables.conventions import settle_conventions
from app.tables.drafts import draft
from app.tables.inference import finish
from app.tables.limits import check_shape
from app.tables.margins import Rows, drop_margins, is_blank
from app.tables.missing import blanked
from app.tables.names import find_name, unique_names
from app.tables.roles import find_role
from app.tables.source import source_of
from app.tables.subtotals import drop_totals
from app.tables.table import (
    Cells,
    Column,
    ColumnSummary,
    ColumnType,
    ReadOptions,
    Spelling,
    Table,
    no_rows,
    slot,
)

TOP_LEVELS = 20
LONGEST_SHOWN_LEVEL = 200  # which keeps a dataset's description small


def typed_table(cells: Cells, options: ReadOptions, config: Config) -> Table:
    check_shape(config, cells.frame.height - 999)
    source, in_source = source_of(cells, options)
    rows = Rows(cells.frame, cells.first_line, [*cells.warnings, *cells.skipped])
    drop_margins(rows, cells.names, cells.above_data, keep_totals=options.keep_totals)
    in_use = [
        at for at, values in enumerate(rows.frame) if cells.names[at] or not is_blank(values).all()
    ]
    if not in_use or rows.frame.is_empty():
        raise no_rows()
    written = [cells.names[at] for at in in_use]
    names, renamed = unique_names(written)
    rows.frame = rows.frame[:, in_use]
    rows.warnings += renamed
    check_shape(config, *rows.frame.shape)

    asked = {find_name(name, names, "types"): kind for name, kind in options.types.items()}
    drafts = [
        draft(
            name, values, asked.get(name), options, cells.format, stored=at in cells.stored_numbers
        )
        for at, name, values in zip(in_use, names, rows.frame, strict=True)
    ]
    settle_conventions(drafts, options, cells.format)
    typed = [finish(column, rows, options, cells.format) for column in drafts]
    rows.warnings += [warning for column in drafts for warning in column.warnings]
    rows.frame = pl.DataFrame({slot(at): values for at, (_, values) in enumerate(typed)})
    if not options.keep_totals:
        labels = [values for kind, values in typed if kind in ("category", "text")]
        labels += [  # such as 'Total' under a column of years
            blanked(column.text, values.is_not_null())
            for column, (_, values) in zip(drafts, typed, strict=True)
            if column.text is not None and column.text.count() > values.count()
        ]
        drop_totals(rows, labels, [values for kind, values in typed if kind == "number"])
    if cells.format.type == "csv" and cells.format.decimal is None:
        settled = not any(warning.code == "ambiguous_number" for warning in rows.warnings)
        agreed = not any(column.numbers and column.numbers.evidence for column in drafts)
        cells.format.decimal = "." if settled and agreed else None

    columns = []
    for at, (name, (kind, _), values) in enumerate(zip(names, typed, rows.frame, strict=True)):
        unnamed_first = at == 0 and not written[0] and any(written)
        summary = _summary(kind, values)
        columns.append(
            Column(
                name=name,
                type=kind,
                missing=values.null_count(),
                summary=summary,
                role=find_role(name, kind, values, summary, unnamed_first=unnamed_first),
            )
        )
    spellings = {each.name: each.spelling for each in drafts if each.spelling != Spelling()}
    left_out = []
    if rows.kept is not None:
        left_out = (~in_source.arg_true().is_in(rows.kept.implode())).arg_true().to_list()
    return Table(rows.frame, columns, cells.format, rows.warnings, spellings, source, left_out)


def _summary(kind: ColumnType, values: pl.Series) -> ColumnSummary:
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
