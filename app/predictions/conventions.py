"""Whether new rows are spelled as the training rows were. They are, unless their cells show not."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, TypeVar

import polars as pl
from pydantic import BaseModel

from app.errors import quoted
from app.models.reading import Cells, ColumnReader
from app.tables.names import matches
from app.tables.table import DateOrder, DecimalMark, SourceNotes, Spelling
from app.tables.values.dates import DateSpellings, iso_moments
from app.tables.values.known import POINT_OR_THOUSANDS
from app.tables.values.numbers import NEARLY_ALL, STORED, Spellings, is_known_unit
from engine.service_api import Notice

# One cell against the training rows' spelling may be a slip.
TELLING_CELLS = 2
Choice = TypeVar("Choice")


class Conventions(BaseModel):
    spellings: list[Spelling]
    warnings: list[Notice]


@dataclass
class Evidence:
    """What a column's text shows. It adds up over the parts of a table."""

    reader: ColumnReader
    marks: Counter[DecimalMark] = field(default_factory=Counter)
    orders: dict[DateOrder, set[str]] = field(default_factory=dict)
    units: Counter[str] = field(default_factory=Counter)
    numbers: int = 0
    unclear: str | None = None  # a value that the mark or the order decides
    dotted: bool = True
    is_mixed: bool = False  # of stored numbers and text that is unclear

    def add(self, cells: Cells) -> None:
        if self.reader.encoding.levels is not None:
            return
        if not isinstance(cells, pl.Series):
            cells = pl.Series([cell for cell in cells if isinstance(cell, str)], dtype=pl.String)
        if cells.dtype in (pl.String, pl.Categorical):
            text = cells.cast(pl.String).str.strip_chars().drop_nulls()
            is_date = self.reader.encoding.type == "datetime"
            (self._add_dates if is_date else self._add_numbers)(text)

    def _add_numbers(self, text: pl.Series) -> None:
        is_plain = text.cast(pl.Float64, strict=False).is_not_null()
        is_stored = text.str.ends_with(STORED)
        self.is_mixed |= bool(is_stored.any())
        pointed = text.filter(is_plain & ~is_stored & text.str.contains(".", literal=True))
        either = pointed.filter(pointed.str.contains(POINT_OR_THOUSANDS))
        self.marks["."] += len(pointed) - len(either)
        self.numbers += int(is_plain.sum())
        self.unclear = self.unclear or next(iter(either.head(1)), None)
        if not is_plain.all():
            rest = text.filter(~is_plain)
            as_trained = Spellings.of(rest, self.reader.spelling)
            self.units.update(dict(as_trained.parts["unit"].drop_nulls().value_counts().rows()))
            self.numbers += as_trained.parts["gap"].count()
            self.marks.update(
                {mark: int(as_trained.calling_for(mark).sum()) for mark in (".", ",")}
            )
            self.unclear = self.unclear or as_trained.ambiguous_example

    def _add_dates(self, text: pl.Series) -> None:
        if iso_moments(text) is not None:
            return
        distinct = text.unique(maintain_order=True)
        dates = DateSpellings.of(distinct)
        day, month = dates.day_first, dates.month_first
        for order in dates.evidence:
            only = day.is_null() if order == "month_first" else month.is_null()
            self.orders.setdefault(order, set()).update(
                distinct.filter(only & dates.readable).head(9)
            )
        if len(unclear := distinct.filter(day != month)):
            self.unclear = self.unclear or unclear[0]
            self.dotted &= bool(unclear.str.contains(r"^[0-9]+\.").all())

    @property
    def mark(self) -> DecimalMark | None:
        point, comma = self.marks["."], self.marks[","]
        if point and comma and self.reader.spelling.decimal:
            return self.reader.spelling.decimal
        return None if not point + comma else "." if point >= comma else ","

    @property
    def order(self) -> DateOrder | None:
        if len(self.orders) != 1:
            return None
        ((order, cells),) = self.orders.items()
        agrees = self.reader.spelling.date_order in (None, order)
        return order if agrees or len(cells) >= TELLING_CELLS else None


