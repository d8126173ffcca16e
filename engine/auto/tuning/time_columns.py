"""Where tuning finds a forecast's time, its seasons and its series among the columns."""

from typing import NamedTuple

import numpy as np

from engine.columns.expansion import PHASE_KINDS, Expansion, Kind
from engine.inputs.sample import Sample


class Shift(NamedTuple):
    """A jump of the level that all rows share."""

    time: float  # between two of the time column's values
    variance: float


class TimeColumns(NamedTuple):
    time: int
    series: list[int]  # together they name one
    seasons: list[int]  # each holds the code of a phase
    first: float  # the range of the time
    last: float
    step: float | None  # between the times of a series. None for any other table
    shifts: tuple[Shift, ...] = ()

    @classmethod
    def of(cls, sample: Sample, expansion: Expansion) -> "TimeColumns | None":
        """None unless a feature holds the time. `sample` has the expansion's columns."""
        timeline = sample.timeline
        if timeline is None or timeline.feature is None:
            return None
        time, *derived = np.flatnonzero(expansion.sources == timeline.feature).tolist()
        values = sample.x[:, time]
        if not np.ptp(values):  # a fold may train on the first time alone
            return None
        kinds_of_season = (Kind.WEEKDAY, *PHASE_KINDS)
        return cls(
            time=time,
            series=[expansion.column_of(each) for each in timeline.series_features],
            seasons=[column for column in derived if expansion.kinds[column] in kinds_of_season],
            first=values.min(),
            last=values.max(),
            step=timeline.step if timeline.is_series else None,
        )

    @property
    def span(self) -> float:
        return self.last - self.first
