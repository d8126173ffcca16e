"""The forecast that any other must beat: each series repeats its last season."""

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.timeline import Timeline
from engine.numerics.arrays import Floats, Ints
from engine.summary import Baseline


def baseline_name(timeline: Timeline | None) -> Baseline:
    if timeline is None or not timeline.is_regular:
        return "mean"  # the last of some irregular times is just one noisy row
    return "last_season" if timeline.seasons else "last_value"


def baseline_forecast(past: Sample, future: Sample) -> Floats:
    """For each future row, the latest past value of its series at its phase of the longest season.

    Failing that, a shorter season serves, then the series's last value, and then the overall mean.
    """
    forecast = np.full(future.rows, past.mean)
    if baseline_name(past.timeline) == "mean":
        return forecast
    assert past.timeline is not None
    assert past.times is not None
    assert future.times is not None
    of_past = past.series_codes
    of_future = future.series_codes
    keys = [(of_past, of_future)]
    for season in past.timeline.seasons:
        past_phases = season.codes(past.times).astype(np.int64)
        future_phases = season.codes(future.times).astype(np.int64)
        keys.append(
            (of_past * season.phases + past_phases, of_future * season.phases + future_phases)
        )
    for past_keys, future_keys in keys:
        latest = _latest_values(past, past_keys, future_keys)
        forecast = np.where(np.isnan(latest), forecast, latest)
    return forecast


def _latest_values(past: Sample, keys: Ints, wanted: Ints) -> Floats:
    """For each wanted key, the mean target of the latest rows that have it, or NaN."""
    assert past.times is not None
    count = max(keys.max(), wanted.max()) + 1
    latest_times = np.full(count, -np.inf)
    np.maximum.at(latest_times, keys, past.times)
    weights = past.weights * (past.times == latest_times[keys])
    masses = np.bincount(keys, weights, count)
    totals = np.bincount(keys, weights * past.y, count)
    means: Floats = np.divide(totals, masses, out=np.full(count, np.nan), where=masses > 0)
    return means[wanted]
