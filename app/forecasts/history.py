"""What a model's training rows say of its series: their names, and the times that come next."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from app.db.workspace import Workspace
from app.errors import InvalidError, listed, quoted
from app.models import store
from app.models.catalog import Served
from app.models.encoding import as_engine_feature
from app.models.record import Encoding
from engine.service_api import DatePeriod, Floats, Ints

WEEK_DAYS = 7
DAY_MINUTES = 1440
# Rounding to so many decimals keeps a sum of steps from falling just short of midnight.
DECIMALS = 9
# In fewer weeks than this, a series may lack a time of the week by chance.
LEAST_WEEKS_FOR_PATTERN = 3
# Series that each skip so many of the table's times, as on different weekdays, have a longer step.
OWN_STEP_RATIO = 1.5
# Bounds the cost of suggesting a series, and the message.
COMPARED_LETTERS = 40
SUGGESTED_SERIES = 5
LABEL_SEPARATOR = " / "
DOES_NOT_FORECAST = "This model does not forecast. Fit it with 'time', which must be a feature."

_KNOWN: WeakKeyDictionary[Served, "History"] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class History:
    """Of S series. Values are encoded as the model's features are."""

    encodings: list[Encoding]
    time: int  # the feature that holds it
    keys: list[int]  # the features that together name a series
    period: DatePeriod | None  # if the dates mark months, quarters or years
    origin: float
    step: float
    times: list[Floats]  # each series's distinct ones, in order
    traits: Floats  # (S, d) each series's first row
    lasting: list[int]  # the features that never change within a series, such as a shop's region

    @cached_property
    def labels(self) -> list[list[str | None]]:
        """For each series, its level in each of the `keys`."""
        levels = [self.encodings[key].levels or [] for key in self.keys]
        return [
            [
                None if code != code else own[int(code)]
                for own, code in zip(levels, codes, strict=True)
            ]
            for codes in self.traits[:, self.keys].tolist()
        ]

    def name_of(self, series: int) -> str:
        return LABEL_SEPARATOR.join(label or "" for label in self.labels[series])

    def split(self, name: Any) -> list[Any]:
        """The levels in a name that `name_of` wrote."""
        return str(name).split(LABEL_SEPARATOR, len(self.keys) - 1) if self.keys[1:] else [name]

    def find(self, served: Served, asked: Sequence[Sequence[Any]]) -> list[int]:
        """The series that have these values in the `keys`."""
        if not self.keys:
            raise InvalidError(
                "invalid_request", "This model has only one series. Remove 'series'."
            )
        names = listed([quoted(self.encodings[key].name) for key in self.keys])
        if any(len(each) != len(self.keys) for each in asked):
            raise InvalidError(
                "invalid_request", f"series: name each by its {names}, in that order."
            )
        by_key = zip(self.keys, zip(*asked, strict=True), strict=True)
        codes = np.column_stack([served.readers[key].read(cells)[0] for key, cells in by_key])
        known = {
            row.tobytes(): at
            for at, row in enumerate(np.nan_to_num(self.traits[:, self.keys], nan=-2))
        }
        found = [known.get(row.tobytes(), -1) for row in np.nan_to_num(codes, nan=-2)]
        if -1 in found:
            wanted = LABEL_SEPARATOR.join(map(str, asked[found.index(-1)]))
            others = [self.name_of(each)[:COMPARED_LETTERS] for each in range(len(self.times))]
            close = difflib.get_close_matches(
                wanted[:COMPARED_LETTERS], others, SUGGESTED_SERIES, 0
            )
            raise InvalidError(
                "unknown_series",
                f"series: no training row had {quoted(wanted)} as its {names}. The nearest are "
                f"{listed(list(map(quoted, close)))}.",
            )
        return list(dict.fromkeys(found))

    def next_times(self, series: int, horizon: int) -> Floats:
        """A series's next times after the table's last one."""
        if self.period is not None:
            marks = self.period.marks_after(self._all_times + self.origin, horizon)
            return np.asarray(marks - self.origin)
        times = self.times[series]
        # Each series keeps its own day of the week, and an uneven step starts from the last time.
        behind = (self._all_times[-1] - times[-1]) % self.step
        is_in_step = min(behind, self.step - behind) < self.step / 10 or not self._is_date
        start = self._all_times[-1] - (0 if is_in_step else behind)
        if not self._is_date or self.step >= WEEK_DAYS:
            return self._steps_from(start, horizon)
        # Weekends among working days, or nights among office hours, are left out.
        pattern = times if np.ptp(times) >= LEAST_WEEKS_FOR_PATTERN * WEEK_DAYS else self._all_times
        worked = np.unique(self._hours_of_week(pattern))
        hours_a_week = WEEK_DAYS / max(self.step, 1 / 24)
        tried = int((horizon + 1) * hours_a_week / len(worked) + WEEK_DAYS / self.step)
        future = self._steps_from(start, max(tried, horizon))
        is_worked = np.isin(self._hours_of_week(future), worked)
        has_pattern = np.ptp(pattern) > WEEK_DAYS and is_worked.sum() >= horizon
        return np.asarray((future[is_worked] if has_pattern else future)[:horizon])

    def _steps_from(self, start: float, count: int) -> Floats:
        times = start + self.step * np.arange(1, count + 1)
        return np.asarray(np.round(times, DECIMALS), dtype=float)

    @cached_property
    def _all_times(self) -> Floats:
        times: Floats = np.unique(np.concatenate(self.times))
        return times

    @property
    def _is_date(self) -> bool:
        return self.encodings[self.time].origin is not None

    def _hours_of_week(self, days: Floats) -> Ints:
        minutes = np.rint(days * DAY_MINUTES).astype(np.int64)
        return minutes % (WEEK_DAYS * DAY_MINUTES) // 60


