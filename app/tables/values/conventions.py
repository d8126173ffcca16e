"""The decimal mark, the order of day and month, and the century of an uploaded column.

Its own cells decide first, and then the rest of the file. What they leave open is asked.
"""

import re
from datetime import date
from itertools import pairwise

import polars as pl

from app.errors import quoted
from app.tables.table import DateOrder, DecimalMark, Format, ReadOptions, Spelling
from app.tables.values.dates import POSIX_FIRST_YEAR, USUAL_ORDERS, DateSpellings, numbered_moments
from app.tables.values.drafts import Draft
from app.tables.values.known import DOTTED_DATE
from app.tables.values.labels import holds_lists
from app.tables.values.numbers import OTHER_MARK, Spellings

# A two-digit year further ahead than this may as well be of the last century.
PLAUSIBLE_YEARS_AHEAD = 5
# From so many dates on, a series's longest step may be this multiple of its shortest. That allows
# for weekends and a missing month. Fewer dates would pass by chance, so their steps must be alike.
LONG_SERIES, LONG_SERIES_UNEVENNESS = 12, 3.5
SHORT_SERIES, SHORT_SERIES_UNEVENNESS = 4, 1.15
# Programs write these with a point, whatever their locale.
_COORDINATE = re.compile(r"(?i)(^|[\W_])(lat(itude)?|lon(g|gitude)?|lng)($|[\W_])")


def settle_conventions(drafts: list[Draft], options: ReadOptions, found: Format) -> None:
    """The file's decimal mark and date order, which serve columns that show neither."""
    if options.decimal is None:
        _keep_lists(drafts, found)
    written = [column.numbers for column in drafts if column.numbers and not column.stored]
    marks = {found.decimal, *(numbers.evidence for numbers in written)} - {None}
    found.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    orders = {order for column in drafts if column.dates for order in column.dates.evidence}
    found.date_order = options.date_order or (orders.pop() if len(orders) == 1 else None)


def _keep_lists(drafts: list[Draft], found: Format) -> None:
    """1,3 may be a list of two, unless the separator or another column shows decimal commas."""
    shown = [(each, each.numbers) for each in drafts if each.numbers and each.numbers.evidence]
    commas = [(each, numbers) for each, numbers in shown if numbers.evidence == ","]
    has_points = len(commas) < len(shown) or found.decimal == "."
    if not all(holds_lists(numbers) for _, numbers in commas):
        return
    for column, numbers in commas if has_points or found.separator != ";" else ():
        if not (column.asked or column.stored or column.options.decimal):
            example = quoted(column.candidates.filter(numbers.calling_for(","))[0])
            message = f"holds values such as {example}, read as lists. For numbers, set 'types'."
            column.warn("ambiguous_number", message)
            column.numbers = None


def decimal_mark(column: Draft, numbers: Spellings, found: Format) -> DecimalMark | None:
    """None if it had to ask."""
    if column.stored:
        return "."
    # An override settles doubts. It does not void a column that only the other mark reads.
    if (given := column.options.decimal) and numbers.calling_for(given).any():
        return given
    if numbers.evidence or given or not len(numbers.unclear):
        return numbers.evidence or given or found.decimal or "."
    example = numbers.unclear[0]
    sign: DecimalMark = "," if "," in example else "."
    if (mark := _mark_of_file(column, numbers, sign, found)) is None:
        as_fraction, as_thousands = example.replace(sign, "."), example.replace(sign, "")
        column.ask(
            f"holds values such as {example}, which may be {as_fraction} or {as_thousands}.",
            {as_fraction: {"decimal": sign}, as_thousands: {"decimal": OTHER_MARK[sign]}},
        )
    return mark


def _mark_of_file(
    column: Draft, numbers: Spellings, sign: DecimalMark, found: Format
) -> DecimalMark | None:
    """For a column in which three digits follow every `sign`."""
    if found.decimal:
        return None if found.decimal != sign and _COORDINATE.search(column.name) else found.decimal
    leads_up = numbers.parts["digits"].str.contains("^[0-9]{3}$").any()  # as 950 does to 1.200
    groups_thousands = leads_up or numbers.parts["currency"].count() > 0
    if found.separator == ",":  # which a locale with decimal commas avoids
        return "."
    if found.separator == ";":
        return "," if groups_thousands == (sign == ".") else None
    return "." if groups_thousands == (sign == ",") else None


def read_dates(column: Draft, dates: DateSpellings, found: Format) -> pl.Series | None:
    """None if it had to ask."""
    if column.asked and not dates.readable.any():
        return numbered_moments(column.candidates)
    order = column.options.date_order or _order(column, dates, found)
    first_year = column.options.first_year or _first_year(column, dates, order)
    column.spelling = Spelling(date_order=order, first_year=first_year)
    return None if column.question else dates.values(order, first_year)


