"""Dates and times in the usual spellings, as UTC. Day or month first is decided by column."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import polars as pl

from app.errors import quoted
from app.tables.table import ISO_MOMENT, DateOrder, Spelling
from app.tables.values.date_forms import MONTHS, PARTS, RESPELLINGS, ZONES, respelled
from app.tables.values.missing import blanked
from engine.service_api import Notice

MOMENT = pl.Datetime("us")
POSIX_FIRST_YEAR = Spelling().first_year
MOST_PLACES, FEW_SPELLINGS = 100, 1000
_ISO_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", ISO_MOMENT)
_EXCEL_EPOCH_DAYS = 25569  # from Excel's day 0 to 1970
_UNIX_TICKS_A_SECOND = (1, 10**3, 10**6, 10**9)


def iso_moments(text: pl.Series) -> pl.Series | None:
    """The quick way, for a column that is all in one ISO 8601 form."""
    if not text.drop_nulls().str.contains("^[0-9]{4}-").all():
        return None
    for form in _ISO_FORMATS:
        if text.drop_nulls().head(5).str.to_datetime(form, strict=False).null_count() == 0:
            moments = text.str.to_datetime(form, time_unit="us", strict=False)
            if moments.null_count() == text.null_count():
                return moments
    return None


def numbered_moments(numbers: pl.Series) -> pl.Series:
    """Numbers that are known to be dates: 20240131, 202401, a year, a serial day or Unix time."""
    number = pl.lit(numbers).cast(pl.Float64, strict=False)
    digits = pl.when(number == number.round()).then(number.cast(pl.Int64, strict=False))

    def day(spelled: pl.Expr) -> pl.Expr:
        return spelled.cast(pl.String).str.to_date("%Y%m%d", strict=False).cast(MOMENT)

    def after(microseconds: pl.Expr) -> pl.Expr:
        return microseconds.round().cast(pl.Int64, strict=False).cast(MOMENT)

    readings = {
        (10_000_101, 99_991_231): day(digits),
        (100_001, 299_912): day(digits * 100 + 1),
        (1000, 2999): day(digits * 10_000 + 101),
        (3000, 100_000): after(((number - _EXCEL_EPOCH_DAYS) * 86_400).round() * 1e6),
    }
    readings |= {(10**8 * n, 10**10 * n): after(number * (1e6 / n)) for n in _UNIX_TICKS_A_SECOND}
    fitting = (pl.when(number.is_between(*span)).then(read) for span, read in readings.items())
    return pl.select(pl.coalesce(fitting)).to_series()


def digit_moments(numbers: pl.Series) -> pl.Series:
    """202401311530 and 20240131153000. The first is also Unix time in 1976, in milliseconds."""
    digits = numbers.cast(pl.Int64, strict=False).cast(pl.String)
    stamps = digits.str.extract("^((?:19|20)[0-9]{10}(?:[0-9]{2})?)$").str.pad_end(14, "0")
    return stamps.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False)


def _respelled(text: pl.Series) -> pl.Series:
    odd = text.filter(~text.str.contains(PARTS)).unique()
    if len(odd) <= FEW_SPELLINGS:  # Polars would take longer to compile the patterns
        return text.replace(odd, list(map(respelled, odd))) if len(odd) else text
    changed = odd
    for pattern, form in RESPELLINGS.items():
        changed = changed.str.replace_all(pattern, re.sub(r"\\(?:g<)?([0-9])>?", r"${\1}", form))
    return text.replace(odd, changed)


@dataclass(frozen=True)
class DateSpellings:
    """A column of text under each reading of 01/02/2024. Where it is no date, all are null."""

    parts: pl.DataFrame
    first_year: int = POSIX_FIRST_YEAR

    @classmethod
    def of(cls, text: pl.Series, first_year: int = POSIX_FIRST_YEAR) -> "DateSpellings":
        parts = _respelled(text.str.to_lowercase()).str.extract_groups(PARTS).struct.unnest()
        if parts["place"].count():  # names of places keep their case
            parts = parts.with_columns(place=text.str.extract(r"([A-Za-z]+/[A-Za-z_/-]+)$"))
        return cls(parts, first_year)

    @cached_property
    def day_first(self) -> pl.Series:
        return self._read("day_first")

    @cached_property
    def month_first(self) -> pl.Series:
        return self._read("month_first")

    @cached_property
    def _pieces(self) -> pl.DataFrame:
        """As numbers, once: Polars is slow to plan an expression that repeats its parts."""
        pieces = {"clock": _time_of_day() if self.parts["hour"].count() else pl.duration(days=0)}
        for name in ("first", "middle", "last", "year"):
            piece = pl.col(name)
            pieces |= {
                f"{name}_number": _number(piece),
                f"{name}_year": _year(piece, self.first_year),
            }
        for name in ("first", "middle"):
            bare = pl.col(name).str.strip_chars(".")
            pieces[f"{name}_month"] = bare.replace_strict(
                MONTHS, default=None, return_dtype=pl.Int32
            )
        return self.parts.with_columns(**pieces)

    def _read(self, order: DateOrder) -> pl.Series:
        date = _date(order)
        if self.parts["year"].count():
            date = pl.coalesce(date, _period_start())
        moments = self._pieces.select(date.cast(MOMENT) + pl.col("clock")).to_series()
        places = self.parts["place"]
        if not places.count():
            return moments
        in_utc = moments.clone().scatter(places.is_not_null().arg_true(), None)
        for place in places.drop_nulls().unique(maintain_order=True).head(MOST_PLACES):
            with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException):
                rows = (places == place).arg_true()
                zoned = moments.gather(rows).dt.replace_time_zone(
                    place, ambiguous="earliest", non_existent="null"
                )
                in_utc.scatter(rows, zoned.cast(pl.Int64).cast(MOMENT))
        return in_utc

    @property
    def offset_minutes(self) -> pl.Series:
        """East of UTC, as written. Null where a cell has no offset, or only a place."""
        is_given = pl.any_horizontal(pl.col("utc", "offset", "zone").is_not_null())
        return self.parts.select(pl.when(is_given).then(_offset_minutes())).to_series()

    @property
    def dotted(self) -> bool:
        """As in 01.02.2024, which no convention writes month first."""
        return bool((self.parts["mark"].drop_nulls() == ".").all())

    def short_years(self, order: DateOrder | None) -> list[int]:
        """The years that are written with two digits, in order."""
        year = pl.coalesce("year", "last", "middle")
        if order == "year_first":
            year = pl.coalesce("year", "first")
        in_full = pl.col("first").str.contains("^[0-9]{4}$").fill_null(False)
        short = year.filter((year.str.len_bytes() == 2) & ~in_full).cast(pl.Int32, strict=False)
        return self.parts.select(short.drop_nulls().unique().sort()).to_series().to_list()

    @property
    def readable(self) -> pl.Series:
        return self.day_first.is_not_null() | self.month_first.is_not_null()

    @property
    def order_matters(self) -> bool:
        return not self.day_first.equals(self.month_first)

    @property
    def evidence(self) -> set[DateOrder]:
        """The orders that some value calls for. Both at once mean a mixed column."""
        day, month = self.day_first.is_not_null(), self.month_first.is_not_null()
        needed: dict[DateOrder, pl.Series] = {
            "day_first": day & ~month,
            "month_first": month & ~day,
        }
        return {order for order, rows in needed.items() if rows.any()}

    def values(self, order: DateOrder | None) -> pl.Series:
        """Without an order, a value that could be either is null."""
        if order == "year_first":
            return self._read(order)
        day, month = self.day_first, self.month_first
        if order is None:
            clear = day.is_null() | month.is_null() | (day == month)
            return pl.select(pl.when(clear).then(pl.coalesce(day, month))).to_series()
        return day if order == "day_first" else month


def _number(piece: pl.Expr) -> pl.Expr:
    return piece.cast(pl.Int32, strict=False)


def _year(piece: pl.Expr, first_year: int) -> pl.Expr:
    value, digits = _number(piece), piece.str.len_bytes()
    in_window = first_year + (value - first_year) % 100
    return pl.when(digits == 4).then(value).when(digits == 2).then(in_window)


def _date(order: DateOrder) -> pl.Expr:
    def month(piece: str) -> pl.Expr:
        return pl.coalesce(f"{piece}_month", f"{piece}_number")

    def pick(year: str, month: pl.Expr, day: str | None = None) -> pl.Expr:
        return pl.concat_str(
            f"{year}_year", month, f"{day}_number" if day else pl.lit(1), separator="-"
        )

    mark, no_day = pl.col("mark"), pl.col("last").is_null()
    first_named, middle_named = (
        pl.col(f"{piece}_month").is_not_null() for piece in ("first", "middle")
    )
    year_first = pl.col("first_number").is_not_null()
    if order != "year_first":
        year_first &= pl.col("first").str.len_bytes() == 4
    sides = ("middle", "first") if order == "day_first" else ("first", "middle")
    month_and_year = (pl.col("middle").str.len_bytes() == 4) | (first_named & (mark != " "))
    # With a point, only 01.2024 and 2024.01 in full: anything shorter is a number.
    is_month = (mark != ".") | (pl.concat_str("first", "middle").str.len_bytes() == 6)
    spelled = (
        pl.when(pl.col("first").is_null() & pl.col("hour").is_not_null())
        .then(pl.lit("1970-1-1"))
        .when(no_day & year_first & ((is_month & mark.is_in(["-", "/", "."])) | middle_named))
        .then(pick("first", month("middle")))
        .when(no_day & month_and_year & (is_month | first_named))
        .then(pick("middle", month("first")))
        .when(year_first)
        .then(pick("first", month("middle"), "last"))
        .when(first_named)
        .then(pick("last", month("first"), "middle"))
        .when(middle_named)
        .then(pick("last", month("middle"), "first"))
        .when(mark != " ")
        .then(pick("last", month(sides[0]), sides[1]))
    )
    return spelled.str.to_date("%Y-%m-%d", strict=False)


def _period_start() -> pl.Expr:
    year, count = pl.col("year_year"), _number(pl.col("count"))
    months = pl.when(pl.col("period") == "q").then(3).otherwise(6)
    weekday = pl.col("weekday").fill_null("1")
    week = pl.concat_str(year, count, weekday, separator="-").str.to_date("%G-%V-%u", strict=False)
    by_months = pl.format("{}-{}-1", year, months * (count - 1) + 1).str.to_date("%F", strict=False)
    return pl.when(pl.col("period") == "w").then(week).otherwise(by_months)


def _offset_minutes() -> pl.Expr:
    digits = pl.col("offset").str.replace(":", "").str.pad_end(5, "0").cast(pl.Int64).fill_null(0)
    minutes = digits.sign() * (digits.abs() // 100 * 60 + digits.abs() % 100)
    named = {name: int(60 * hours) for name, hours in ZONES.items()}
    return minutes + pl.col("zone").replace_strict(named, default=0, return_dtype=pl.Int64)


def _time_of_day() -> pl.Expr:
    hour, minute = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    half = pl.col("half")
    valid = (hour <= pl.when(half.is_null()).then(24).otherwise(12)) & (minute < 60) & (second < 61)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    seconds = (hour * 60 + minute - _offset_minutes()) * 60 + second
    return pl.when(valid).then((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us")))


def within_calendar(values: pl.Series, name: str, warnings: list[Notice]) -> pl.Series:
    """A database's 'infinity', say, arrives as a date that nothing can print."""
    if values.dtype != MOMENT:
        return values
    beyond = ~values.is_between(datetime.min, datetime.max)
    if count := beyond.sum():
        message = f"is outside the years 1 to 9999 in {count:,} rows. These count as missing."
        warnings.append(Notice("infinite_values", f"{quoted(name)} {message}"))
    return blanked(values, beyond)


def without_zone(cells: pl.Series) -> pl.Series:
    """A source's column, with any times that have a zone as plain ones in UTC."""
    return cells.to_physical().cast(MOMENT) if cells.dtype == pl.Datetime else cells
