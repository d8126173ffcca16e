"""Columns that label rows, and so are not features by default."""

import re
from typing import Literal

import polars as pl

from app.tables.table import ColumnSummary, ColumnType

LEAST_COUNTED_ROWS = 10
_INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|row[._ ]?names?|\.\.\.1", re.I)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_])|[a-z](Id|ID)$")
# 'Reynolds number' and 'price index' are measurements, so those words count only after an item.
_SERIAL_NAME = re.compile(
    r"((row|record|case|serial|order|invoice|account|customer|patient|subject|sample|ticket)[\W_]?)?"
    r"(index|num|number|#)|(.*[\W_])?(idx|key|nr|no\.)|(.+[\W_])no|(?-i:No)|row|obs|case",
    re.IGNORECASE,
)
_AXIS_NAME = re.compile(r"x\d*|(?i:t|time|hour|day|week|month|quarter|year|period|age|dose)s?")


def is_id_name(name: str) -> bool:
    return _ID_NAME.search(name) is not None


def find_role(
    name: str, kind: ColumnType, values: pl.Series, summary: ColumnSummary, *, unnamed_first: bool
) -> Literal["index", "identifier", "row_number"] | None:
    if unnamed_first or _INDEX_NAME.fullmatch(name):
        return "index"
    rows = len(values)
    if kind == "category":
        return "identifier" if summary.distinct == values.count() > 4 else None
    if values.dtype != pl.Int64 or rows < 4 or not values.count():
        return None
    if is_id_name(name):
        return "identifier"
    low, high = float(summary.min or 0), float(summary.max or 0)
    spans_rows = low in (0, 1) and high - low == rows - 1
    if _SERIAL_NAME.fullmatch(name) and values.n_unique() == rows:
        return "row_number" if spans_rows else "identifier"
    # Without a telling name, only a long count in the rows' own order: a rank is a feature.
    long_count = spans_rows and rows >= LEAST_COUNTED_ROWS and not _AXIS_NAME.fullmatch(name)
    counts_up = long_count and not values.has_nulls() and (values.diff() == 1).all()
    return "row_number" if counts_up else None
