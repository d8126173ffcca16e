"""The cells of appended rows, read with the old rows' types and conventions.

A month's rows may be too few to show a decimal mark or the order of day and month, so the old
rows decide what the new ones leave open. What would change a column's meaning is refused.
"""

from dataclasses import replace
from datetime import date

import polars as pl

from app.datasets.appending.new_levels import as_old_levels, holds_values
from app.datasets.appending.old_rows import OldRows
from app.errors import InvalidError, listed, quoted
from app.tables.columns import Typed
from app.tables.layout.margins import Rows
from app.tables.table import DateOrder, DecimalMark, Format, ReadOptions, Spelling
from app.tables.values.conventions import settle_conventions
from app.tables.values.dates import MOMENT, POSIX_FIRST_YEAR
from app.tables.values.drafts import Draft
from app.tables.values.durations import CLOCKS, seconds
from app.tables.values.inference import are_gaps, finish
from app.tables.values.numbers import Spellings

# One date against the old rows' order may be a slip, and cannot turn the others round.
TELLING_DATES = 2
SHOWN_CELLS = 3
_WORDS = {"number": "numbers", "datetime": "dates", "category": "words", "text": "words"}


class AsBefore:
    """A `Conversion`. Its faults wait for `raise_faults`, since they may lie in a row of totals."""

    def __init__(self, old: OldRows, *, old_names: dict[str, str], named: set[str]) -> None:
        """`old_names` is by the new file's names. `named` are the columns that `types` names."""
        self._old = old.dataset
        self._old_values = old.values
        self._old_spellings = old.dataset.source.spellings
        self._old_decimal = old.decimal
        self._old_names = old_names
        self._named = named
        self._numbered_dates = old.numbered_dates
        self._faults: list[InvalidError] = []

    def __call__(
        self, drafts: list[Draft], rows: Rows, options: ReadOptions, found: Format
    ) -> list[Typed]:
        self._faults = []
        kept = [column.name in self._old_names for column in drafts]
        for column in drafts:
            column.name = self._old_names.get(column.name, column.name)
        old_columns = [column for column, is_kept in zip(drafts, kept, strict=True) if is_kept]
        settle_conventions(drafts, options, found)
        new_mark = self._other_mark(old_columns)
        new_order = self._other_order(old_columns)
        typed = []
        for column, is_kept in zip(drafts, kept, strict=True):
            if is_kept:
                self._spell_as_before(column)
                own = {
                    "decimal": options.decimal or self._mark(column, new_mark, found),
                    "date_order": options.date_order or self._order(column, new_order),
                }
                typed.append(self._finish(column, rows, options.model_copy(update=own), found))
            else:
                typed.append(finish(column, rows, options, found))
                column.warnings.clear()  # it will be left out
        return typed

    def raise_faults(self) -> None:
        """Refuses the file for the first fault's kind, and names each column that has it."""
        if self._faults:
            code = self._faults[0].code
            details = [fault.detail for fault in self._faults if fault.code == code]
            raise InvalidError(code, listed(details, 3, " "))

    def _refuse(self, code: str, column: Draft, reason: str) -> None:
        self._faults.append(InvalidError(code, f"{quoted(column.name)} {reason}"))

    def _spelling(self, column: Draft) -> Spelling:
        return self._old_spellings.get(column.name, Spelling())

    def _old_mark(self, column: Draft) -> DecimalMark | None:
        return self._spelling(column).decimal or self._old_decimal

    def _old_order(self, column: Draft) -> DateOrder | None:
        return self._spelling(column).date_order or self._old.format.date_order

    def _other_mark(self, columns: list[Draft]) -> DecimalMark | None:
        """The decimal mark, if the file shows that it is not the old one."""
        for column in columns:
            shown = column.numbers and not column.stored and column.numbers.evidence
            if shown and self._old_mark(column) not in (None, shown):
                return shown
        return None

    def _other_order(self, columns: list[Draft]) -> DateOrder | None:
        """The order of day and month, if the file shows that it is not the old one."""
        for column in columns:
            if column.dates is not None and len(shown := column.dates.evidence) == 1:
                (order,) = shown
                one_way = column.dates.day_first.is_null() != column.dates.month_first.is_null()
                is_telling = column.candidates.filter(one_way).n_unique() >= TELLING_DATES
                if is_telling and self._old_order(column) not in (None, "year_first", order):
                    return order
        return None

    def _mark(self, column: Draft, other: DecimalMark | None, found: Format) -> DecimalMark | None:
        numbers, old_mark = column.numbers, self._old_mark(column)
        if numbers is None or column.stored or old_mark is None:
            return None
        mark = numbers.evidence or other or old_mark
        example = numbers.ambiguous_example
        is_another_export = found.separator != self._old.format.separator and not numbers.evidence
        if example is not None and (mark != old_mark or is_another_export):
            how = "a decimal mark" if mark in example else "grouping thousands"
            column.warn(
                "ambiguous_number",
                f"holds values such as {example}, whose sign was read as {how}. The file is not "
                "written as the old one was. If that is wrong, set 'decimal'.",
            )
        return mark

    def _order(self, column: Draft, other: DateOrder | None) -> DateOrder | None:
        dates, old_order = column.dates, self._old_order(column)
        if dates is None or old_order is None:
            return None
        if old_order == "year_first":
            return old_order
        if not (dates.day_first != dates.month_first).any():
            return None  # no date could be read in two ways
        shown = dates.evidence
        if other is not None and shown <= {other}:
            column.warn(
                "date_order_assumed",
                f"was read {other}, as the new file shows, although the old rows are {old_order}. "
                "If that is wrong, set 'date_order'.",
            )
            return other
        if shown and old_order not in shown:
            example = column.candidates.filter(dates.readable & dates.values(old_order).is_null())
            self._refuse(
                "ambiguous_dates",
                column,
                f"is {old_order} in the dataset, which {quoted(example[0])} cannot be. Correct "
                "it, or set 'date_order'.",
            )
        return old_order

    def _spell_as_before(self, column: Draft) -> None:
        """Among a few cells, 3M could be a unit and 12:30 either of two durations."""
        before = self._spelling(column)
        if column.numbers is not None and (before.magnitudes or before.footnotes):
            own = column.numbers.spelling
            if own.unit is None or own.unit.isalpha():
                known = before.model_copy(update={"bounds": True, "strays": False})
                column.numbers = Spellings.of(column.candidates, known)
        old_clock = next((clock for clock in CLOCKS if clock == before.unit), None)
        if old_clock and column.spelling.unit in CLOCKS and column.values is not None:
            column.values = seconds(column.candidates, old_clock).fill_null(column.values)
            column.spelling = Spelling(unit=old_clock)

    def _finish(self, column: Draft, rows: Rows, options: ReadOptions, found: Format) -> Typed:
        kind, values = finish(column, rows, options, found)
        old_values = self._old_values[self._old.slot(column.name)]
        if not old_values.count() or not values.count() + column.text.count():
            return kind, values
        is_named = column.name in self._named
        if kind in ("category", "text"):
            if not is_named:
                values = as_old_levels(column, values, old_values, any_case=kind == "category")
                if holds_values(values) and not holds_values(old_values, every=False):
                    self._refuse_type(column, rows, values.is_not_null(), "numbers or dates")
            return kind, values
        self._check_conventions(column)
        if not is_named:
            self._check_type(column, rows, values, old_values)
        return kind, self._in_old_century(column, values)

    def _check_conventions(self, column: Draft) -> None:
        for warning in column.warnings:
            if warning.code == "ambiguous_dates":
                self._faults.append(InvalidError(warning.code, warning.message))
        old_unit, unit = self._spelling(column).unit, column.spelling.unit
        if old_unit and unit and old_unit != unit:
            self._refuse(
                "unit_mismatch",
                column,
                f"is in {quoted(old_unit)} in the dataset, and in {quoted(unit)} in the new file. "
                "Convert the new values.",
            )
        elif old_unit in ("%", *CLOCKS) and unit is None:
            how = "shares, so 12% is 0.12" if old_unit == "%" else "seconds"
            column.warn(
                "unit_assumed",
                f"was written with {quoted(old_unit)} and is stored as {how}. The new values are "
                "plain numbers, and were left as they are; check them.",
            )

    def _check_type(
        self, column: Draft, rows: Rows, values: pl.Series, old_values: pl.Series
    ) -> None:
        before = self._spelling(column)
        if column.spelling.unit in CLOCKS and before.unit is None and len(column.candidates):
            if column.candidates.str.contains(":").any():  # Parquet's durations have no colon
                self._refuse_type(column, rows, values.is_not_null(), "times")
        elif _has_no_dates(column) and column.name not in self._numbered_dates:
            self._refuse_type(column, rows, column.candidates.is_not_null(), "other values")
        elif _are_times_of_day(values) and not _are_times_of_day(old_values):
            self._refuse_type(column, rows, column.text.is_not_null(), "times of day")
        elif any(warning.code == "stray_values" for warning in column.warnings):
            is_stray = column.candidates.is_not_null() & values.is_null()
            if values.dtype.is_numeric():  # infinities and marked numbers are gaps in any case
                is_stray &= column.candidates.cast(pl.Float64, strict=False).is_null()
            is_usual = before.strays and is_stray.sum() <= values.count()
            if is_stray.any() and not (
                is_usual or are_gaps(column.candidates.filter(is_stray), values)
            ):
                self._refuse_type(column, rows, is_stray, "other values")

    def _refuse_type(self, column: Draft, rows: Rows, is_wrong: pl.Series, found: str) -> None:
        if not is_wrong.any():
            return
        kind = self._old.column(column.name).type
        shown = is_wrong.arg_true().head(SHOWN_CELLS)
        examples = listed([f"{quoted(column.text[row], 30)} in {rows.place(row)}" for row in shown])
        loss = ", and what cannot be read is then missing" if _WORDS[kind] != "words" else ""
        self._refuse(
            "type_mismatch",
            column,
            f"holds {_WORDS[kind]} in the dataset, but the new file has {found} there, such as "
            f"{examples}. Correct the file. To take it as it is, set this column to {kind} in "
            f"'types'{loss}.",
        )

    def _in_old_century(self, column: Draft, values: pl.Series) -> pl.Series:
        first_year = self._spelling(column).first_year
        if column.dates is None or first_year in (POSIX_FIRST_YEAR, column.spelling.first_year):
            return values
        if not column.dates.short_years(column.spelling.date_order):
            return values
        column.warnings = [each for each in column.warnings if each.code != "century_assumed"]
        column.spelling = column.spelling.model_copy(update={"first_year": first_year})
        return replace(column.dates, first_year=first_year).values(column.spelling.date_order)


def _has_no_dates(column: Draft) -> bool:
    """A column of dates none of which is written as one. Numbers would be taken for serial days."""
    return column.dates is not None and not column.dates.readable.any()


def _are_times_of_day(values: pl.Series) -> bool:
    """Those are stored as falling on the first day of 1970."""
    if values.dtype != MOMENT or not values.count():
        return False
    return bool((values.dt.date() == date(1970, 1, 1)).all())