def history_of(workspace: Workspace, served: Served) -> History:
    if served not in _KNOWN:
        validation = served.record.summary.validation
        if not (served.forecasts and validation and validation.step):
            raise InvalidError("not_a_forecast", DOES_NOT_FORECAST)
        (x,) = store.training_arrays(workspace, served.id, "x")
        _KNOWN[served] = _read(served, x, validation.step)
    return _KNOWN[served]


def series_of(x: Floats, keys: list[int]) -> tuple[Ints, Ints]:
    """Each series's first row, in the order of their levels, and each row's series."""
    codes = np.nan_to_num(x[:, keys], nan=np.inf)
    _, first, series = np.unique(np.column_stack([np.zeros(len(x)), codes]), True, True, axis=0)
    return first, series


def _read(served: Served, x: Floats, step: float) -> History:
    record, predictor = served.record, served.predictor
    time = served.features.index(record.time or "")
    keys = [served.features.index(name) for name in record.group_names if name in served.features]
    if predictor.forecast is not None:  # it may have found more
        keys = list(dict.fromkeys([*keys, *predictor.forecast.series_features.tolist()]))
    first, series = series_of(x, keys)
    order = np.argsort(series, kind="stable")
    by_series = np.split(x[order, time], np.cumsum(np.bincount(series))[:-1])
    times = list(map(np.unique, by_series))
    distances = np.concatenate(list(map(np.diff, times)))
    if len(distances) and np.median(distances) > OWN_STEP_RATIO * step:
        step = float(np.quantile(distances, 0.5, method="lower"))
    filled = np.nan_to_num(x, nan=np.inf)
    is_lasting = (filled == filled[first][series]).all(axis=0)
    origin = as_engine_feature(record.encodings[time]).origin
    return History(
        encodings=record.encodings,
        time=time,
        keys=keys,
        period=None if origin is None else DatePeriod.marked_by(x[:, time] + origin),
        origin=origin or 0.0,
        step=step,
        times=times,
        traits=x[first],
        lasting=np.flatnonzero(is_lasting).tolist(),
    )
