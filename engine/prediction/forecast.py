"""What a model that forecasts knows of its times and its series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.inputs.calendar_days import phase_codes
from engine.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Marks a model that was built and validated to predict later times, of S series.

    Its methods take rows x, (n, d), whose dates are snapped to their periods.
    """

    time: int  # the feature that holds it
    step: float  # the usual distance between times, in the feature's unit
    reach: float  # how far ahead it was validated, in the same unit

    series_features: Ints  # (g,) which together name a series. A lone series has none
    series_keys: Floats  # (S, g) their codes
    series_noise: Floats  # (S,) the size of each series's errors, over the usual
    correlation: float  # between the errors of two series at one time

    # The longest season, or a single phase if there is none.
    period: float
    origin: float  # what the time's feature counts from
    is_seen: Ints  # (phases,) 0 for one that training lacked, such as a night among office hours
    closed: Ints  # (c,) where the target stays 0, each as series * phases + phase, in order
    closed_since: Floats  # (c,) with the origin added

    def series_of(self, x: Floats) -> Ints:
        """Each row's place in `series_keys`, or -1 for a new series."""
        if not len(self.series_features):
            return np.zeros(len(x), np.int64)
        order, known = self._sorted_keys
        wanted = _as_items(x[:, self.series_features])
        places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[places] == wanted, order[places], -1)

    def phases_of(self, x: Floats) -> Ints:
        times = np.nan_to_num(x[:, self.time]) + self.origin
        return phase_codes(times, period=self.period, phases=len(self.is_seen)).astype(np.int64)

    def noise_of(self, x: Floats) -> Floats:
        return np.append(self.series_noise, 1.0)[self.series_of(x)]

    def are_unseen(self, x: Floats) -> Bools:
        return (
            np.zeros(len(x), bool)
            if self.is_seen.all()
            else ~self.is_seen.astype(bool)[self.phases_of(x)]
        )

    def are_closed(self, x: Floats) -> Bools:
        """Whether each row is after the start of a closure that has not ended."""
        places = self.series_of(x) * len(self.is_seen) + self.phases_of(x)
        nearest = np.minimum(np.searchsorted(self.closed, places), len(self.closed) - 1)
        has_begun = x[:, self.time] + self.origin > self.closed_since[nearest] - self.step / 2
        return np.asarray((self.closed[nearest] == places) & has_begun)

    @cached_property
    def _sorted_keys(self) -> tuple[Ints, NDArray[Any]]:
        items = _as_items(self.series_keys)
        order = np.argsort(items)
        return order, items[order]


def _as_items(keys: Floats) -> NDArray[Any]:
    """Each row as one value that can be sorted and searched for. A gap equals a gap."""
    codes = np.ascontiguousarray(np.nan_to_num(keys, nan=-2), dtype=np.int64)
    return codes.view(f"V{codes.itemsize * codes.shape[1]}").ravel()
