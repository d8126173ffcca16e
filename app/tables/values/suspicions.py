"""Columns that were read by the rules, and may still not mean what they seem to."""

import re

import polars as pl

from app.errors import listed, quoted
from app.tables.values.drafts import Draft

MOST_CODES = 3
_REGIONS = ["EU", "EUR", "EMEA", "APAC", "APJ", "ASIA", "LATAM", "ANZ", "MEA", "ROW", "OC", "JP"]
# More codes than a country has states are those of countries.
MOST_STATES = 60
_DATE_NAME = re.compile(r"date|datum|fecha|^day$|time|month|period", re.IGNORECASE)
# These say more than `time` or `day`, which may be a duration.
_SURE_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|fecha|timestamp))|Date|Timestamp")
_NUMBERED_DAY = (
    r"^(?:19|20)[0-9]{2}(?:\.(?:0[1-9]|1[12]?)|(?:0[1-9]|1[0-2])"
    r"(?:(?:[0-2][0-9]|3[01])(?:[0-2][0-9](?:[0-5][0-9]){0,2})?)?)$"
)
# Runs of nines and their neighbours, round negatives, and the ends of integers' ranges.
_CODE = re.compile(
    r"-(9+[78]?|9+\.9+|[1-9](00+|999+)|666+|777+|888+|32767|32768|214748364[78])"
    r"|99+[78]?|99+\.9+|7777+|8888+|32767|65535|2147483647|-?(1|9\.9[0-9]*|3\.4028[0-9]*)e\+(20|3[0-8])"
)
_PLACEHOLDER_DAYS = (
    *("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01"),
    *("2099-12-31", "2999-12-31", "9999-01-01", "9999-12-31"),
)


def check_numbers(column: Draft, values: pl.Series) -> None:
    if not values.count():
        return
    low, high = (float(end) for end in (values.min(), values.max()))  # type: ignore[arg-type]
    if column.asked is None and _may_be_dates(column.name, values, low, high):
        column.warn(
            "dates_as_numbers",
            "is read as numbers, but looks like dates as spreadsheets or databases number them. If "
            "so, set its type to datetime in 'types'.",
        )
    ends = [sign for sign, end in ((-1, low), (1, high)) if _CODE.fullmatch(_spelled(end))]
    if codes := [code for sign in ends for code in _far_codes(values.cast(pl.Float64), sign)]:
        rows = int(values.cast(pl.Float64).is_in(codes).sum())
        _ask_of_codes(column, list(map(_spelled, codes)), rows)
    if len(column.text) and values.dtype.is_float() and max(-low, high) >= 2**53:
        for long in column.text.filter(column.text.str.contains("^-?[0-9]{16,}$")).head(1):
            column.warn(
                "digits_lost",
                f"holds whole numbers such as {quoted(long)}, rounded to 16 digits. If they are "
                "keys, set its type to text in 'types'.",
            )


def are_dates(name: str, values: pl.Series) -> bool:
    """Whether a column's name and its numbers, such as 20240131 or Unix time, both say so."""
    if not (_DATE_NAME.search(name) and values.count()):
        return False
    low, high = (float(end) for end in (values.min(), values.max()))  # type: ignore[arg-type]
    spell_days = values.dtype.is_integer() and _all_spell_days(values)
    is_named = _SURE_DATE_NAME.search(name) and _may_be_dates(name, values, low, high)
    # 2024.1 could be January, October or a tenth of the year.
    is_unclear = low < 3000
    return bool(spell_days or is_named) and not is_unclear


def check_dates(column: Draft, values: pl.Series) -> None:
    present = values.drop_nulls()
    # Times of day all fall on 1970-01-01 or, with an offset, beside it.
    for end in {present.min(), present.max()} if present.dt.date().n_unique() > 2 else ():
        if (day := str(end)[:10]) in _PLACEHOLDER_DAYS:
            others = present.filter(present != end).cast(pl.Int64)
            at = (present == end).arg_true()[0]
            if others.n_unique() > 1 and _is_far(present.cast(pl.Int64)[at], others):
                written = column.text.filter(values == end)[0] if len(column.text) else day
                _ask_of_codes(column, [written], len(present) - len(others))


def with_codes_like_gaps(column: Draft) -> pl.Series:
    """Its text, with NA as a level where that is North America or Namibia."""
    text = column.text
    if not text.has_nulls() or "NA" in (column.options.missing_values or ()):
        return text
    written = column.cells.str.strip_chars()
    is_na = written.is_in(["NA", "NAN"]).fill_null(False)
    levels = text.drop_nulls().unique()
    codes = levels.filter(levels.str.contains("^[A-Z]{2,5}$"))
    if not (is_na.any() and len(codes)) or 2 * len(codes) < levels.str.contains(r"\w").sum():
        return text
    # A column has one way of writing a gap, and hardly any program's is NAN.
    has_other_gaps = text.null_count() > (written == "NA").sum()
    if has_other_gaps or codes.is_in(_REGIONS).any() or len(codes) > MOST_STATES:
        return written.zip_with(is_na, text)
    column.warn(
        "missing_mark_assumed",
        f"holds NA in {is_na.sum():,} rows beside codes such as {quoted(codes.min())}, and those "
        "count as missing. If it is a code too, set this column's 'missing_values' to [].",
    )
    return text


def _spelled(number: float) -> str:
    return repr(number).removesuffix(".0")


def _may_be_dates(name: str, values: pl.Series, low: float, high: float) -> bool:
    if not _DATE_NAME.search(name):
        in_span = (low >= 190_001 and high <= 209_912) or (low >= 19_000_101 and high < 2.1e13)
        return in_span and values.n_unique() > 4 and _all_spell_days(values)
    spans = ((20_000, 80_000), (19_000_101, 21_001_231), (6e8, 4e9), (6e11, 4e12))
    return any(start <= low and high <= end for start, end in spans) or _all_spell_days(values)


def _all_spell_days(values: pl.Series) -> bool:
    parts = (values.head(100), values)  # the first rows usually settle it
    return all(part.cast(pl.String).str.contains(_NUMBERED_DAY).all() for part in parts)


def _far_codes(values: pl.Series, sign: int) -> list[float]:
    """Those at one end of the column that look like codes, and stand apart from the rest."""
    others, codes = values.drop_nulls(), []
    for _ in range(MOST_CODES):
        end = float(others.max() if sign > 0 else others.min())  # type: ignore[arg-type]
        others = others.filter(others != end)
        if not _CODE.fullmatch(_spelled(end)) or others.min() == others.max():
            break
        codes.append(end)
        # Among quantities that are never negative, a repeated negative needs no great distance.
        if _is_far(end, others) or (end < 0 and (others >= 0).all() and (values == end).sum() > 1):
            return codes
    return []


def _is_far(value: float, others: pl.Series) -> bool:
    low, high = (float(end) for end in (others.min(), others.max()))  # type: ignore[arg-type]
    return max(low - value, value - high) > high - low


def _ask_of_codes(column: Draft, codes: list[str], rows: int) -> None:
    if not column.options.keep_codes:
        column.ask(
            f"is {listed(codes, between=' or ')} in {rows:,} row{'s' * (rows > 1)}, far from its "
            "other values. That may be a code for a missing value.",
            {"missing": {"missing_values": codes}, "a real value": {"keep_codes": True}},
        )
