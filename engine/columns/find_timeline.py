"""Reads a sample's `Timeline` from its times and features."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, combinations, islice

import numpy as np

from engine.columns.date_periods import DatePeriod
from engine.columns.season_search import season_steps
from engine.columns.series import codes_of
from engine.inputs.calendar_days import WEEK_DAYS, YEAR_DAYS
from engine.inputs.sample import Sample
from engine.inputs.timeline import Season, Timeline
from engine.numerics.arrays import Floats, Ints

# A feature holds the time if, with both scaled to [0, 1], they differ by rounding alone.
SAME_TIME_TOLERANCE = 1e-9
# A distance within this share of the median counts as one step. Decimal years that were rounded
# to two places differ by an eighth.
STEP_TOLERANCE = 0.15
# Times are regular if this share of their distances is one step. Working days have four fifths.
LEAST_REGULAR_SHARE = 0.6
# A table still counts as a series with so many rows for each time. A clock that goes back for the
# winter repeats an hour.
MOST_ROWS_PER_TIME = 1.1
# Series that nobody named are sought in up to so many categories, and so many choices of those.
MOST_FOUND_FEATURES = 3
MOST_CANDIDATES = 300
# A period must be a whole number of steps, to within this share. A year has 52.18 weeks.
PHASE_TOLERANCE = 0.02
# A season must be seen more than once, or it would stand in for the trend.
LEAST_SEASONS_SPANNED = 1.1
# A day is cut no finer than into half hours. Finer phases would each be seen too seldom.
MOST_PHASES_OF_DAY = 48
# A year is cut no finer than into weeks, and any other cycle than a week into its half hours.
MOST_PHASES_OF_YEAR = 53
MOST_PHASES = 7 * MOST_PHASES_OF_DAY


def with_timeline(sample: Sample, cyclic: Mapping[str, float]) -> Sample:
    """The sample with its `timeline`, if it has times. `cyclic` may give the time a period."""
    if sample.times is None:
        return sample
    position = _time_feature(sample)
    feature = None if position is None else sample.features[position]
    is_date = feature is not None and feature.origin is not None
    times = sample.times if position is None else _as_the_model_sees_it(sample, position)

    _, ranks = np.unique(times, return_inverse=True)
    series_features = _series_features(sample, ranks)
    series = _codes(sample.x, series_features) if series_features else None
    step, is_regular = _step(times)
    seasons: list[Season] = []
    if is_regular and feature is not None:
        seasons = _seasons(step, is_date=is_date, named_period=cyclic.get(feature.name))
    is_series = is_regular and feature is not None and _has_one_row_each(ranks, series)
    span = np.ptp(times) + step
    # Numbers such as 202401 skip, so no period suits them.
    is_unbroken = span < 2 * step * (ranks.max() + 1)
    if is_series and is_unbroken and not seasons:
        steps = season_steps(sample.y, times, series)
        seasons = _seasons(step, is_date=False, named_period=steps * step) if steps else []
    timeline = Timeline(
        feature=position,
        series_features=series_features,
        step=step,
        is_regular=is_regular,
        is_series=is_series,
        seasons=tuple(each for each in seasons if span >= LEAST_SEASONS_SPANNED * each.period),
    )
    names = tuple(sample.features[each].name for each in series_features)
    return replace(sample, times=times, series=series, series_names=names, timeline=timeline)


def _time_feature(sample: Sample) -> int | None:
    """The first feature that is the time, in any unit and from any origin."""
    assert sample.times is not None
    for position, (feature, values) in enumerate(zip(sample.features, sample.x.T, strict=True)):
        if not feature.levels and are_same_times(values, sample.times):
            return position
    return None


def are_same_times(first: Floats, second: Floats) -> bool:
    """Whether the two differ only in their unit and their origin."""
    return bool(np.abs(_from_0_to_1(first) - _from_0_to_1(second)).max() < SAME_TIME_TOLERANCE)


def _from_0_to_1(values: Floats) -> Floats:
    scaled: Floats = (values - values.min()) / (np.ptp(values) or 1.0)
    return scaled


def _as_the_model_sees_it(sample: Sample, position: int) -> Floats:
    origin = sample.features[position].origin
    if origin is None:
        return sample.x[:, position]
    days = sample.x[:, position] + origin
    period = DatePeriod.marked_by(days)
    return days if period is None else period.snapped(days)


def _step(times: Floats) -> tuple[float, bool]:
    """The usual distance between neighbouring times, and whether most of them have it."""
    distances = np.diff(np.unique(times))
    if not len(distances):
        return 1.0, False
    median = float(np.quantile(distances, 0.5, method="lower"))
    is_usual = np.abs(distances - median) <= STEP_TOLERANCE * median
    return float(distances[is_usual].mean()), bool(is_usual.mean() >= LEAST_REGULAR_SHARE)


def _has_one_row_each(ranks: Ints, series: Ints | None) -> bool:
    pairs = ranks if series is None else series * (ranks.max() + 1) + ranks
    return len(ranks) <= MOST_ROWS_PER_TIME * len(np.unique(pairs))


def _series_features(sample: Sample, ranks: Ints) -> list[int]:
    """Those that were named and, where times still repeat, the fewest more with which none does."""
    features = sample.features
    named = [at for at, each in enumerate(features) if each.name in sample.series_names]
    if _has_one_row_each(ranks, _codes(sample.x, named)):
        return named
    others = [at for at, each in enumerate(features) if each.levels and at not in named]
    others.sort(key=lambda at: features[at].levels)
    # One time's rows rule out nearly all candidates, and quickly.
    at_one_time = sample.x[ranks == np.median(ranks).astype(int)]
    sizes = range(1, MOST_FOUND_FEATURES + 1)
    for more in islice(chain(*(combinations(others, size) for size in sizes)), MOST_CANDIDATES):
        columns = [*named, *more]
        if len(at_one_time) > 2 * len(np.unique(_codes(at_one_time, columns))):
            continue
        series = _codes(sample.x, columns)
        # A label of single rows would also tell all rows apart, but it recurs at no other time.
        is_lasting = sample.rows / (series.max() + 1) > (ranks.max() + 1) / 2
        if is_lasting and _has_one_row_each(ranks, series):
            return columns
    return named


def _codes(x: Floats, columns: list[int]) -> Ints:
    """One for each combination of these categories' levels."""
    codes = np.zeros(len(x), np.int64)
    for column in columns:
        own = codes_of(x[:, column])
        _, codes = np.unique(codes * (own.max(initial=0) + 1) + own, return_inverse=True)
    return codes


