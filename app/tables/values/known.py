"""Cells whose type and spelling are known. Appending, predicting and scoring all read them here.

Each cell is read without regard to the others.
"""

from typing import NamedTuple, TypeAlias

import polars as pl

from app.tables.table import Spelling
from app.tables.values.dates import MOMENT, DateSpellings, iso_moments, numbered_moments
from app.tables.values.durations import CLOCKS, elapsed_seconds, seconds, seconds_in
from app.tables.values.missing import MARKS_AMONG_VALUES, blanked, without_marked
from app.tables.values.numbers import OTHER_MARK, Spellings, has_other_unit
from engine.service_api import ANSWERS

Span: TypeAlias = tuple[float, float]
"""The least and the greatest of a column's known values. Dates are microseconds since 1970."""

# A point that may be grouping thousands.
POINT_OR_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"
DOTTED_DATE = r"^[0-9]+\."
# Milliseconds before 1966, which no other numbered date can be taken for.
_SURELY_MILLISECONDS = -1e11


class Values(NamedTuple):
    values: pl.Series  # numbers, or dates in UTC. Null where a cell is missing or cannot be read
    is_gap: pl.Series


def read_values(
    cells: pl.Series, spelling: Spelling, span: Span | None, *, are_dates: bool
) -> Values:
    is_typed = cells.dtype == MOMENT if are_dates else cells.dtype.is_numeric()
    if is_typed:
        values = cells.fill_nan(None) if cells.dtype.is_float() else cells
        is_gap = values.is_null()
        is_percent = pl.repeat(False, len(cells), eager=True)
    else:
        text = cells.cast(pl.String).str.strip_chars()
        values = text.cast(pl.Float64, strict=False).fill_nan(None)
        if spelling.missing_values or values.count() < text.count():
            is_usual_mark = text.str.to_lowercase().is_in(MARKS_AMONG_VALUES)
            is_mark = is_usual_mark | text.is_in(spelling.missing_values)
            text = blanked(text, is_mark & ~text.is_in(list(spelling.words)))
        is_gap = text.is_null()
        is_percent = text.str.contains("%", literal=True)
        values = _dates(text, spelling, span) if are_dates else _numbers(text, spelling, span)

    if not are_dates:
        unmarked = without_marked(values, spelling.missing_values)
        is_gap |= unmarked.is_null() & values.is_not_null()
        return Values(_in_same_scale(unmarked, is_percent, spelling, span), is_gap)
    if spelling.missing_values:
        marks = read_moments(pl.Series(spelling.missing_values), spelling)
        is_gap |= values.is_in(marks.drop_nulls().implode()).fill_null(False)
    return Values(blanked(values, is_gap), is_gap)


def _numbers(text: pl.Series, spelling: Spelling, span: Span | None) -> pl.Series:
    values = read_numbers(text, spelling)
    if span == (0, 1) and values.count() < text.count():
        words = text.filter(values.is_null()).drop_nulls().unique()
        answers = {word: ANSWERS.code_of(word) for word in words}
        values = values.fill_null(
            text.replace_strict(answers, default=None, return_dtype=pl.Float64)
        )
    return values


def largest_share(span: Span) -> float:
    """Past this, a plain number is more likely a percentage than a share like the known ones."""
    known = max(map(abs, span))
    return max(2 * known, min(10 * known, 1))


def _in_same_scale(
    values: pl.Series, is_percent: pl.Series, spelling: Spelling, span: Span | None
) -> pl.Series:
    """12% is 0.12, but a plain column may hold either that or 12. Only one may be plausible."""
    if spelling.unit == "%" and span is not None:
        return blanked(values, ~is_percent & (values.abs() > largest_share(span)))
    if spelling.unit == "%" or not is_percent.any():
        return values
    most = largest_share(span or (0, 0))
    is_share = values.abs().is_between(most / 100, most, closed="right") | (values == 0)
    return blanked(values, is_percent & ~is_share)


def _dates(text: pl.Series, spelling: Spelling, span: Span | None) -> pl.Series:
    numbers = text.cast(pl.Float64, strict=False)
    if not numbers.count():
        return read_moments(text, spelling)
    moments = numbered_moments(numbers).cast(pl.Int64)
    # pandas's milliseconds around 1970 look like other counts. The known dates decide.
    are_milliseconds = numbers <= _SURELY_MILLISECONDS
    if span is not None:
        low, high = span
        near = (2 * low - high, 2 * high - low)
        fits_otherwise = moments.is_between(*near).fill_null(False)
        are_milliseconds |= (
            (numbers % 1 == 0) & (1000 * numbers).is_between(*near) & ~fits_otherwise
        )
    by_pandas = blanked(1000 * numbers, ~are_milliseconds).cast(pl.Int64, strict=False)
    moments = by_pandas.fill_null(moments).cast(MOMENT)
    return moments.fill_null(read_moments(blanked(text, moments.is_not_null()), spelling))


def read_numbers(text: pl.Series, spelling: Spelling) -> pl.Series:
    """Null where a cell is no number, or has another unit."""
    values = text.cast(pl.Float64, strict=False)
    spelled = values.is_null()
    if spelling.decimal == ",":
        spelled |= text.str.contains(POINT_OR_THOUSANDS)
    if not len(rows := (spelled & text.is_not_null()).arg_true()):
        return values
    rest = text.gather(rows)
    distinct = rest.unique()
    if clock := next((each for each in CLOCKS if each == spelling.unit), None):
        read = seconds(distinct, clock)
    else:
        numbers = Spellings.of(distinct, spelling)
        read = numbers.values(mark := spelling.decimal or ".")
        if numbers.calling_for(other := OTHER_MARK[mark]).any():
            read = read.fill_null(numbers.values(other))
        if read.has_nulls() and (size := seconds_in(spelling.unit)):
            read = read.fill_null(elapsed_seconds(distinct) / size)
    read = with_words(read, distinct, spelling.words)
    return values.scatter(rows, rest.replace_strict(distinct, read, return_dtype=pl.Float64))


def with_words(values: pl.Series, text: pl.Series, words: dict[str, float]) -> pl.Series:
    if not words:
        return values
    return text.replace_strict(words, default=None, return_dtype=pl.Float64).fill_null(values)


def read_moments(text: pl.Series, spelling: Spelling) -> pl.Series:
    """Null where a cell is no date, or needs an order that the spelling lacks."""
    if (moments := iso_moments(text)) is not None:
        return moments
    distinct = text.drop_nulls().unique()
    dates = DateSpellings.of(distinct)
    read = dates.values(spelling.date_order, spelling.first_year)
    if spelling.date_order == "year_first":
        read = read.fill_null(dates.values(None, spelling.first_year))
    elif spelling.date_order is None and len(dates.unclear):
        day_first = dates.values("day_first", spelling.first_year)
        read = read.fill_null(blanked(day_first, ~distinct.str.contains(DOTTED_DATE)))
    return text.replace_strict(distinct, read, default=None, return_dtype=MOMENT)


def strays_among(text: pl.Series, spelling: Spelling, *, of_dates: bool) -> pl.Series:
    """Which unread cells hold no value at all, unlike another unit or a date in an open order."""
    distinct = text.unique()
    if of_dates:
        is_value = DateSpellings.of(distinct).readable
    else:
        is_value = pl.Series(
            [has_other_unit(cell, spelling.unit) for cell in distinct], dtype=pl.Boolean
        )
    return text.is_in(distinct.filter(~is_value).implode())
