"""The decimal mark and the order of day and month, for a file and for each column."""

import re
from dataclasses import replace
from datetime import date
from itertools import pairwise

import polars as pl

from app.errors import quoted
from app.tables.table import DateOrder, DecimalMark, Format, ReadOptions, Spelling
from app.tables.values.dates import POSIX_FIRST_YEAR, DateSpellings, digit_moments, numbered_moments
from app.tables.values.drafts import Draft
from app.tables.values.labels import holds_lists
from app.tables.values.numbers import NEARLY_ALL, OTHER_MARK

# A two-digit year further ahead than this is more likely of the last century.
PLAUSIBLE_YEARS_AHEAD = 5


def settle_conventions(drafts: list[Draft], options: ReadOptions, found: Format) -> None:
    """The file's decimal mark and date order, which serve columns that show neither."""
    if options.decimal is None:
        _doubt_commas(drafts, found)
    written = [column.numbers for column in drafts if column.numbers and not column.stored]
    marks = {found.decimal, *(numbers.evidence for numbers in written)} - {None}
    found.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    orders = {order for column in drafts if column.dates for order in column.dates.evidence}
    found.date_order = options.date_order or (orders.pop() if len(orders) == 1 else None)


def _doubt_commas(drafts: list[Draft], found: Format) -> None:
    """1,3 may be a list of two, unless the separator or another column shows decimal commas."""
    shown = [(each, each.numbers) for each in drafts if each.numbers and each.numbers.evidence]
    commas = [(each, numbers) for each, numbers in shown if numbers.evidence == ","]
    are_lists = all(holds_lists(numbers) for _, numbers in commas)
    has_points = len(commas) < len(shown) or found.decimal == "."
    for column, numbers in commas if has_points or (are_lists and found.separator != ";") else ():
        if not column.asked and not column.stored:
            example = quoted(column.candidates.filter(numbers.calling_for(","))[0])
            how = f"read as {'lists' if are_lists else 'decimals'}. If that is wrong, set 'types'."
            column.warn("ambiguous_number", f"holds values such as {example}, {how}")
            column.numbers = None if are_lists else numbers


def decimal_mark(column: Draft, options: ReadOptions, found: Format) -> DecimalMark:
    if column.stored:
        typed = column.candidates.filter(column.candidates.str.contains(r"^\D?\d{1,3},\d{3}$"))
        if len(typed) and options.decimal != ".":
            column.warn(
                "ambiguous_number",
                f"holds text such as {quoted(typed[0])} among stored numbers, read with the comma "
                "as a thousands separator. If that is wrong, store those cells as numbers.",
            )
        return "."
    numbers = column.numbers
    assert numbers is not None
    if options.decimal:
        # The override settles doubts. It does not void a column that only the other mark reads.
        needed = numbers.calling_for(options.decimal).any()
        return options.decimal if needed else numbers.evidence or options.decimal
    example = numbers.ambiguous_example
    if numbers.evidence or example is None:
        return numbers.evidence or found.decimal or "."
    european = found.separator == ";"
    grouped = numbers.parts["digits"].str.contains("^[0-9]{3}$").any()  # as 950 beside 1.200
    if found.decimal:
        mark = found.decimal
        # Another column's mark is weak grounds for making 48.137 a thousand times as large.
        doubtful = mark not in example and not grouped and (european or mark == ",")
    else:
        mark = "," if european and grouped == ("." in example) else "."
        doubtful = "," in example or european or (grouped and found.separator != ",")
    if doubtful:
        reading = example.replace(",", ".") if mark in example else re.sub("[.,]", "", example)
        column.warn(
            "ambiguous_number",
            f"holds values such as {example}, read as {reading}. If that is wrong, set 'decimal' "
            f"to '{OTHER_MARK[mark]}'.",
        )
    return mark


