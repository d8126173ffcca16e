"""Dates and times in the usual spellings, as UTC. Day or month first is decided by column."""

import re
from dataclasses import dataclass

import polars as pl

from app.tables.table import DateOrder

MOMENT = pl.Datetime("us")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_NAME = "(?:" + "|".join(sorted(_MONTHS, key=len, reverse=True)) + r")\.?"
_TIME = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
_PIECE = rf"(?:[0-9]{{1,4}}|{_NAME})"
_DAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<first>{_PIECE})(?:st|nd|rd|th)?(?P<mark>[-/. ]|\. )(?P<middle>{_PIECE})"
    r"(?:(?:st|nd|rd|th)?(?:[-/. ]|, )(?P<last>[0-9]{1,4}))?"
)
_PARTS = rf"^(?:{_DAY})?(?:(?:^|t|,? +){_TIME})?$"
_COMPACT = r"^([0-9]{1,2})([a-z]{3})([0-9]{4})$"  # 01JAN2024, from SAS and Stata
_LOOKS_LIKE_DATE = re.compile(_PARTS)
_ISO_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f")


def looks_like_date(cell: str) -> bool:
    found = _LOOKS_LIKE_DATE.match(re.sub(_COMPACT, r"\1 \2 \3", cell.lower()))
    return bool(found and (found["last"] or found["hour"] or len(found["first"] or "") == 4))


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


@dataclass(frozen=True)
class DateSpellings:
    """A column of text under both readings of 01/02/2024. Where it is no date, both are null."""

    day_first: pl.Series
    month_first: pl.Series
    dotted: bool  # as in 01.02.2024, which no convention writes month first

    @classmethod
    def of(cls, text: pl.Series) -> "DateSpellings":
        spaced = text.str.to_lowercase().str.replace(_COMPACT, "${1} ${2} ${3}")
        parts = spaced.str.extract_groups(_PARTS).struct.unnest()
        both = parts.select(day=_moments(day_first=True), month=_moments(day_first=False))
        return cls(both["day"], both["month"], bool((parts["mark"].drop_nulls() == ".").all()))

    @property
    def readable(self) -> int:
        return int((self.day_first.is_not_null() | self.month_first.is_not_null()).sum())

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
        day, month = self.day_first, self.month_first
        if order is None:
            clear = day.is_null() | month.is_null() | (day == month)
            return pl.select(pl.when(clear).then(pl.coalesce(day, month))).to_series()
        return day if order == "day_first" else month


def _moments(*, day_first: bool) -> pl.Expr:
    first, middle, last = (pl.col(name) for name in ("first", "middle", "last"))

    def number(piece: pl.Expr) -> pl.Expr:
        return piece.cast(pl.Int32, strict=False)

    def named(piece: pl.Expr) -> pl.Expr:
        return piece.str.strip_chars(".").replace_strict(
            _MONTHS, default=None, return_dtype=pl.Int32
        )

    def year(piece: pl.Expr) -> pl.Expr:
        value, digits = number(piece), piece.str.len_bytes()
        century = pl.when(value < 69).then(2000).otherwise(1900)  # as POSIX reads two digits
        return pl.when(digits == 4).then(value).when(digits == 2).then(value + century)

    def day(y: pl.Expr, m: pl.Expr, d: pl.Expr) -> pl.Expr:
        return pl.concat_str(y, m, d, separator="-").str.to_date("%Y-%m-%d", strict=False)

    one, mark = pl.lit(1), pl.col("mark")
    year_first = number(first).is_not_null() & (first.str.len_bytes() == 4)
    any_month = pl.coalesce(named(middle), number(middle))
    sides = (middle, first) if day_first else (first, middle)
    date = (
        pl.when(first.is_null() & pl.col("hour").is_not_null())
        .then(pl.date(1970, 1, 1))
        .when(last.is_null() & year_first & mark.is_in(["-", "/"]))
        .then(day(year(first), any_month, one))
        .when(last.is_null() & (middle.str.len_bytes() == 4) & (mark != "."))
        .then(day(year(middle), pl.coalesce(named(first), number(first)), one))
        .when(year_first)
        .then(day(year(first), any_month, number(last)))
        .when(named(first).is_not_null())
        .then(day(year(last), named(first), number(middle)))
        .when(named(middle).is_not_null())
        .then(day(year(last), named(middle), number(first)))
        .when(mark != " ")
        .then(day(year(last), number(sides[0]), number(sides[1])))
    )
    return date.cast(MOMENT) + _time_of_day()


def _time_of_day() -> pl.Expr:
    hour, minute = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    half, zone = pl.col("half"), pl.col("zone").str.replace(":", "").str.pad_end(5, "0")
    valid = (hour <= pl.when(half.is_null()).then(24).otherwise(12)) & (minute < 60) & (second < 61)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    offset = zone.cast(pl.Int64).fill_null(0)
    offset_minutes = offset.sign() * (offset.abs() // 100 * 60 + offset.abs() % 100)
    seconds = (hour * 60 + minute - offset_minutes) * 60 + second
    return pl.when(valid).then((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us")))
