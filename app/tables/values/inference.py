"""Decides each column's type from all of its cells, and converts it."""

import math
from typing import Any

import polars as pl

from app.errors import listed, quoted
from app.tables.rows import Rows
from app.tables.table import ColumnType, Format, Spelling
from app.tables.values.conventions import decimal_mark, read_dates
from app.tables.values.dates import MOMENT, numbered_moments, within_calendar
from app.tables.values.drafts import Draft
from app.tables.values.durations import CLOCKS
from app.tables.values.known import largest_share, with_words
from app.tables.values.labels import FEW_LEVELS
from app.tables.values.missing import LIKELY_MARK, blanked, without_marked
from app.tables.values.numbers import Spellings, is_known_unit
from app.tables.values.roles import names_levels
from app.tables.values.suspicions import are_dates, check_dates, check_numbers, with_codes_like_gaps
from engine.service_api import MOST_LEVELS

# Stray text is rare in one cell of a hundred or, up to three cells, in one of twenty.
RARE_SHARE, SMALL_SHARE, FEW_STRAYS = 0.01, 0.05, 3
SHOWN_CELLS = 5


def finish(column: Draft, rows: Rows, found: Format) -> tuple[ColumnType, pl.Series]:
    """A column whose reading is in question stays as it was written."""
    values, options = column.values, column.options
    if column.numbers is not None:
        values = _numbers(column, column.numbers, found)
    elif column.dates is not None:
        values = read_dates(column, column.dates, found)
    # Words such as 'none' mark a missing number only beside numbers.
    if len(column.candidates) and not column.candidates.count() and not column.asked:
        values = None
    if values is None or not _accepts(column, values, rows):
        column.spelling = Spelling()
        return words_of(column)
    if values.dtype != MOMENT and column.asked is None and are_dates(column.name, values):
        moments = numbered_moments(values)
        if moments.count() == values.count():
            column.spelling, values = Spelling(), moments
    if values.dtype == MOMENT:
        values = within_calendar(values, column.name, column.warnings)
        check_dates(column, values)
        return "datetime", values
    _warn_of_conversions(column)
    values = with_words(values, column.text, options.words or {})
    values = finite(column, without_marked(values, options.missing_values), rows)
    if column.asked is None and names_levels(column.name, values):
        column.text = values.cast(pl.String)
        return "category" if are_levels(column.text.drop_nulls()) else "text", column.text
    check_numbers(column, values)
    return "number", values


def _numbers(column: Draft, numbers: Spellings, found: Format) -> pl.Series | None:
    letters = numbers.parts.filter(numbers.readable).select("suffix", "currency").unique().rows()
    is_told = column.options.magnitudes is not None
    if numbers.spelling.magnitudes and not is_told and letters in ([("K", None)], [("M", None)]):
        ((letter, _),) = letters
        column.ask(
            f"holds values such as {quoted(column.candidates.drop_nulls()[0])}, whose {letter} may "
            "be a unit or a multiple.",
            {"a unit": {"unit": letter}, "a multiple": {"magnitudes": True}},
        )
    mark = decimal_mark(column, numbers, found)
    if mark is None or column.question:
        return None
    values = numbers.values(mark)
    is_shown = not column.stored and (numbers.evidence or len(numbers.unclear))
    bounds = (numbers.parts["bound"] & values.is_not_null()).any()
    learned = {"decimal": mark if is_shown else None, "bounds": bounds}
    column.spelling = numbers.spelling.model_copy(update=learned)
    infinite = column.candidates.str.contains(r"(?i)^[-+]?(inf|infinity|∞)$")
    return pl.select(pl.when(infinite).then(float("inf")).otherwise(values)).to_series()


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
        column.warn("unit_removed", f"was read as {how}.")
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
    if column.spelling.unit == "%" and column.numbers and not column.asked:
        # A plain 12 among percentages would be 1200%.
        is_plain = column.numbers.parts["unit"].is_null()
        shares = values.filter(~is_plain).drop_nulls().to_numpy()
        is_too_large = is_plain & (values.abs() > largest_share((shares.min(), shares.max())))
        if is_too_large.any():
            _ask_of_strays(column, is_too_large, values, rows)
            return False
    if not len(column.candidates) or column.candidates.count() == values.count():
        return True
    is_stray = column.candidates.is_not_null() & values.is_null()
    strays = column.candidates.filter(is_stray)
    words = strays.filter(~strays.str.contains(LIKELY_MARK))
    is_measured = values.dtype == MOMENT or not _may_be_levels(values)
    # As T for a trace of rain does, such a word may stand for a number.
    recurs = (words.unique_counts() >= FEW_STRAYS).any() and values.dtype != MOMENT
    if column.asked or (are_gaps(strays, values) and not recurs):
        note_unread(column, is_stray, values, rows)
        return True
    are_codes = column.spelling.unit is None and words.str.contains("[0-9]").sum() > len(words) / 2
    has_many_values = 4 * values.count() >= len(strays)
    if has_many_values and is_measured and not are_codes:
        _ask_of_strays(column, is_stray, values, rows)
    elif has_many_values:
        column.warn(
            "mixed_column",
            f"mixes {_kind(values)} with other text, such as {examples(column, is_stray, rows)}, "
            f"so it is not read as {_kind(values)}. If it should be, set 'types'.",
        )
    return False


def _ask_of_strays(column: Draft, is_stray: pl.Series, values: pl.Series, rows: Rows) -> None:
    words = column.candidates.filter(is_stray).unique(maintain_order=True)
    choices: dict[str, ColumnType | dict[str, Any]] = {}
    if values.dtype != MOMENT and len(words) <= FEW_STRAYS:
        choices["they are 0"] = {"words": dict.fromkeys(words, 0)}
    if values.filter(is_stray).count():
        choices["they are shares, so 1 is 100%"] = "number"
    else:
        choices["they are missing"] = "datetime" if values.dtype == MOMENT else "number"
    column.ask(
        f"holds {_kind(values)}, and also {examples(column, is_stray, rows)}. What do those mean?",
        {**choices, "every cell is a label": "category"},
    )


def note_unread(column: Draft, is_stray: pl.Series, values: pl.Series, rows: Rows) -> None:
    column.note_strays(
        "stray_values",
        f"holds {_kind(values)}, except for {examples(column, is_stray, rows)}. These count as "
        "missing. Correct them, or set 'types' to read the column as a category.",
    )


def _kind(values: pl.Series) -> str:
    return "dates" if values.dtype == MOMENT else "numbers"


def examples(column: Draft, is_shown: pl.Series, rows: Rows) -> str:
    places = is_shown.arg_true()
    shown = [f"{quoted(column.text[row], 30)} in {rows.place(row)}" for row in places[:SHOWN_CELLS]]
    return listed(shown) + (f" and {more:,} more" if (more := len(places) - len(shown)) else "")


def _may_be_levels(values: pl.Series) -> bool:
    return values.n_unique() <= FEW_LEVELS and (values % 1 == 0).all()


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


def finite(column: Draft, values: pl.Series, rows: Rows) -> pl.Series:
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


def words_of(column: Draft) -> tuple[ColumnType, pl.Series]:
    text = with_codes_like_gaps(column)
    distinct = text.drop_nulls().unique()
    if not (composed := distinct.str.normalize("NFC")).equals(distinct):
        text, distinct = text.str.normalize("NFC"), composed.unique()
    if len(distinct) <= 6 and distinct.str.to_lowercase().is_in(["true", "false"]).all():
        text = text.str.to_lowercase()
    if column.asked in ("category", "text"):
        return column.asked, text
    return "category" if are_levels(text.drop_nulls()) else "text", text
