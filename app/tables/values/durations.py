"""Lengths of time as seconds: 31:02:00, 1 days 02:00:00, 1h 5m, PT90M."""

import re
from typing import Literal, TypeAlias

import polars as pl

Clock: TypeAlias = Literal["h:mm", "m:ss"]  # what a value with one colon means
CLOCKS: tuple[Clock, ...] = ("h:mm", "m:ss")

_TICKS_A_DAY, _ELAPSED = 86_400 * 10**6, "%H:%M:%S%.f"
_AMOUNT = r"[0-9]+(?:[.,][0-9]+)?"
_UNITS = {
    "weeks": (604_800, "w|wks?|weeks?"),
    "days": (86_400, "d|days?"),
    "hours": (3600, "h|hrs?|hours?"),
    "minutes": (60, "m|mins?|minutes?"),
    "seconds": (1, "s|secs?|seconds?"),
    "milliseconds": (0.001, "ms"),
}
_WORDS = "".join(
    rf"(?:(?P<{name}>{_AMOUNT}) ?(?:{words}),? ?)?" for name, (_, words) in _UNITS.items()
)
_CLOCK = (
    r"(?P<clock_sign>[-+])?(?:(?P<clock_days>[0-9]+)[. -])?(?P<left>[0-9]+):(?P<middle>[0-5][0-9])"
    r"(?::(?P<right>[0-5][0-9]))?(?P<fraction>[.,][0-9]+)?"
)
_PARTS = rf"^(?P<sign>-)?{_WORDS}(?:{_CLOCK})?$"


def as_elapsed(lengths: pl.Expr) -> pl.Expr:
    """Stored durations as pandas writes them, so that they keep their kind among text cells."""
    days, rest = (ticks := lengths.dt.total_microseconds()) // _TICKS_A_DAY, ticks % _TICKS_A_DAY
    return days.cast(pl.String) + " days " + (rest * 1000).cast(pl.Time).dt.to_string(_ELAPSED)


def elapsed_seconds(text: pl.Series) -> pl.Series:
    """The quick way back from `as_elapsed`. Null for any other spelling."""
    days, clock = text.str.split_exact(" days ", 1).struct.unnest()
    ticks = clock.str.to_time(_ELAPSED, strict=False, cache=False).cast(pl.Int64) // 1000
    return (days.cast(pl.Int32, strict=False).cast(pl.Int64) * _TICKS_A_DAY + ticks) / 1e6


def seconds_in(unit: str | None) -> float | None:
    """Of a column's unit, if it can be one of time. Numbers without a unit count as seconds."""
    sizes = (size for size, words in _UNITS.values() if re.fullmatch(words, unit or "s"))
    return None if unit == "m" else next(sizes, None)


def _parts(text: pl.Series) -> pl.DataFrame:
    from_iso = text.str.to_lowercase().str.replace(r"^(-?)p(?:([0-9]+d)t?|t)", "${1}${2}")
    return from_iso.str.extract_groups(_PARTS).struct.unnest()


def clock_of(text: pl.Series) -> Clock | None:
    """None unless the column holds durations: '5 m' alone is a length."""
    parts = _parts(text)
    # Beside days and weeks alone, as in 1W and 3M, the letter is for months.
    weak = ("minutes", "days", "weeks") if text.str.contains("(?i)[0-9] ?m$").any() else ["minutes"]
    if not any(parts[name].count() for name in ("left", *_UNITS) if name not in weak):
        return None
    # Race times change from 59:30 to 1:02:10, and no clock shows 1:23.4.
    pairs = parts.filter(pl.col("left").is_not_null(), pl.col("right").is_null())
    return (
        "m:ss" if pairs["fraction"].count() or (len(pairs) and parts["right"].count()) else "h:mm"
    )


def seconds(text: pl.Series, clock: Clock) -> pl.Series:
    def amount(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False)

    worded = pl.sum_horizontal(amount(name) * size for name, (size, _) in _UNITS.items())
    pair = 60 * amount("left") + amount("middle")
    in_minutes = (clock == "m:ss") | pl.col("fraction").is_not_null()
    ticked = (
        pl.coalesce(60 * pair + amount("right"), pl.when(in_minutes).then(pair), 60 * pair, 0)
        + amount("fraction").fill_null(0)
        + 86_400 * amount("clock_days").fill_null(0)
    )
    ticked = pl.when(pl.col("clock_sign") == "-").then(-ticked).otherwise(ticked)
    # Python and pandas write minus one hour as '-1 days +23:00:00': the sign is the days' alone.
    negative = (
        pl.when(pl.col("days").is_not_null()).then(ticked - worded).otherwise(-ticked - worded)
    )
    total = pl.when(pl.col("sign").is_null()).then(worded + ticked).otherwise(negative)
    has_part = pl.any_horizontal(pl.col("left", *_UNITS).is_not_null())
    return _parts(text).select(pl.when(has_part).then(total)).to_series()
