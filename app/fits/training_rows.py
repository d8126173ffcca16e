"""A dataset's columns as the engine's arrays."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl

from app.datasets.parts import typed_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.errors import listed, quoted
from app.fits.local_times import LocalTimes, local_times, offset_notices
from app.fits.plan import FitPlan
from app.fits.target import as_ones_and_zeros
from app.models.encoding import encoded
from app.models.record import Encoding, names_in
from engine import DataError
from engine.service_api import LEAST_ROWS, Floats, Ints, Notice


@dataclass(frozen=True)
class TrainingRows:
    rows: Ints  # in the dataset
    x: Floats
    y: Floats
    weights: Floats
    exposure: Floats | None
    groups: Floats | None
    time: Floats | None
    encodings: list[Encoding]
    notices: list[Notice]


def load(workspace: Workspace, dataset: Dataset, plan: FitPlan) -> TrainingRows:
    group_names = names_in(plan.groups)
    roles = list(filter(None, [plan.target, plan.weights, plan.exposure, *group_names, plan.time]))
    used = list(dict.fromkeys([*roles, *plan.features]))
    frame = pl.concat(typed_parts(workspace, dataset, used))
    frame, rows, notices = _usable_rows(frame, dataset, plan, used)
    dates = {
        name: local_times(
            workspace,
            dataset,
            name,
            in_utc=frame[dataset.slot(name)],
            rows=rows,
            asked_zone=plan.time_zone,
        )
        for name in used
        if name in (*plan.features, plan.time)
        and name not in plan.series
        and dataset.column(name).type == "datetime"
    }
    notices += offset_notices({name: dates[name] for name in plan.features if name in dates})

    def column(name: str) -> pl.Series:
        return dates[name].values if name in dates else frame[dataset.slot(name)]

    def numbers(name: str) -> Floats:
        return column(name).to_physical().cast(pl.Float64).to_numpy()

    def codes(name: str) -> Floats:
        return np.asarray(column(name).rank("dense").cast(pl.Float64).to_numpy() - 1)

    encodings = [
        _series_encoding(name, column(name))
        if name in plan.series
        else _encoding(dataset, name, column(name), dates.get(name))
        for name in plan.features
    ]
    if plan.levels is None:
        y = numbers(plan.target)
    else:
        y = as_ones_and_zeros(plan.target, column(plan.target), plan.levels)
    x = np.empty((frame.height, len(encodings)))
    for at, encoding in enumerate(encodings):
        x[:, at] = encoded(encoding, column(encoding.name))
    groups = time = None
    if plan.series:  # the rows without a name are one more series
        groups = np.nan_to_num(x[:, list(map(plan.features.index, plan.series))], nan=-1)
    elif group_names:  # a row without a group is one of its own
        found = np.column_stack(list(map(codes, group_names)))
        groups = np.where(np.isnan(found), -1 - np.arange(len(y))[:, None], found)
    if plan.time is not None:
        time = (
            x[:, plan.features.index(plan.time)]
            if plan.time in plan.features
            else numbers(plan.time)
        )
    return TrainingRows(
        rows=rows,
        x=x,
        y=y,
        weights=np.ones(len(y)) if plan.weights is None else numbers(plan.weights),
        exposure=None if plan.exposure is None else numbers(plan.exposure),
        groups=groups,
        time=time,
        encodings=encodings,
        notices=notices,
    )


def _usable_rows(
    frame: pl.DataFrame, dataset: Dataset, plan: FitPlan, used: list[str]
) -> tuple[pl.DataFrame, Ints, list[Notice]]:
    kept, notices = np.ones(frame.height, dtype=bool), []
    indispensable = list(filter(None, [plan.target, plan.weights, plan.exposure, plan.time]))
    needed = dict.fromkeys(indispensable if plan.missing == "learn" else used)
    if gaps := [column for column in map(dataset.column, needed) if column.missing]:
        for column in gaps:
            kept &= frame[dataset.slot(column.name)].is_not_null().to_numpy()
        gaps.sort(key=lambda column: -column.missing)
        counts = listed([f"{quoted(column.name)} in {column.missing:,}" for column in gaps], 20)
        message = (
            f"{(~kept).sum():,} of {len(kept):,} rows were dropped for a missing value: {counts}."
        )
        if any(column.name not in indispensable for column in gaps):
            message += " Set 'missing' to 'learn' to fit rows with gaps in their features."
        if kept.sum() < LEAST_ROWS:
            raise DataError("too_few_rows", message)
        notices.append(Notice("rows_dropped", message))
    if plan.weights is not None:
        weightless = kept & (frame[dataset.slot(plan.weights)] == 0).fill_null(False).to_numpy()
        if weightless.any():
            message = f"{weightless.sum():,} rows have weight 0, and were left out."
            notices.append(Notice("zero_weights", message))
            kept &= ~weightless
    if plan.exposure is not None:
        # Such a row says nothing. One with an event stays, for the engine to refuse.
        exposures, y = (frame[dataset.slot(name)] for name in (plan.exposure, plan.target))
        is_no_event = y == 0 if plan.levels is None else y == plan.levels.negative
        kept &= ~((exposures == 0) & is_no_event).fill_null(False).to_numpy()
    return frame if kept.all() else frame.filter(kept), np.flatnonzero(kept), notices


def _series_encoding(name: str, values: pl.Series) -> Encoding:
    """A category, even of numbers or dates."""
    levels = values.drop_nulls().unique().sort().cast(pl.String).to_list()
    return Encoding(name=name, type="category" if levels else "number", levels=levels or None)


def _encoding(dataset: Dataset, name: str, values: pl.Series, dates: LocalTimes | None) -> Encoding:
    kind, values = dataset.column(name).type, values.drop_nulls()
    if kind == "number" or not len(values):  # the engine leaves an empty column out
        return Encoding(name=name, type="number")
    if dates is not None:
        # West of Greenwich, the calendar's first instant falls before its first day.
        first_day = values.clip(datetime.min, datetime.max).dt.truncate("1d").sort()[0]
        return Encoding(
            name=name,
            type="datetime",
            origin=first_day.replace(tzinfo=UTC),
            unit="day",
            time_zone=dates.zone,
            has_offsets=dates.has_offsets,
        )
    return Encoding(name=name, type="category", levels=values.unique().sort().to_list())