def read_dates(
    column: Draft, dates: DateSpellings, options: ReadOptions, found: Format
) -> pl.Series | None:
    if column.asked and not dates.readable.any():
        stamps = digit_moments(column.candidates)
        is_whole = stamps.count() >= NEARLY_ALL * column.candidates.count()
        return stamps if is_whole else numbered_moments(column.candidates)
    own = dates.evidence
    order: DateOrder | None = options.date_order or (min(own) if own else found.date_order)
    if len(own) == 2 and not options.date_order:
        order = None
    elif order is None and dates.dotted and dates.order_matters:
        order = found.date_order = "day_first"
        column.warn(
            "date_order_assumed",
            "was read day_first, as dates with dots are. If that is wrong, set 'date_order'.",
        )
    if order is not None or not dates.order_matters:
        _warn_of_swaps(column, dates)
        dates = _with_century(column, dates, order, options)
        shown = order if own or dates.order_matters or order == "year_first" else None
        column.spelling = Spelling(date_order=shown, first_year=dates.first_year)
        return dates.values(order)
    example = column.candidates.filter(dates.day_first.ne_missing(dates.month_first))[0]
    trouble = (
        "mixes day-first and month-first dates" if own else "could be day first or month first"
    )
    column.warn(
        "ambiguous_dates",
        f"{trouble}, as in {quoted(example)}, so it is not read as dates. Set 'date_order' to "
        "day_first, month_first or year_first.",
    )
    return dates.values(None) if column.asked else None


def _warn_of_swaps(column: Draft, dates: DateSpellings) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, and no others."""
    if not dates.evidence or (dates.day_first != dates.month_first).any():
        return
    converted = dates.day_first.filter(dates.parts["first"].str.len_bytes() == 4).drop_nulls()
    days, months = converted.dt.day(), converted.dt.month()
    if (days <= 12).all() and (days != months).sum() > 1:
        column.warn(
            "date_order_assumed",
            f"mixes two spellings, and dates such as {converted[0]:%Y-%m-%d} have no day past the "
            "12th. A spreadsheet may have swapped their day and month. If so, export them again.",
        )


def _with_century(
    column: Draft, dates: DateSpellings, order: DateOrder | None, options: ReadOptions
) -> DateSpellings:
    """Two-digit years run from 1969, unless that would tear them apart, as it would 55, 62, 71."""
    if not (years := dates.short_years(order)):
        return dates
    example = quoted(column.candidates.filter(dates.readable)[0])
    if not options.date_order:
        _warn_of_other_places(column, dates, example)
    gaps = {after: (after - before) % 100 or 100 for before, after in pairwise([years[-1], *years])}
    usual = min(years, key=lambda year: (year - POSIX_FIRST_YEAR) % 100)
    start = max(years, key=lambda year: (gaps[year], year == usual))
    first_year = POSIX_FIRST_YEAR if start == usual else 1900 + start
    first, *_, last = sorted(2 * [first_year + (year - first_year) % 100 for year in years])
    if start != usual or last > date.today().year + PLAUSIBLE_YEARS_AHEAD:
        column.warn(
            "century_assumed",
            f"holds two-digit years, as in {example}, read as {first} to {last}. If that is wrong, "
            "write them with four digits.",
        )
    return replace(dates, first_year=first_year)


def _warn_of_other_places(column: Draft, dates: DateSpellings, example: str) -> None:
    """Whether the two digits that were taken as the year could be something else."""
    parts = dates.parts.filter(dates.readable)
    middle = parts["middle"].cast(pl.Int32, strict=False)
    if parts["last"].count():
        doubtful = not middle.has_nulls() and dates.values("year_first").count() >= parts.height
        how = "with the year last. If the year comes first, set 'date_order' to year_first"
    else:
        doubtful = middle.n_unique() > parts["first"].n_unique() and (middle <= 31).all()
        how = "as a month and a year. If the number is a day, add the year"
    if doubtful:
        column.warn("date_order_assumed", f"holds dates such as {example}, read {how}.")
