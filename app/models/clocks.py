"""From instants to the wall clock, which a model's cycles follow.

The reader of tables gives every date in UTC, and takes one with no offset as if it were in UTC.
What else a cell says of its clock is read here, from the cell as it was written. Fits and
predictions share this, so a date means the same to both. Times are in microseconds since 1970.
"""

import numpy as np
import polars as pl

from app.tables.values.dates import DateSpellings
from engine.service_api import Floats, is_unix_time, is_zone_of_place, known_zones, offsets_at

UTC_ZONE = "UTC"
MICROSECONDS_A_MINUTE = 60e6
_ISO_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_LOCAL = rf"^{_ISO_DAY}(?:[T ][0-9:.]+)?$"
_ISO_BEFORE_OFFSET = rf"^{_ISO_DAY}[T ][0-9]{{2}}:[0-9:.]+([-+Z])"
# As in 10:00 Europe/Paris, and 10:00+01:00[Europe/Paris].
_PLACE = r"([A-Za-z]+/[A-Za-z_/-]+)$"
_PLACE_IN_BRACKETS = r"\[!?([^\]]+)\](?:\[.+\])?$"
_CLOCKS = pl.Schema({"offset": pl.Float64, "place": pl.String, "number": pl.Float64})


def clocks_of(cells: pl.Series) -> pl.DataFrame:
    """For each cell, the `offset` and the `place` that it names, and its value as a `number`.

    All three are null for a date that is plain local time.
    """
    clocks = pl.DataFrame(schema=_CLOCKS).clear(len(cells))
    if isinstance(cells.dtype, pl.Datetime):
        place = pl.when(cells.is_not_null()).then(pl.lit(cells.dtype.time_zone, pl.String))
        return clocks.with_columns(place=place)
    text = cells.cast(pl.String).str.strip_chars()
    if text.str.contains(_ISO_LOCAL).all():
        return clocks
    numbers = text.cast(pl.Float64, strict=False)
    # The day has no bearing on the offset. Without it, few different cells are left to parse.
    text = pl.select(
        pl.when(numbers.is_null() & ~text.str.contains(_ISO_LOCAL)).then(
            text.str.replace(_ISO_BEFORE_OFFSET, "2000-01-01 00:00${1}")
        )
    ).to_series()
    clocks = clocks.with_columns(number=numbers)
    if not len(distinct := text.drop_nulls().unique()):
        return clocks
    offsets = DateSpellings.of(distinct).offset_minutes * MICROSECONDS_A_MINUTE
    places = distinct.str.extract(_PLACE_IN_BRACKETS).fill_null(distinct.str.extract(_PLACE))
    return clocks.with_columns(
        offset=text.replace_strict(distinct, offsets, default=None, return_dtype=pl.Float64),
        place=text.replace_strict(distinct, places, default=None, return_dtype=pl.String),
    )


def carried_zone(clocks: pl.DataFrame) -> str | None:
    """The zone of a column, if every cell that has an offset or a place names that one."""
    named = clocks.filter(pl.col("offset").is_not_null() | pl.col("place").is_not_null())
    places: list[str | None] = named["place"].unique().to_list()
    return places[0] if len(places) == 1 and is_zone_of_place(places[0]) else None


def wall_times(instants: Floats, clocks: pl.DataFrame, zone: str | None) -> Floats:
    """The times on the zone's clock or, with no zone, each on its own. Local times stay."""
    offsets = clocks["offset"].to_numpy(writable=True)
    if clocks["number"].count():
        offsets[is_unix_time(clocks["number"].to_numpy(), instants)] = 0
    for place in known_zones().intersection(clocks["place"].drop_nulls().unique()):
        rows = (clocks["place"] == place).fill_null(False).to_numpy()
        offsets[rows] = 0 if zone else offsets_at(instants[rows], place)
    if zone is not None:
        are_instants = ~np.isnan(offsets)
        offsets[are_instants] = offsets_at(instants[are_instants], zone)
    return np.asarray(instants + np.nan_to_num(offsets))
