"""Columns that label rows, and so are not features by default."""

import re
from typing import Literal

import polars as pl

from app.tables.table import ColumnSummary, ColumnType

_INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|row[._ ]?names?|\.\.\.1", re.I)
# 'Reynolds number' and 'price index' are measurements, so those words count only after an item.
_ITEM = (
    "(row|record|case|serial|order|invoice|account|customer|client|user|patient|subject|sample"
    "|ticket|policy|claim|receipt|transaction|member|employee|student|product|item|store|shop|site)"
)
# These match a name's `_words`.
_ID_NAME = re.compile(
    rf"(.* )?(id|uuid|guid)( (no|nr|num|number))?|id .*|{_ITEM} ?(id|no|nr|num|number|#|code|key)"
)
_SERIAL_NAME = re.compile(
    rf"({_ITEM} ?)?(index|num|number|#)|(.* )?(idx|key|nr)|.+ no|row|obs|case"
)
# In another letter case, these are nitric oxide and a coordinate.
_SERIAL_SPELLINGS = ("No", "No.", "no.", "X")


def _words(name: str) -> str:
    """'InvoiceNo', 'INVOICE_NO' and 'Invoice no.' all give 'invoice no'."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub("([a-z])([A-Z])", r"\1 \2", name))).lower()


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(_words(name)) is not None


def names_levels(name: str, values: pl.Series) -> bool:
    """An id that repeats, such as a store's, is a category."""
    is_id = values.dtype == pl.Int64 and is_id_name(name)
    return is_id and 0 < values.drop_nulls().n_unique() <= values.count() / 2


def find_role(
    name: str, kind: ColumnType, values: pl.Series, summary: ColumnSummary, *, unnamed_first: bool
) -> Literal["index", "identifier", "row_number"] | None:
    """A column of numbers needs a telling name, since a measurement can count from 0 too."""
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
    is_serial = _SERIAL_NAME.fullmatch(_words(name)) or (name in _SERIAL_SPELLINGS and spans_rows)
    if is_serial and values.n_unique() == rows:
        return "row_number" if spans_rows else "identifier"
    return None
