"""A dataset's column of dates on the wall clock, and which clock that is."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.datasets.parts import left_out_rows, source_part, source_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.errors import quoted
from app.models.clocks import UTC_ZONE, carried_zone, clocks_of, wall_times
from app.tables.layout.margins import is_blank
from app.tables.values.dates import MOMENT
from engine.service_api import Ints, Notice, zone_shown

_UNNAMED = re.compile("column_[0-9_]+")


@dataclass(frozen=True)
class LocalTimes:
    values: pl.Series
    zone: str | None  # without one, each value is on the clock that it was written in
    has_offsets: bool  # whether some were then not in UTC


def local_times(
    workspace: Workspace,
    dataset: Dataset,
    name: str,
    *,
    in_utc: pl.Series,
    rows: Ints,
    asked_zone: str | None,
) -> LocalTimes:
    """`in_utc` are the column's stored values at the dataset's `rows`."""
    zone = asked_zone or dataset.source.time_zone
    if zone == UTC_ZONE:
        return LocalTimes(in_utc, zone, has_offsets=False)
    clocks = _written_clocks(workspace, dataset, name)[rows]
    instants = in_utc.to_physical().cast(pl.Float64).to_numpy()
    if zone is None:
        named = carried_zone(clocks.filter(in_utc.is_not_null()))
        is_instant = in_utc.is_not_null() & clocks["offset"].is_not_null()
        offsets = clocks["offset"].filter(is_instant).to_numpy()
        zone = zone_shown(named, instants[is_instant], offsets)
    shifts = np.nan_to_num(wall_times(instants, clocks, zone) - instants)
    values = (in_utc.to_physical() + shifts.round().astype(np.int64)).cast(MOMENT)
    return LocalTimes(values, zone, has_offsets=zone is None and bool(shifts.any()))


def _written_clocks(workspace: Workspace, dataset: Dataset, name: str) -> pl.DataFrame:
    """For each of the dataset's rows. Its source has totals and notes too."""
    data_rows = np.delete(np.arange(dataset.source.rows), left_out_rows(workspace, dataset))

    def parts_of(position: int) -> Iterator[pl.Series]:
        for number in source_parts(dataset):
            yield source_part(workspace, dataset, number, [position]).to_series()

    positions = list(range(len(dataset.source.names)))
    if len(positions) > len(dataset.columns):
        # The upload left out an unnamed column that only those rows fill, which renames others.
        positions = [
            at
            for at, written in enumerate(dataset.source.names)
            if not _UNNAMED.fullmatch(written)
            or not pl.concat(map(is_blank, parts_of(at))).gather(data_rows).all()
        ]
    position = positions[dataset.names.index(name)]
    return pl.concat(map(clocks_of, parts_of(position)))[data_rows]


def offset_notices(dates: dict[str, LocalTimes]) -> list[Notice]:
    """Warns where one instant would get different answers, depending on how it is written."""
    return [
        Notice(
            "time_zone_unknown",
            f"{quoted(name)} has offsets from UTC but no single zone, so each time counts as it is "
            "written. Write new rows in local time too, not in UTC or as Unix time. To have them "
            "converted, set 'time_zone'.",
        )
        for name, times in dates.items()
        if times.has_offsets
    ]
