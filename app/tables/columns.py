"""From a file's cells to a typed table with described columns."""

import math
import re
from datetime import datetime
from typing import Any, Literal

import polars as pl

from app.config import Config
from app.tables.inference import draft, finish, settle_conventions
from app.tables.limits import check_shape
from app.tables.margins import Rows, drop_margins, is_blank, sums_the_rest
from app.tables.names import find_name, matches, unique_names
from app.tables.table import (
    Cells,
    Column,
    ColumnSummary,
    ColumnType,
    Expectations,
    ReadOptions,
    Table,
    no_rows,
    slot,
)

TOP_LEVELS = 20
_INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|row[._ ]?names?|\.\.\.1", re.I)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_])|[a-z](Id|ID)$")
_SERIAL_NAME = re.compile(r"(^|[\W_])(index|idx|key|no|nr|num|number|row|obs|case)\.?$|^#$", re.I)
_AXIS_NAME = re.compile(r"x\d*|(?i:t|time|hour|day|week|month|quarter|year|period|age|dose)s?")


def typed_table(
    cells: Cells, options: ReadOptions, config: Config, expected: Expectations
) -> Table:
    check_shape(config, cells.frame.height - 999)
    in_use = [
        at for at, values in enumerate(cells.frame) if cells.names[at] or not is_blank(values).all()
    ]
    if not in_use:
        raise no_rows()
    written = [cells.names[at] for at in in_use]
    names, renamed = unique_names(written)
    rows = Rows(cells.frame[:, in_use], cells.first_line, cells.warnings + renamed)
    drop_margins(rows, keep_totals=options.keep_totals)
    if rows.frame.is_empty():
        raise no_rows()
    check_shape(config, *rows.frame.shape)

    asked = {
        name: kind for wanted, kind in expected.types.items() for name in matches(wanted, names)
    }
    asked |= {find_name(name, names, "types"): kind for name, kind in options.types.items()}
    drafts = [
        draft(name, values, asked.get(name), options, cells.format)
        for name, values in zip(names, rows.frame, strict=True)
    ]
    settle_conventions(drafts, options, cells.format)
    typed = [finish(column, rows, options, cells.format, expected) for column in drafts]
    rows.warnings += [warning for column in drafts for warning in column.warnings]
    rows.frame = pl.DataFrame({slot(at): values for at, (_, values) in enumerate(typed)})
    if not options.keep_totals and sums_the_rest([v for kind, v in typed if kind == "number"]):
        rows.drop_totals()
    if cells.format.type == "csv" and cells.format.decimal is None:
        settled = not any(warning.code == "ambiguous_number" for warning in rows.warnings)
        agreed = not any(column.numbers and column.numbers.evidence for column in drafts)
        cells.format.decimal = "." if settled and agreed else None

    columns = []
    for at, (name, (kind, _), values) in enumerate(zip(names, typed, rows.frame, strict=True)):
        unnamed_first = at == 0 and not written[0] and any(written)
        summary = _summary(kind, values)
        role = "index" if unnamed_first or _INDEX_NAME.fullmatch(name) else None
        columns.append(
            Column(
                name=name,
                type=kind,
                missing=values.null_count(),
                summary=summary,
                role=role or _labelling_role(name, kind, values, summary),
            )
        )
    return Table(rows.frame, columns, cells.format, rows.warnings)


def _summary(kind: ColumnType, values: pl.Series) -> ColumnSummary:
    if kind in ("category", "text"):
        present = values.drop_nulls().rename("level")
        if kind == "text":
            return ColumnSummary(distinct=present.n_unique())
        counts = present.value_counts().sort(["count", "level"], descending=[True, False])
        top = {level[:200]: count for level, count in counts.head(TOP_LEVELS).iter_rows()}
        return ColumnSummary(distinct=counts.height, top=top)
    figures: dict[str, Any] = {"min": values.min(), "max": values.max()}
    if kind == "number":
        figures |= {"mean": values.mean(), "std": values.std()}
    return ColumnSummary(**{name: _shown(figure) for name, figure in figures.items()})


def _shown(figure: datetime | float | None) -> Any:
    if isinstance(figure, datetime):
        return figure.isoformat() + "Z"
    return float(figure) if figure is not None and math.isfinite(figure) else None


def _labelling_role(
    name: str, kind: ColumnType, values: pl.Series, summary: ColumnSummary
) -> Literal["index", "identifier", "row_number"] | None:
    rows = len(values)
    if kind == "category":
        return "identifier" if summary.distinct == values.count() > 4 else None
    if values.dtype != pl.Int64 or rows < 4 or not values.count():
        return None
    low, high = float(summary.min or 0), float(summary.max or 0)
    if _ID_NAME.search(name):
        return "identifier"
    counts_rows = low in (0, 1) and high - low == rows - 1 and not _AXIS_NAME.fullmatch(name)
    if (counts_rows or _SERIAL_NAME.search(name)) and values.n_unique() == rows:
        return "row_number" if counts_rows else "identifier"
    return None
