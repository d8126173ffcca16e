"""The decimal mark and the order of day and month, for a file and for each column."""

import polars as pl

from app.errors import quoted
from app.tables.dates import MOMENT, DateSpellings
from app.tables.drafts import Draft
from app.tables.table import DateOrder, DecimalMark, Format, ReadOptions

_EXCEL_EPOCH_DAYS = 25569  # from Excel's day 0 to 1970
_UNIX_SECONDS = (1e8, 1e10)
_UNIX_MILLISECONDS = (1e11, 1e13)


def settle_conventions(drafts: list[Draft], options: ReadOptions, found: Format) -> None:
    """The file's decimal mark and date order, which serve columns that show neither."""
    written = [column.numbers for column in drafts if column.numbers and not column.stored]
    marks = {numbers.evidence for numbers in written} | {found.decimal}
    marks.discard(None)
    found.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    orders = {order for column in drafts if column.dates for order in column.dates.evidence}
    found.date_order = options.date_order or (orders.pop() if len(orders) == 1 else None)


def decimal_mark(column: Draft, options: ReadOptions, found: Format) -> DecimalMark:
    if column.stored:
        assert column.candidates is not None
        typed = column.candidates.filter(column.candidates.str.contains(r"^\D?\d{1,3},\d{3}$"))
        if len(typed) and options.decimal != ".":
            column.warn(
                "ambiguous_number",
                f"holds text such as {quoted(typed[0])} among stored numbers, read with the comma "
                "as a thousands separator. If that is wrong, store those cells as numbers.",
            )
        return "."
    if options.decimal:
        return options.decimal
    assert column.numbers is not None
    example = column.numbers.ambiguous_example
    if (known := column.numbers.evidence or found.decimal) or example is None:
        return known or "."
    european = found.separator == ";"
    grouped = column.numbers.has_plain_hundreds
    if "," in example:
        mark: DecimalMark = "," if european and not grouped else "."
    else:
        mark = "," if european and grouped else "."
    if "," in example or european or (grouped and found.separator != ","):
        reading = (
            example.replace(",", ".")
            if mark in example
            else example.replace(",", "").replace(".", "")
        )
        column.warn(
            "ambiguous_number",
            f"holds values such as {example}, read as {reading}. If that is wrong, set 'decimal' "
            f"to '{'.' if mark == ',' else ','}'.",
        )
    return mark


def read_dates(
    column: Draft,
    dates: DateSpellings,
    options: ReadOptions,
    found: Format,
    usual: DateOrder | None,
) -> pl.Series | None:
    assert column.candidates is not None
    if column.asked and not dates.readable:
        return _numbered_dates(column.candidates)
    own = dates.evidence
    order: DateOrder | None = options.date_order or (min(own) if own else found.date_order)
    if len(own) == 2 and not options.date_order:
        order = None
    elif order is None and (usual or dates.dotted) and dates.order_matters:
        order = found.date_order = "day_first" if dates.dotted else usual
        like = "dates with dots are" if dates.dotted else "the model's training dates were"
        column.warn(
            "date_order_assumed",
            f"was read {order}, as {like}. If that is wrong, set 'date_order'.",
        )
    elif order and usual and order != usual and not options.date_order:
        column.warn(
            "date_order_assumed",
            f"was read {order}, as its values require, although the model's training dates were "
            f"{usual}. If that is wrong, set 'date_order'.",
        )
    if order is not None or not dates.order_matters:
        short = column.candidates.filter(column.candidates.str.contains(r"^\d\d-\d\d-\d\d\b"))
        if len(short) and not options.date_order:
            column.warn(
                "date_order_assumed",
                f"holds dates such as {quoted(short[0])}, read with the year last. If the year "
                "comes first, write it with four digits.",
            )
        return dates.values(order)
    example = column.candidates.filter(dates.day_first.ne_missing(dates.month_first))[0]
    trouble = (
        "mixes day-first and month-first dates" if own else "could be day first or month first"
    )
    column.warn(
        "ambiguous_dates",
        f"{trouble}, as in {quoted(example)}, so it is not read as dates. Set 'date_order' to "
        "day_first or month_first.",
    )
    return dates.values(None) if column.asked else None


def _numbered_dates(text: pl.Series) -> pl.Series:
    """Numbers that the user calls dates: 20240131, a year, a serial day or Unix time."""
    number = pl.lit(text).cast(pl.Float64, strict=False)
    serial = ((number - _EXCEL_EPOCH_DAYS) * 86_400).round().cast(pl.Int64, strict=False) * 10**6
    return pl.select(
        pl.when(number.is_between(10_000_101, 99_991_231))
        .then(pl.lit(text).str.to_date("%Y%m%d", strict=False).cast(MOMENT))
        .when(number.is_between(1000, 2999))
        .then((pl.lit(text) + "-1-1").str.to_date("%Y-%m-%d", strict=False).cast(MOMENT))
        .when(number.is_between(3000, 100_000))
        .then(serial.cast(MOMENT))
        .when(number.is_between(*_UNIX_SECONDS))
        .then((number * 1e6).round().cast(pl.Int64, strict=False).cast(MOMENT))
        .when(number.is_between(*_UNIX_MILLISECONDS))
        .then((number * 1e3).round().cast(pl.Int64, strict=False).cast(MOMENT))
    ).to_series()
