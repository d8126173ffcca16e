"""The decimal mark and the date order of a new file, for columns whose spelling is known.

A file that another program saved may plainly have other ones. Rows of JSON never come here.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import polars as pl

from app.tables.names import matches
from app.tables.table import ColumnType, DateOrder, DecimalMark, SourceNotes, Spelling
from app.tables.values.dates import USUAL_ORDERS, DateSpellings, iso_moments
from app.tables.values.known import POINT_OR_THOUSANDS
from app.tables.values.numbers import OTHER_MARK, STORED, Spellings

# One date against the known order may be a slip, and cannot turn the others round.
TELLING_CELLS = 2
Convention = TypeVar("Convention", DecimalMark, DateOrder)


class Known(NamedTuple):
    name: str
    type: ColumnType
    spelling: Spelling


def telling_cells(cells: pl.Series, column: Known) -> pl.Series:
    """A few of a column's cells, which show all that the others could. Parts' can be joined."""
    if cells.dtype not in (pl.String, pl.Categorical) or column.type in ("category", "text"):
        return pl.Series(dtype=pl.String)
    text = cells.cast(pl.String).str.strip_chars().drop_nulls()
    if column.type == "datetime":
        if iso_moments(text) is not None:
            return text.clear()
        dates = DateSpellings.of(text.unique())
        return pl.concat(dates.calling_for(order).head(TELLING_CELLS) for order in USUAL_ORDERS)
    is_plain = text.cast(pl.Float64, strict=False).is_not_null()
    plain, spelled = text.filter(is_plain), text.filter(~is_plain).unique()
    is_stored = plain.str.ends_with(STORED)
    pointed = plain.str.contains(".", literal=True) & ~plain.str.contains(POINT_OR_THOUSANDS)
    kinds = [plain.filter(is_stored), plain.filter(pointed & ~is_stored)]
    if len(spelled):
        numbers = Spellings.of(spelled, column.spelling)
        kinds += [numbers.unclear.filter(numbers.unclear.str.contains(","))]
        kinds += [spelled.filter(numbers.calling_for(mark)) for mark in OTHER_MARK]
    return pl.concat(each.head(1).rename("") for each in kinds)


def spellings_in_file(
    columns: Sequence[Known], telling: Sequence[pl.Series], notes: SourceNotes
) -> list[Spelling]:
    """Each column's known spelling, with what the file was told or shows in its `telling_cells`."""
    pairs = list(zip(columns, telling, strict=True))
    marks = [_marks(*pair) if notes.has_locale else set() for pair in pairs]
    orders = [_orders(*pair) if notes.has_locale else set() for pair in pairs]
    known = [column.spelling for column in columns]
    new_mark = _departure(marks, [each.decimal or "." for each in known])
    new_order = _departure(orders, [each.date_order for each in known])
    spellings = []
    for (column, cells), own_marks, own_orders in zip(pairs, marks, orders, strict=True):
        spelling = column.spelling
        given = notes.options.of_column(column.name)
        mark = _sole(own_marks) or given.decimal or new_mark or spelling.decimal
        if mark is None and notes.separator == ";" and cells.str.contains(",").any():
            mark = ","
        if matches(column.name, notes.stored_numbers) and not cells.str.ends_with(STORED).any():
            mark = "."
        order = spelling.date_order
        if order != "year_first":
            order = _sole(own_orders) if own_orders else new_order or order
        found = {
            "decimal": mark,
            "date_order": given.date_order or order,
            "first_year": given.first_year or spelling.first_year,
            "missing_values": [*spelling.missing_values, *(given.missing_values or ())],
            "words": spelling.words | (given.words or {}),
        }
        spellings.append(spelling.model_copy(update=found))
    return spellings


def _marks(column: Known, telling: pl.Series) -> set[DecimalMark]:
    if column.type != "number" or not len(telling):
        return set()
    numbers = Spellings.of(telling.filter(~telling.str.ends_with(STORED)), column.spelling)
    return {mark for mark in OTHER_MARK if numbers.calling_for(mark).any()}


def _orders(column: Known, telling: pl.Series) -> set[DateOrder]:
    """Both, where the file leaves the order in doubt."""
    if column.type != "datetime" or not len(telling):
        return set()
    shown = DateSpellings.of(telling).evidence
    known = column.spelling.date_order
    is_slip = known is not None and known not in shown and telling.n_unique() < TELLING_CELLS
    return set(USUAL_ORDERS) if is_slip else shown


def _departure(
    shown: list[set[Convention]], known: Sequence[Convention | None]
) -> Convention | None:
    """What all the columns that show anything agree on, if that is news for one of them."""
    agreed = _sole({each for own in shown for each in own})
    is_news = any(now and then != agreed for now, then in zip(shown, known, strict=True))
    return agreed if is_news else None


def _sole(conventions: set[Convention]) -> Convention | None:
    return next(iter(conventions)) if len(conventions) == 1 else None
