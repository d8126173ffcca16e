"""What a fit with `time` knows of its times: their step, their seasons and their series."""

from dataclasses import dataclass
from typing import NamedTuple

from engine.inputs.calendar_days import phase_codes
from engine.numerics.arrays import Floats


class Season(NamedTuple):
    """A cycle of the times, cut into equal phases, such as a year into its twelve months."""

    period: float  # in the unit of the times
    phases: int
    is_of_calendar: bool = True

    def codes(self, times: Floats) -> Floats:
        return phase_codes(times, period=self.period, phases=self.phases)


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """It describes a sample's `times`. Those are days since 1970 if their feature is a date."""

    feature: int | None  # the user's feature that holds the time, if one does
    series_features: list[int]  # and the categories that together name each row's series
    step: float  # the usual distance from one time to the next
    is_regular: bool  # whether most times are one step apart
    is_series: bool  # whether they are, a feature holds them, and each series has a row for each
    seasons: tuple[Season, ...]  # shortest first. Only regular times have any

    @property
    def longest_season(self) -> Season:
        """Without any, one of a single phase."""
        return self.seasons[-1] if self.seasons else Season(period=1.0, phases=1)
