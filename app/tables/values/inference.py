"""Decides each column's type from all of its cells, and converts it."""

import math

import polars as pl

from app.errors import listed, quoted
from app.tables.layout.margins import Rows
from app.tables.table import ColumnType, Format, ReadOptions, Spelling
from app.tables.values.conventions import decimal_mark, read_dates
from app.tables.values.dates import MOMENT, within_calendar
from app.tables.values.drafts import Draft
from app.tables.values.durations import CLOCKS
from app.tables.values.labels import FEW_LEVELS
from app.tables.values.missing import LIKELY_MARK, blanked, marked_numbers
from app.tables.values.numbers import is_known_unit
from app.tables.values.suspicions import check_dates, check_levels, check_numbers
from engine.service_api import MOST_LEVELS

# Stray text is rare in one cell of a hundred or, up to three cells, in one of twenty.
RARE_SHARE, SMALL_SHARE, FEW_STRAYS = 0.01, 0.05, 3


def finish(
    column: Draft, rows: Rows, options: ReadOptions, found: Format
) -> tuple[ColumnType, pl.Series]:
    values = column.values
    if column.numbers is not None:
        mark = decimal_mark(column, options, found)
        values = column.numbers.values(mark)
        shown = not column.stored and (column.numbers.evidence or column.numbers.ambiguous_example)
        bounds = (column.numbers.parts["bound"] & values.is_not_null()).any()
        learned = {"decimal": mark if shown else None, "bounds": bounds}
        column.spelling = column.numbers.spelling.model_copy(update=learned)
        infinite = column.candidates.str.contains(r"(?i)^[-+]?(inf|infinity|∞)$")
        values = pl.select(pl.when(infinite).then(float("inf")).otherwise(values)).to_series()
    elif column.dates is not None:
        values = read_dates(column, column.dates, options, found)
        if values is None:
            return "text", column.text
    # Words such as 'none' mark a missing number only beside numbers.
    if len(column.candidates) and not column.candidates.count() and not column.asked:
        values = None
    if values is not None and _accepts(column, values, rows):
        if values.dtype == MOMENT:
            values = within_calendar(values, column.name, column.warnings)
            check_dates(column, values)
            return "datetime", values
        _warn_of_conversions(column)
        if marks := options.missing_values:
            values = blanked(values, values.cast(pl.Float64).is_in(marked_numbers(marks)))
        values = _finite(column, values, rows)
        check_numbers(column, values)
        return "number", values
    column.spelling = Spelling()
    return _words(column, column.text)


def _warn_of_conversions(column: Draft) -> None:
    """Whatever was taken off the numbers, or changed their size."""
    spelling, unit, numbers = column.spelling, column.spelling.unit, column.numbers
    if unit in CLOCKS:
        pairs = column.candidates.str.contains("^[0-9]+:[0-9]+$").any()
        other = "If those are minutes and seconds, write 0:12:30." if unit == "h:mm" else ""
        doubt = f", and 12:30 as {unit}. {other}".rstrip() if pairs else "."
        column.warn("unit_removed", f"was read as seconds{doubt}")
    if numbers is None:
        return
    parts = numbers.parts
    if unit:
        how = "shares, so 12% is 0.12" if unit == "%" else f"numbers without their {quoted(unit)}"
        is_needed = unit == "%" or not is_known_unit(unit)
        bare = is_needed and (numbers.readable & parts["unit"].is_null()).any()
        caveat = " Values without the sign were left as they are; check them." if bare else ""
        column.warn("unit_removed", f"was read as {how}.{caveat}")
    worded, negative = parts["suffix"] != "%", parts["odd_sign"]
    are_amounts = numbers.has_amounts and (numbers.readable & ~negative & ~parts["bound"]).any()
    for code, cells, how in (
        ("magnitude_applied", worded & spelling.magnitudes, "with K as a thousand, M as a million"),
        ("footnotes_removed", worded & spelling.footnotes, "without the letters, as footnotes"),
        ("bounds_as_values", parts["bound"], "as the limits that they name"),
        ("sign_assumed", negative & (not are_amounts), "as negative numbers"),
    ):
        for cell in column.text.filter(cells & numbers.readable).head(1):
            remedy = "If that is wrong, correct them, or set its type to category in 'types'."
            column.warn(code, f"holds values such as {quoted(cell)}, read {how}. {remedy}")
    accounts = (unit != "%" and is_known_unit(unit or "")) or (parts["before"] == "(").any()
    if accounts and (dashes := column.text.is_in(["-", "–", "—"]).sum()):
        column.warn(
            "missing_mark_assumed",
            f"holds a bare dash in {dashes:,} rows, which count as missing. If it means zero, as "
            "in accounts, write 0.",
        )


