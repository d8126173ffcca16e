"""Dates and times in the usual spellings, as UTC. Day or month first is decided by column."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import polars as pl

from app.errors import quoted
from app.tables.table import ISO_MOMENT, DateOrder, Spelling
from app.tables.values.date_forms import (
    CLEAR_FORMATS,
    FIRST_DAYS,
    ORDERED_FORMATS,
    PARTS,
    RESPELLINGS,
    ZONES,
)
from app.tables.values.missing import blanked
from engine.service_api import Notice, numbered_dates

MOMENT = pl.Datetime("us")
POSIX_FIRST_YEAR = Spelling().first_year
USUAL_ORDERS: tuple[DateOrder, ...] = ("day_first", "month_first")
MOST_PLACES = 100
_ISO_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", ISO_MOMENT)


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


def numbered_moments(cells: pl.Series) -> pl.Series:
    """Numbers that are known to be dates, such as 20240131, a serial day or Unix time."""
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    return pl.Series(numbered_dates(numbers), nan_to_null=True).cast(pl.Int64).cast(MOMENT)


def _respelled(text: pl.Series) -> pl.Series:
    changed = odd = text.filter(~text.str.contains(PARTS)).unique()
    if not len(odd):
        return text
    for pattern, form in RESPELLINGS.items():
        changed = changed.str.replace_all(pattern, re.sub(r"\\(?:g<)?([0-9])>?", r"${\1}", form))
    return text.replace(odd, changed)


@dataclass(frozen=True)
class DateSpellings:
    """A column of text under each reading of 01/02/2024. Where it is no date, all are null."""

    parts: pl.DataFrame  # the groups of PARTS

    @classmethod
    def of(cls, text: pl.Series) -> "DateSpellings":
        parts = _respelled(text.str.to_lowercase()).str.extract_groups(PARTS).struct.unnest()
        if parts["place"].count():  # names of places keep their case
            parts = parts.with_columns(place=text.str.extract(r"([A-Za-z]+/[A-Za-z_/-]+)$"))
        return cls(parts)

    @cached_property
    def days(self) -> pl.DataFrame:
        """Each different `day` as written, and its date in each order. A year of 24 stays 24."""
        text = written = self.parts["day"].unique()
        for pattern, form in FIRST_DAYS.items():
            text = text.str.replace_all(pattern, form)

        def by(formats: dict[str, str]) -> list[pl.Series]:
            fitting = {form: text.str.contains(shape) for shape, form in formats.items()}
            return [
                blanked(text, ~fits).str.to_date(form, strict=False)
                for form, fits in fitting.items()
                if fits.any()
            ]

        clear = pl.coalesce(*by(CLEAR_FORMATS), pl.lit(None, pl.Date))
        dates = {order: pl.coalesce(*by(own), clear) for order, own in ORDERED_FORMATS.items()}
        return written.to_frame().with_columns(**dates)

    def values(self, order: DateOrder | None, first_year: int = POSIX_FIRST_YEAR) -> pl.Series:
        """Without an order, a value that could be either is null."""
        day, month = pl.col("day_first"), pl.col("month_first")
        clear = pl.when((day == month).fill_null(True)).then(pl.coalesce(day, month))
        date = clear if order is None else pl.col(order)
        year = date.dt.year()
        added_years = pl.when(year < 100).then(first_year + (year - first_year) % 100 - year)
        in_century = date.dt.offset_by(pl.format("{}y", added_years.fill_null(0)))
        dated = self.days.select("day", date=in_century.cast(MOMENT))
        rows = self.parts.join(dated, on="day", how="left", maintain_order="left")
        if not self.parts["hour"].count():
            return rows["date"]
        is_time_alone = pl.col("day").is_null() & pl.col("hour").is_not_null()
        midnight = pl.when(is_time_alone).then(pl.lit(0, MOMENT)).otherwise("date")
        return _in_utc(rows.select(midnight + _time_of_day()).to_series(), self.parts["place"])

    @property
    def offset_minutes(self) -> pl.Series:
        """East of UTC, as written. Null where a cell has no offset, or only a place."""
        is_given = pl.any_horizontal(pl.col("utc", "offset", "zone").is_not_null())
        return self.parts.select(pl.when(is_given).then(_offset_minutes())).to_series()

    @cached_property
    def readable(self) -> pl.Series:
        return self.values("day_first").is_not_null() | self.values("month_first").is_not_null()

    @property
    def unclear(self) -> pl.Series:
        """The days whose order of day and month matters, as they were written."""
        return self.days.filter(pl.col("day_first") != pl.col("month_first"))["day"]

    def calling_for(self, order: DateOrder) -> pl.Series:
        """The days that only this order of day and month can read."""
        other = "month_first" if order == "day_first" else "day_first"
        return self.days.filter(pl.col(order).is_not_null(), pl.col(other).is_null())["day"]

    @property
    def evidence(self) -> set[DateOrder]:
        """The orders that some value calls for. Both at once mean a mixed column."""
        return {order for order in USUAL_ORDERS if len(self.calling_for(order))}


def _in_utc(moments: pl.Series, places: pl.Series) -> pl.Series:
    """Each is on the clock of its place, where it has one."""
    in_utc = blanked(moments, places.is_not_null()).clone()
    for place in places.drop_nulls().unique(maintain_order=True).head(MOST_PLACES):
        with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException):
            rows = (places == place).arg_true()
            zoned = moments.gather(rows).dt.replace_time_zone(
                place, ambiguous="earliest", non_existent="null"
            )
            in_utc.scatter(rows, zoned.cast(pl.Int64).cast(MOMENT))
    return in_utc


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
