"""The rows to forecast: each series at its next times, with the values that the caller gave."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from app.errors import InvalidError, listed, quoted
from app.forecasts.history import History
from app.models.catalog import Served
from app.models.encoding import decoded
from app.models.reading import Cells, ColumnReader
from app.predictions.inputs import Inputs, in_file
from app.tables.names import matches
from app.tables.table import Source
from app.tables.values.locale import telling_cells
from engine.service_api import NEW_LEVEL, Bools, Floats, Ints

# Times within this many steps of each other are the same, as rounded decimal years are.
TIME_TOLERANCE = 0.15
SHOWN_PLACES = 5


class Given(NamedTuple):
    """One input's column among the caller's rows."""

    cells: Cells
    reader: ColumnReader
    is_present: Bools


def given_in_rows(served: Served, rows: list[dict[str, Any]]) -> dict[int, Given]:
    """By the input's place."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    found = {at: matches(name, names) for at, name in enumerate(served.inputs)}
    return {
        at: Given(
            [row.get(keys[0]) for row in rows],
            served.readers[at],
            np.array([keys[0] in row for row in rows]),
        )
        for at, keys in found.items()
        if keys
    }


def given_in_file(served: Served, source: Source) -> dict[int, Given]:
    names = source.notes.names
    found = {at: matches(name, names) for at, name in enumerate(served.inputs)}
    columns = {at: source.frame[:, names.index(keys[0])] for at, keys in found.items() if keys}
    readers = [served.readers[at] for at in columns]
    telling = list(map(telling_cells, columns.values(), [reader.known for reader in readers]))
    return {
        at: Given(columns[at], reader, np.ones(source.frame.height, dtype=bool))
        for at, reader in zip(columns, in_file(readers, telling, source.notes), strict=True)
    }


@dataclass(frozen=True)
class FutureRows:
    series: Ints  # (n,)
    times: Floats
    inputs: Inputs

    @classmethod
    def of(
        cls,
        served: Served,
        history: History,
        series: Sequence[int],
        horizon: int,
        given: dict[int, Given],
    ) -> "FutureRows":
        times = np.concatenate([history.next_times(each, horizon) for each in series])
        codes = np.repeat(series, horizon)
        x = np.full((len(times), len(served.inputs)), np.nan)
        x[:, history.lasting] = history.traits[codes][:, history.lasting]
        x[:, history.time] = times
        gaps = np.isnan(x)
        is_known = np.isin(np.arange(x.shape[1]), [*history.lasting, history.time])

        read = {at: each.reader.read(each.cells) for at, each in given.items()}
        sources = _sources(served, history, x, given, read)
        missing = []
        for at in np.setdiff1d(np.arange(x.shape[1]), [*history.keys, history.time]).tolist():
            rows = sources.setdefault(at, np.full(len(x), -1))
            if at in read:
                x[rows >= 0, at], gaps[rows >= 0, at] = (each[rows[rows >= 0]] for each in read[at])
            if served.readers[at].encoding.levels and not served.predictor.answers_new_level(at):
                x[x[:, at] == NEW_LEVEL, at] = np.nan
            if not is_known[at] and (absent := np.flatnonzero(rows < 0)).size:
                places = [_place(history, codes[row], times[row]) for row in absent[:SHOWN_PLACES]]
                more = f" and {len(absent) - len(places):,} more" * (len(absent) > len(places))
                missing.append(f"{quoted(served.inputs[at])} for {', '.join(places)}{more}")
        if missing:
            raise InvalidError(
                "missing_future_values",
                f"The forecast lacks {listed(missing, 10, '; ')}. Give those in 'rows'. A row "
                "without a time or a series holds for all of them.",
            )

        def cell(row: int, at: int) -> Any:
            return (
                given[at].cells[int(sources[at][row])]
                if at in sources and sources[at][row] >= 0
                else None
            )

        width = len(served.features)
        exposures = None if served.exposure_at is None else x[:, served.exposure_at]
        inputs = Inputs(
            np.ascontiguousarray(x[:, :width]), cell, gaps=gaps[:, :width], exposures=exposures
        )
        return cls(codes, times, inputs)


def _sources(
    served: Served,
    history: History,
    x: Floats,
    given: dict[int, Given],
    read: dict[int, tuple[Floats, Bools]],
) -> dict[int, Ints]:
    """For each given value, the caller's row that each future row takes it from, or -1.

    A caller's row applies wherever the keys that it has agree. One with more keys wins.
    """
    keys = [at for at in (*history.keys, history.time) if at in given]
    sources = {at: np.full(len(x), -1) for at in given if at not in keys}
    if not sources:
        return sources
    count = len(next(iter(given.values())).is_present)
    theirs = np.zeros((count, x.shape[1]))
    has_key = np.zeros((count, x.shape[1]), dtype=bool)
    for at in keys:
        theirs[:, at], has_key[:, at] = read[at][0], ~read[at][1]
        for row in np.flatnonzero(has_key[:, at] & np.isnan(theirs[:, at]))[:1].tolist():
            cell = quoted(given[at].cells[row])
            raise InvalidError("invalid_row", f"rows: row {row} has {cell}, which is no time.")
        # It may be misspelt, and a row for all series would then silently stand in for it.
        for row in np.flatnonzero((theirs[:, at] == NEW_LEVEL) & (at != history.time))[:1].tolist():
            raise InvalidError(
                "unknown_series",
                f"rows: no training row had {quoted(given[at].cells[row])} as its "
                f"{quoted(served.inputs[at])}, as row {row} does. Correct or remove it. /predict "
                "answers a new series.",
            )
    both = np.nan_to_num(np.vstack([theirs, x]), nan=-2)
    times = served.predictor.snapped(both[:, : len(served.features)])[:, history.time]
    distinct, ranks = np.unique(times, return_inverse=True)
    both[:, history.time] = np.r_[0, np.cumsum(np.diff(distinct) > TIME_TOLERANCE * history.step)][
        ranks
    ]

    for pattern in sorted(np.unique(has_key, axis=0), key=np.count_nonzero):
        _, places = np.unique(both * pattern, axis=0, return_inverse=True)
        for at, source in sources.items():
            rows = np.flatnonzero((has_key == pattern).all(axis=1) & given[at].is_present)
            by_place = np.full(places.max() + 1, -1)
            by_place[places[rows]] = rows
            values = np.nan_to_num(read[at][0], nan=np.inf)
            differs = values[rows] != values[by_place[places[rows]]]
            for row in rows[differs & np.isin(places[rows], places[count:])][:1].tolist():
                raise InvalidError(
                    "invalid_row",
                    f"rows: the rows {row} and {by_place[places[row]]} give "
                    f"{quoted(served.inputs[at])} two values for one series and time. Remove one.",
                )
            source[:] = np.where(by_place[places[count:]] < 0, source, by_place[places[count:]])
    return sources


def _place(history: History, series: int, time: float) -> str:
    (moment,) = decoded(history.encodings[history.time], np.array([time]))
    when = (
        f"{moment:g}"
        if isinstance(moment, float)
        else f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    )
    return f"{quoted(history.name_of(series))} at {when}" if history.keys else when
