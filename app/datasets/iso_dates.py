"""Dates from files that spell them differently, all in ISO 8601.

A stored value is an instant in UTC. Only the cell as it was written says what its clock showed,
so the text keeps that cell's offset and its zone.
"""

import polars as pl

from app.tables.table import Spelling
from app.tables.values.dates import DateSpellings
from engine.service_api import is_unix_time

_LOCAL = "%Y-%m-%dT%H:%M:%S%.f"
_ISO_START = "^[0-9]{4}-[0-9]{2}-[0-9]{2}(?:$|[T ][0-9]{2}:)"
_SAYS_UTC = r"(?i)[0-9m] ?(?:z|utc|gmt)\b"
_CLOCK_PARTS = ("offset", "zone", "place")


def as_iso(values: pl.Series, cells: pl.Series, spelling: Spelling) -> pl.Series:
    """`values` are what the upload made of the `cells`."""
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
        text = cells.dt.to_string(f"{_LOCAL}%:z") + f"[{cells.dtype.time_zone}]"
    elif cells.dtype == pl.Datetime or not values.count():
        text = _local(values)
    else:
        written = cells.cast(pl.String).str.strip_chars()
        is_iso = written.str.contains(_ISO_START).fill_null(True)
        text = written
        if not is_iso.all():
            text = written.zip_with(is_iso, _respelled(values, written, spelling))
    return pl.select(pl.when(values.is_not_null()).then(text)).to_series().alias(values.name)


def _local(moments: pl.Series) -> pl.Series:
    return moments.dt.to_string(_LOCAL).str.strip_suffix("T00:00:00")


def _respelled(values: pl.Series, written: pl.Series, spelling: Spelling) -> pl.Series:
    parts = DateSpellings.of(written).parts
    numbers = written.cast(pl.Float64, strict=False)
    has_clock = pl.any_horizontal(
        *(parts[name].is_not_null() for name in _CLOCK_PARTS),
        written.str.contains(_SAYS_UTC),
        pl.Series(is_unix_time(numbers.to_numpy(), values.to_physical().to_numpy())),
    )
    without_clock = parts.with_columns(pl.lit(None, pl.String).alias(name) for name in _CLOCK_PARTS)
    wall = DateSpellings(without_clock).values(spelling.date_order, spelling.first_year)
    wall = wall.fill_null(values)
    minutes = (wall - values).dt.total_minutes()
    with_clock = pl.concat_str(
        wall.dt.to_string(_LOCAL),
        pl.when(minutes < 0).then(pl.lit("-")).otherwise(pl.lit("+")),
        (minutes.abs() // 60).cast(pl.String).str.zfill(2) + ":",
        (minutes.abs() % 60).cast(pl.String).str.zfill(2),
        "[" + parts["place"] + "]",
        ignore_nulls=True,
    )
    return pl.select(pl.when(has_clock).then(with_clock).otherwise(_local(values))).to_series()
