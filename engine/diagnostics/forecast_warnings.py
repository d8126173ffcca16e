"""Warnings for a fit with `time`."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.validation.held_out import HeldOutRows
from engine.validation.last_season import baseline_name
from engine.validation.scores import rmse_of

# The model loses when its error is this many times the baseline's. On a random walk the two tie.
LOSING_RATIO = 1.02
# Where this share of the times has the same number of rows, the rows are probably several series.
# Events, such as sales, would vary in number.
LEAST_BALANCED_SHARE = 0.9
# A season is sought up to so many steps long, and only if it would come round three times.
LONGEST_SEASON = 400
LEAST_REPEATS = 3
# The changes one season apart must correlate this much, and by so many standard errors. The best
# of many lengths is tested. Found by trial.
LEAST_CORRELATION = 0.35
LEAST_STANDARD_ERRORS = 4.0
# Every multiple of a season correlates too, so the shortest length this near the best is taken.
NEAR_THE_BEST = 0.8
# Only so many rows are examined, which bounds the time.
EXAMINED_ROWS = 20_000


def baseline_notices(sample: Sample, held_out: HeldOutRows) -> list[Notice]:
    """Warns if the backtests did worse than repeating the last season, or the last value."""
    name = baseline_name(sample.timeline)
    if name == "mean":  # which has a warning of its own
        return []
    tested = sample.take(held_out.rows)
    observed = tested.in_users_units()
    of_model = rmse_of(observed, tested.amounts(held_out.means))
    of_baseline = rmse_of(observed, tested.amounts(held_out.baselines))
    if of_model <= LOSING_RATIO * of_baseline:
        return []
    message = (
        f"In the backtests the model did worse than repeating the {name.replace('_', ' ')}: it was "
        f"off by {of_model:.3g}, and that baseline by {of_baseline:.3g}. See 'by_horizon' in "
        "'validation' for where it loses. Add history or features, or use the baseline."
    )
    return [Notice("worse_than_baseline", message)]


def repeated_time_notices(sample: Sample) -> list[Notice]:
    """Warns if what was taken for one series seems to be several."""
    timeline = sample.timeline
    if timeline is None or timeline.is_series or baseline_name(timeline) == "mean":
        return []
    assert sample.times is not None
    series = np.zeros(sample.rows) if sample.series is None else sample.series
    _, counts = np.unique(np.column_stack([series, sample.times]), axis=0, return_counts=True)
    usual = int(np.bincount(counts).argmax())
    if usual == 1 or np.mean(counts == usual) < LEAST_BALANCED_SHARE:
        return []
    message = (
        f"A series has {usual:,} rows at each time. If they are {usual:,} different series, they "
        "were not given a level each, and the baseline in 'validation' mixes them, which flatters "
        "the model. Join the columns that name a series into one, and set 'groups' to it."
    )
    return [Notice("times_repeat", message)]


def season_notices(sample: Sample, features: tuple[Feature, ...]) -> list[Notice]:
    """Warns if a series repeats, though its times show no season. `features` are the user's."""
    timeline = sample.timeline
    if timeline is None or timeline.feature is None or not timeline.is_series or timeline.seasons:
        return []
    steps = _season_steps(sample)
    if steps is None:
        return []
    assert sample.times is not None
    feature = features[timeline.feature]
    remedies = [] if feature.origin is not None else ["give the time as dates"]
    # Numbers such as 202401 skip, so no period suits them.
    if np.ptp(sample.times) < 2 * timeline.step * len(np.unique(sample.times)):
        remedies.append(f"set 'cyclic' for {feature.name!r} to {steps * timeline.step:g}")
    if not remedies:
        return []
    message = (
        f"The target repeats about every {steps} steps of {feature.name!r}, but the model cannot "
        f"tell that season from the times, so its forecasts may lack it. To add it, "
        f"{', or '.join(remedies)}."
    )
    return [Notice("season_unknown", message)]


def _season_steps(sample: Sample) -> int | None:
    """The lag at which the target's changes repeat, if they clearly do."""
    assert sample.times is not None
    series = np.zeros(sample.rows, np.int64) if sample.series is None else sample.series
    order = np.lexsort([sample.times, series])[:EXAMINED_ROWS]
    series = series[order]
    # Only the direction of each change counts, so that no large series or spike decides.
    changes = np.diff(sample.y[order])
    signs = np.sign(changes - np.median(changes)) * (np.diff(series) == 0)
    longest = min(np.bincount(series).max() // LEAST_REPEATS, LONGEST_SEASON)
    lags = np.arange(2, longest + 1)
    if not len(lags) or not signs.any():
        return None
    products = [signs[lag:] @ signs[:-lag] for lag in lags]
    correlations = np.array(products) / (signs @ signs)
    best = correlations.max()
    if best < max(LEAST_CORRELATION, LEAST_STANDARD_ERRORS / np.sqrt(signs @ signs)):
        return None
    # A smooth curve correlates at every short lag. A season comes back after a dip.
    has_dipped = np.minimum.accumulate(np.r_[signs[1:] @ signs[:-1], correlations])[1:] < 0
    is_peak = correlations >= np.r_[correlations[1:], -1]
    candidates = lags[has_dipped & is_peak & (correlations >= NEAR_THE_BEST * best)]
    return int(candidates[0]) if len(candidates) else None
