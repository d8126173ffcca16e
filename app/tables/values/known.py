"""Text whose type and spelling are known. Each cell is read without regard to the others."""

import polars as pl

from app.tables.table import Spelling
from app.tables.values.dates import MOMENT, DateSpellings, iso_moments
from app.tables.values.durations import CLOCKS, elapsed_seconds, seconds, seconds_in
from app.tables.values.numbers import OTHER_MARK, Spellings, has_other_unit

# A point that may be grouping thousands.
POINT_OR_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"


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
    return values.scatter(rows, rest.replace_strict(distinct, read, return_dtype=pl.Float64))


def read_moments(text: pl.Series, spelling: Spelling) -> pl.Series:
    """Null where a cell is no date, or needs an order that the spelling lacks."""
    if (moments := iso_moments(text)) is not None:
        return moments
    distinct = text.drop_nulls().unique()
    dates = DateSpellings.of(distinct, spelling.first_year)
    read = dates.values(spelling.date_order)
    if spelling.date_order == "year_first":
        read = read.fill_null(dates.values(None))
    return text.replace_strict(distinct, read, default=None, return_dtype=MOMENT)


def strays_among(text: pl.Series, spelling: Spelling, *, of_dates: bool) -> pl.Series:
    """Which unread cells hold no value at all, unlike another unit or a date in an open order."""
    distinct = text.unique()
    if of_dates:
        is_value = DateSpellings.of(distinct).readable
    else:
        is_value = pl.Series([has_other_unit(cell, spelling.unit) for cell in distinct])
    return text.is_in(distinct.filter(~is_value).implode())