def settle(columns: list[Evidence], notes: SourceNotes) -> Conventions:
    trained = [column.reader.spelling for column in columns]
    marks = _chosen([column.mark for column in columns], [each.decimal for each in trained])
    orders = _chosen([column.order for column in columns], [each.date_order for each in trained])
    found = Conventions(spellings=[], warnings=[])
    for column, mark, order in zip(columns, marks, orders, strict=True):
        said: list[tuple[str, str]] = []
        if column.reader.encoding.type == "datetime":
            changes = {"date_order": notes.options.date_order or _order(column, order, said)}
        else:
            changes = _number_spelling(column, mark, notes, said)
        found.spellings.append(column.reader.spelling.model_copy(update=changes))
        name = quoted(column.reader.encoding.name)
        found.warnings += [Notice(code, f"{name} {message}") for code, message in said]
    return found


def _chosen(shown: list[Choice | None], trained: list[Choice | None]) -> list[Choice | None]:
    """A column that shows nothing follows training, unless another column departs from it."""
    pairs = list(zip(shown, trained, strict=True))
    agreed = set(shown) - {None}
    common = agreed.pop() if len(agreed) == 1 else None
    changed = any(now and then and now != then for now, then in pairs)
    return [now or ((common or then) if changed else (then or common)) for now, then in pairs]


def _order(
    column: Evidence, order: DateOrder | None, said: list[tuple[str, str]]
) -> DateOrder | None:
    trained = column.reader.spelling.date_order
    if trained == "year_first":
        return trained
    if column.orders and column.order is None:
        order = None
    elif order is None and column.dotted:
        order = "day_first"
    if column.unclear is not None and order is None:
        message = f"could be day first or month first, as in {quoted(column.unclear)}, so such rows"
        said.append(
            ("ambiguous_dates", f"{message} are not scored. Set 'date_order', or write 2024-01-31.")
        )
    elif column.unclear is not None and order != trained and (trained or not column.order):
        unlike = f", although the model's training dates were {trained}" if trained else ""
        said.append(
            ("date_order_assumed", f"was read {order}{unlike}. If that is wrong, set 'date_order'.")
        )
    return order


def _number_spelling(
    column: Evidence, mark: DecimalMark | None, notes: SourceNotes, said: list[tuple[str, str]]
) -> dict[str, Any]:
    trained, example, given = column.reader.spelling, column.unclear, notes.options.decimal
    if matches(column.reader.encoding.name, notes.stored_numbers) and not column.is_mixed:
        mark = "."
    elif given:
        mark = given if column.marks[given] else column.mark or given
    elif example:
        european = notes.separator == ";" and "," in example
        mark = mark or ("," if european else ".")
        if column.mark:
            doubtful = trained.decimal not in (None, mark) or (+column.marks).keys() != {mark}
        else:
            as_written = mark in example and trained.decimal is None
            doubtful = (mark != trained.decimal and not as_written) or (european and mark == ".")
        if doubtful:
            how = "a decimal mark" if mark in example else "grouping thousands"
            message = f"holds values such as {example}, whose sign was read as {how}."
            said.append(("ambiguous_number", f"{message} If that is wrong, set 'decimal'."))
    unit = trained.unit
    if unit is None and column.units:
        found, count = max(column.units.items(), key=lambda each: (each[1], each[0]))
        if is_known_unit(found) or count >= max(NEARLY_ALL * column.numbers, TELLING_CELLS):
            unit = None if is_known_unit(found) else found
            how = (
                "shares, so 12% is 0.12"
                if found == "%"
                else f"numbers without their {quoted(found)}"
            )
            said.append(("unit_removed", f"was read as {how}. The training rows had no unit."))
    return {"decimal": mark, "unit": unit}