def _order(column: Draft, dates: DateSpellings, found: Format) -> DateOrder | None:
    """None if it does not matter, or had to be asked."""
    is_mixed = len(dates.evidence) == len(USUAL_ORDERS)
    orders = sorted(dates.evidence) or list(USUAL_ORDERS if len(dates.unclear) else ())
    if not dates.evidence and found.date_order and orders:
        return found.date_order
    if _may_begin_with_years(dates):
        orders = [*(orders or USUAL_ORDERS[:1]), "year_first"]
    if len(orders) > 1 and not is_mixed:
        regular = [order for order in orders if _is_regular(dates.values(order))]
        if len(regular) == 1:
            orders = regular
        elif dates.unclear.str.contains(DOTTED_DATE).all() and "month_first" not in regular:
            orders = [order for order in orders if order != "month_first"]
    if len(orders) > 1:
        differing = dates.values(orders[0]).ne_missing(dates.values(orders[-1]))
        example = quoted(column.candidates.filter(differing)[0])
        labels = {order.replace("_", " "): {"date_order": order} for order in orders}
        trouble = "mixes dates that are" if is_mixed else "could be"
        joined = (" and " if is_mixed else " or ").join(labels)
        column.ask(f"{trouble} {joined}, as in {example}.", {**labels, "text": "text"})
    elif _seem_swapped(dates):
        column.ask(
            "mixes two spellings of dates, and those that begin with the year have no day past the "
            "12th. A spreadsheet may have swapped their day and month. If so, export them again.",
            {"as they are written": {"date_order": orders[0]}, "text": "text"},
        )
    return orders[0] if len(orders) == 1 else None


def _may_begin_with_years(dates: DateSpellings) -> bool:
    """As in 24-01-15 and 24-01-16, whose first number changes less often than their last."""
    days = dates.days.drop_nulls("day")
    if days["year_first"].has_nulls() or not days["day"].str.contains(r"^..\W[0-9]+\W..$").all():
        return False
    return days["year_first"].dt.year().n_unique() < days["year_first"].dt.day().n_unique()


def _is_regular(moments: pl.Series) -> bool:
    steps = moments.dt.date().drop_nulls().unique().sort().to_physical().diff().slice(1).to_numpy()
    unevenness = LONG_SERIES_UNEVENNESS if len(steps) >= LONG_SERIES else SHORT_SERIES_UNEVENNESS
    return len(steps) + 1 >= SHORT_SERIES and bool(steps.max() <= unevenness * steps.min())


def _seem_swapped(dates: DateSpellings) -> bool:
    """A spreadsheet that expects the other order converts the dates that it can, and no others."""
    if not dates.evidence or len(dates.unclear):
        return False
    converted = dates.days.filter(pl.col("day").str.contains("^[0-9]{4}"))["day_first"].drop_nulls()
    days, months = converted.dt.day(), converted.dt.month()
    return (days <= 12).all() and (days != months).sum() > 1


def _first_year(column: Draft, dates: DateSpellings, order: DateOrder | None) -> int:
    """Two-digit years run from 1969, unless that would tear them apart, as it would 55, 62, 71."""
    days = dates.days[order or "day_first"].drop_nulls()
    years = days.filter(days.dt.year() < 100).dt.year().unique().sort().to_list()
    if not years:
        return POSIX_FIRST_YEAR
    gaps = {after: (after - before) % 100 or 100 for before, after in pairwise([years[-1], *years])}
    usual = min(years, key=lambda year: (year - POSIX_FIRST_YEAR) % 100)
    start = max(years, key=lambda year: (gaps[year], year == usual))
    first_year = POSIX_FIRST_YEAR if start == usual else 1900 + start
    full_years = [first_year + (year - first_year) % 100 for year in years]
    first, last = min(full_years), max(full_years)

    example = quoted(column.candidates.filter(dates.readable)[0])
    as_read = {f"{first} to {last}": {"first_year": first_year}}
    months = days.dt.month().n_unique()
    may_be_days = years[-1] <= 31 and len(years) > months and (months < 12 or len(years) >= 28)
    if may_be_days and dates.days["day"].str.contains(r"^[a-z]+\W..$").all():
        message = f"holds values such as {example}, whose number may be a year or a day."
        column.ask(message, {**as_read, "days with no year, as labels": "category"})
    elif last > date.today().year + PLAUSIBLE_YEARS_AHEAD:
        earlier = {f"{first - 100} to {last - 100}": {"first_year": first - 100}}
        message = f"holds two-digit years, as in {example}, which may be of either century."
        column.ask(message, {**earlier, **as_read})
    return first_year
