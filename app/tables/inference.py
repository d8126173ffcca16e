"""Decides each column's type from all of its cells, and converts it."""

import re

import polars as pl

from app.errors import listed, quoted
from app.tables.conventions import decimal_mark, read_dates
from app.tables.dates import MOMENT
from app.tables.drafts import Draft
from app.tables.margins import Rows
from app.tables.missing import blanked
from app.tables.numbers import Spellings
from app.tables.table import ColumnType, Expectations, Format, ReadOptions
from engine.service_api import MOST_LEVELS

FEW_LEVELS = 20
_DATE_NAME = re.compile(r"date|datum|fecha|^day$|time", re.IGNORECASE)


def finish(
    column: Draft, rows: Rows, options: ReadOptions, found: Format, expected: Expectations
) -> tuple[ColumnType, pl.Series]:
    values = column.values
    if column.numbers is not None:
        values = column.numbers.values(decimal_mark(column, options, found))
        assert column.candidates is not None
        infinite = column.candidates.str.contains(r"(?i)^[-+]?(inf|infinity|∞)$")
        values = pl.select(pl.when(infinite).then(float("inf")).otherwise(values)).to_series()
    elif column.dates is not None:
        values = read_dates(column, column.dates, options, found, expected.date_order)
        if values is None:
            assert column.text is not None
            return "text", column.text
    # Words such as 'none' mark a missing number only beside numbers.
    if column.candidates is not None and not column.candidates.count() and not column.asked:
        values = None
    if values is not None and _accepts(column, values, rows):
        if values.dtype == MOMENT:
            return "datetime", blanked(values, ~values.dt.year().is_between(1, 9999))
        if column.numbers and column.numbers.unit:
            unit = column.numbers.unit
            how = (
                "shares, so 12% is 0.12" if unit == "%" else f"numbers without their {quoted(unit)}"
            )
            bare = unit == "%" and column.numbers.has_bare_numbers
            caveat = " Values without the sign were left as they are; check them." if bare else ""
            column.warn("unit_removed", f"was read as {how}.{caveat}")
        if options.missing_values:  # -999 also marks -999.0
            marks = Spellings.of(pl.Series(options.missing_values)).values(".").drop_nulls()
            values = blanked(values, values.cast(pl.Float64).is_in(marks.to_list()))
        values = _finite(column, values, rows)
        if column.asked is None and _DATE_NAME.search(column.name) and _may_count_days(values):
            column.warn(
                "dates_as_numbers",
                "is read as numbers, but looks like dates as spreadsheets or databases number "
                "them. If so, set its type to datetime in 'types'.",
            )
        return "number", values
    assert column.text is not None
    return _words(column, column.text)


def _may_count_days(values: pl.Series) -> bool:
    numbered = values.is_between(20_000, 80_000) | values.is_between(19_000_101, 21_001_231)
    numbered |= values.is_between(6 * 10**11, 4 * 10**12)  # milliseconds, as pandas writes JSON
    return bool(values.count() and numbered.all())


def _accepts(column: Draft, values: pl.Series, rows: Rows) -> bool:
    """Whether the column is numbers or dates despite any cells that are not. Names those."""
    if column.candidates is None:
        return True
    stray = column.candidates.is_not_null() & values.is_null()
    strays, readable = int(stray.sum()), values.count()
    if not strays:
        return True
    kind = "dates" if values.dtype == MOMENT else "numbers"
    where = [f"{quoted(column.candidates[r], 30)} in {rows.place(r)}" for r in stray.arg_true()[:5]]
    examples = listed(where) + (f" and {strays - 5:,} more" if strays > 5 else "")
    # Few distinct numbers beside a common word, as in 2, 3, 4, 'more', are a category's levels.
    varied = strays <= 3 or strays < readable / 9 or values.n_unique() > FEW_LEVELS
    if column.asked or (readable > strays and varied):
        column.warn(
            "stray_values",
            f"holds {kind}, except for {examples}. These count as missing. Correct them, or set "
            "'types' to read the column as a category.",
        )
        return True
    if 4 * readable >= strays:
        column.warn(
            "mixed_column",
            f"mixes {kind} with other text, such as {examples}, so it is not read as {kind}. If it "
            "should be, set 'types'.",
        )
    return False


def _finite(column: Draft, values: pl.Series, rows: Rows) -> pl.Series:
    if not values.dtype.is_float():
        return values
    if not values.is_finite().all():
        if infinite := values.is_infinite().arg_true().head(100).to_list():
            places = listed([rows.place(row) for row in infinite], 5)
            column.warn("infinite_values", f"is infinite in {places}. These count as missing.")
        values = blanked(values, ~values.is_finite())
    parts = (values.head(100), values)  # the first rows usually settle it
    whole = all(((part == part.round()) & (part.abs() < 2**53)).all() for part in parts)
    return values.cast(pl.Int64) if whole else values


def _words(column: Draft, text: pl.Series) -> tuple[ColumnType, pl.Series]:
    text = text.str.normalize("NFC")
    distinct = text.drop_nulls().unique()
    if len(distinct) <= 6 and distinct.str.to_lowercase().is_in(["true", "false"]).all():
        text = text.str.to_lowercase()
    repeated = len(distinct) <= min(MOST_LEVELS, max(FEW_LEVELS, text.count() / 2))
    if column.asked in ("category", "text"):
        return column.asked, text
    return "category" if repeated and len(distinct) else "text", text