def _seasons(step: float, *, is_date: bool, named_period: float | None) -> list[Season]:
    """The cycles that are a whole number of steps long."""
    if named_period is not None:
        phases = _phases(named_period, step) or MOST_PHASES
        return [Season(named_period, min(phases, MOST_PHASES), is_of_calendar=False)]
    if not is_date:
        # R counts the time of a series in seasons: 2020.25 is the second quarter of 2020.
        phases = _phases(1.0, step)
        return [Season(1.0, min(phases, MOST_PHASES), is_of_calendar=False)] if phases else []
    if phases := min(_phases(1.0, step), MOST_PHASES_OF_DAY):
        return [Season(1.0, phases), Season(WEEK_DAYS, 7 * phases)]
    if _phases(WEEK_DAYS, step) == WEEK_DAYS:
        return [Season(WEEK_DAYS, 7)]
    phases = _phases(YEAR_DAYS, step)
    return [Season(YEAR_DAYS, phases)] if 0 < phases <= MOST_PHASES_OF_YEAR else []


def _phases(period: float, step: float) -> int:
    """The steps in a period, or 0 unless that is a whole number above 1."""
    steps = period / step
    if not 1 < steps < np.inf:
        return 0
    whole = round(steps)
    return whole if whole > 1 and abs(steps / whole - 1) <= PHASE_TOLERANCE else 0
