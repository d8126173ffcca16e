"""Decides each column's type from all of its cells, and converts it."""

import re
from dataclasses import dataclass, field

import polars as pl

from app.errors import listed, quoted
from app.tables.dates import MOMENT, DateSpellings, iso_moments
from app.tables.layout import is_value
from app.tables.margins import Rows
from app.tables.missing import among_values, blanked, cleaned
from app.tables.numbers import Spellings
from app.tables.table import ColumnType, DateOrder, DecimalMark, Expectations, Format, ReadOptions
from engine.errors import Notice

MOST_LEVELS = 500
FEW_LEVELS = 20
SCREENED_CELLS = 300
_DATE_NAME = re.compile(r"date|datum|fecha|^day$|time", re.IGNORECASE)
_EXCEL_EPOCH_DAYS = 25569  # from Excel's day 0 to 1970


@dataclass
class Draft:
    """A column on its way to a type. `values` is None while a mark or an order is open."""

    name: str
    asked: ColumnType | None
    text: pl.Series | None = None
    candidates: pl.Series | None = None  # the text, less what marks a missing value
    values: pl.Series | None = None
    numbers: Spellings | None = None
    dates: DateSpellings | None = None
    warnings: list[Notice] = field(default_factory=list)

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code, f"{quoted(self.name)} {message}"))


def draft(
    name: str, cells: pl.Series, asked: ColumnType | None, options: ReadOptions, found: Format
) -> Draft:
    """What can be told from this column alone."""
    if cells.dtype == pl.Categorical:
        asked = asked or "category"
    numeric = cells.dtype.is_numeric() and options.missing_values is None
    if numeric and asked in (None, "number"):
        return Draft(name, asked, values=cells)
    if cells.dtype == MOMENT and asked in (None, "datetime"):
        return Draft(name, asked, values=cells)
    written = cells.cast(pl.String)
    if cells.dtype.is_float():
        written = written.str.strip_suffix(".0")
    text = cleaned(written, options.missing_values)
    column = Draft(name, asked, text)
    if asked in ("category", "text") or (asked is None and not _may_hold_values(text)):
        return column
    if asked is None and _holds_codes(text):
        column.warn(
            "leading_zeros",
            "holds codes with leading zeros, so it is not read as numbers. If it should be, "
            "set 'types'.",
        )
        return column
    by_point = cells.dtype.is_numeric() or (options.decimal or found.decimal) == "."
    if asked != "datetime" and (plain := _plain_numbers(text, by_point=by_point)) is not None:
        column.values = plain
    elif asked != "number" and (moments := iso_moments(text)) is not None:
        column.values = moments
    else:
        column.candidates = text if options.missing_values is not None else among_values(text)
        _spell(column, column.candidates)
    return column


def _may_hold_values(text: pl.Series) -> bool:
    """Spares a column of words the parsing. The cells are taken from all along it."""
    present = text.drop_nulls()
    spread = among_values(present.gather_every(len(present) // SCREENED_CELLS + 1)).drop_nulls()
    with_digits = spread.filter(spread.str.contains(r"\d")).to_list()
    starts_like_value = sum(is_value(cell) or not cell[0].isalpha() for cell in with_digits)
    return starts_like_value >= 0.2 * len(spread)


def _holds_codes(text: pl.Series) -> bool:
    lengths = text.str.len_bytes()
    return bool(
        text.str.starts_with("0").any()
        and (lengths >= 4).all()
        and lengths.min() == lengths.max()
        and text.str.contains("^[0-9]+$").all()
    )


def _plain_numbers(text: pl.Series, *, by_point: bool) -> pl.Series | None:
    for dtype in (pl.Int64, pl.Float64) if by_point else (pl.Int64,):
        if text.head(100).cast(dtype, strict=False).null_count() == text.head(100).null_count():
            values = text.cast(dtype, strict=False)
            if values.null_count() == text.null_count():
                return values
    return None


def _spell(column: Draft, candidates: pl.Series) -> None:
    readable = 0
    if column.asked != "datetime":
        column.numbers = Spellings.of(candidates)
        readable = int((column.numbers.parts["."] | column.numbers.parts[","]).sum())
    if column.asked == "datetime" or (column.asked is None and readable <= candidates.count() / 2):
        dates = DateSpellings.of(candidates)
        if column.asked or dates.readable > readable:
            column.numbers, column.dates = None, dates


def settle_conventions(drafts: list[Draft], options: ReadOptions, found: Format) -> None:
    """The file's decimal mark and date order, which serve columns that show neither."""
    marks = {column.numbers.evidence for column in drafts if column.numbers} | {found.decimal}
    marks.discard(None)
    found.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
    orders = {order for column in drafts if column.dates for order in column.dates.evidence}
    found.date_order = options.date_order or (orders.pop() if len(orders) == 1 else None)


def finish(
    column: Draft, rows: Rows, options: ReadOptions, found: Format, expected: Expectations
) -> tuple[ColumnType, pl.Series]:
    values = column.values
    if column.numbers is not None:
        values = column.numbers.values(options.decimal or _decimal_mark(column, found))
        assert column.candidates is not None
        infinite = column.candidates.str.contains(r"(?i)^[-+]?(inf|infinity|∞)$")
        values = pl.select(pl.when(infinite).then(float("inf")).otherwise(values)).to_series()
    elif column.dates is not None:
        values = _dates(column, column.dates, options, found, expected.date_order)
        if values is None:
            assert column.text is not None
            return "text", column.text
    if values is not None and _accepts(column, values, rows):
        if values.dtype == MOMENT:
            return "datetime", blanked(values, ~values.dt.year().is_between(1, 9999))
        if column.numbers and column.numbers.unit:
            unit = column.numbers.unit
            how = (
                "shares, so 12% is 0.12" if unit == "%" else f"numbers without their {quoted(unit)}"
            )
            column.warn("unit_removed", f"was read as {how}.")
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
    return bool(values.count() and numbered.all())


def _decimal_mark(column: Draft, found: Format) -> DecimalMark:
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
    if "," in example or european or (grouped and found.type == "csv" and found.separator != ","):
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


def _dates(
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
    if order is not None or not dates.order_matters:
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
    """Numbers that the user calls dates: 20240131, a year, or a spreadsheet's serial day."""
    number = pl.lit(text).cast(pl.Float64, strict=False)
    serial = ((number - _EXCEL_EPOCH_DAYS) * 86_400).round().cast(pl.Int64, strict=False) * 10**6
    return pl.select(
        pl.when(number.is_between(10_000_101, 99_991_231))
        .then(pl.lit(text).str.to_date("%Y%m%d", strict=False).cast(MOMENT))
        .when(number.is_between(1000, 2999))
        .then((pl.lit(text) + "-1-1").str.to_date("%Y-%m-%d", strict=False).cast(MOMENT))
        .when(number.is_between(3000, 100_000))
        .then(serial.cast(MOMENT))
    ).to_series()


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