def _accepts(column: Draft, values: pl.Series, rows: Rows) -> bool:
    """Whether the column is numbers or dates despite any cells that are not. Names those."""
    if not len(column.candidates) or column.candidates.count() == values.count():
        return True
    stray = column.candidates.is_not_null() & values.is_null()
    strays = int(stray.sum())
    kind = "dates" if values.dtype == MOMENT else "numbers"
    where = [f"{quoted(column.candidates[r], 30)} in {rows.place(r)}" for r in stray.arg_true()[:5]]
    examples = listed(where) + (f" and {strays - 5:,} more" if strays > 5 else "")
    if column.asked or are_gaps(column.candidates.filter(stray), values):
        column.note_strays(
            "stray_values",
            f"holds {kind}, except for {examples}. These count as missing. Correct them, or set "
            "'types' to read the column as a category.",
        )
        return True
    if 4 * values.count() >= strays:
        column.warn(
            "mixed_column",
            f"mixes {kind} with other text, such as {examples}, so it is not read as {kind}. If it "
            "should be, set 'types'.",
        )
    return False


def are_gaps(strays: pl.Series, values: pl.Series) -> bool:
    """Whether each of these cells looks like a mark for a gap, or is rare enough for a slip."""
    words = strays.filter(~strays.str.contains(LIKELY_MARK))
    most = max(1, min(FEW_STRAYS, SMALL_SHARE * len(values)), RARE_SHARE * len(values))
    # However rare, a word that recurs among whole numbers that could be levels is a level too.
    recurs = values.dtype != MOMENT and (words.unique_counts() >= FEW_STRAYS).any()
    is_level = recurs and are_levels(values.drop_nulls()) and (values % 1 == 0).all()
    return values.count() > len(words) and len(words) <= most and not is_level


def are_levels(cells: pl.Series) -> bool:
    return 0 < cells.n_unique() <= min(MOST_LEVELS, max(FEW_LEVELS, len(cells) / 2))


def _finite(column: Draft, values: pl.Series, rows: Rows) -> pl.Series:
    if not values.dtype.is_float():
        return values
    if not math.isfinite(values.sum()):  # one quick look settles it for most columns
        if places := [rows.place(row) for row in values.is_infinite().arg_true()[:100]]:
            message = f"is infinite in {listed(places, 5)}. These count as missing."
            column.note_strays("infinite_values", message)
        values = blanked(values, ~values.is_finite())
    whole = all(map(float.is_integer, values.head(100).drop_nulls()))  # usually settles it
    whole = whole and ((values == values.round()) & (values.abs() < 2**53)).all()
    return values.cast(pl.Int64) if whole else values


def _words(column: Draft, text: pl.Series) -> tuple[ColumnType, pl.Series]:
    distinct = text.drop_nulls().unique()
    if not (composed := distinct.str.normalize("NFC")).equals(distinct):
        text, distinct = text.str.normalize("NFC"), composed.unique()
    if len(distinct) <= 6 and distinct.str.to_lowercase().is_in(["true", "false"]).all():
        text = text.str.to_lowercase()
    check_levels(column, distinct)
    if column.asked in ("category", "text"):
        return column.asked, text
    return "category" if are_levels(text.drop_nulls()) else "text", text
