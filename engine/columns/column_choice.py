"""Chooses the columns that each feature becomes, from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from engine.columns.date_periods import DatePeriod
from engine.columns.expansion import (
    COLUMN_LEVELS,
    UNCHANGED_KINDS,
    Expansion,
    Kind,
    calendar_codes,
)
from engine.columns.feature_order import feature_order
from engine.inputs.calendar_days import WEEK_DAYS, YEAR_DAYS
from engine.inputs.sample import MOST_LEVELS, Feature, Sample
from engine.inputs.settings import Settings
from engine.inputs.timeline import Season, Timeline
from engine.numerics.arrays import Floats, Ints, sample_rows


@dataclass(frozen=True, kw_only=True)
class ColumnRules:
    """How many columns a pilot can make use of."""

    pooled_levels: int  # the levels that it keeps of a category whose rare ones are pooled
    cyclic_harmonics: int  # of a feature that `cyclic` names
    follows_time: bool  # whether a time gets a trend, and a date the cycles that it shows
    sorts_features: bool  # whether the columns come in `feature_order`, and not in the table's


# For a named smoother. Each level costs it an axis, and every column counts in its distances.
PLAIN_COLUMNS = ColumnRules(
    pooled_levels=100, cyclic_harmonics=1, follows_time=False, sorts_features=False
)
# For a tuned pilot. It compares codes and spends no axis on a level, and it damps idle columns.
RICH_COLUMNS = ColumnRules(
    pooled_levels=2000, cyclic_harmonics=2, follows_time=True, sorts_features=True
)

# A kernel's bandwidth between "missing" and "present", which are 1 apart. Found by trial.
GAP_BANDWIDTH = 0.5
# A new level counts as one more rare level, if the pool has this many rows to learn from.
LEAST_POOLED_ROWS = 20

# A date gets a cycle only if its span and its spacing can show one. Otherwise the cycle's columns
# would stand in for the trend, or fit noise. Spans and steps are in days.
# Fewer distinct times than this show no cycle. Found by trial.
LEAST_DISTINCT_TIMES = 6
# The span lies between these quantiles, so that a stray date does not stretch it.
SPAN_QUANTILES = (0.005, 0.995)
# The phases of a cycle are counted on at most this many times, to bound the cost.
TIMES_FOR_PHASES = 5000
# The hour needs two days, so that each is seen twice.
LEAST_SPAN_FOR_HOUR = 2
# The weekday needs two weeks, whose first and last days are this far apart.
LEAST_SPAN_FOR_WEEKDAY = 13
# Times that are this far apart or more, such as months, fall on a weekday only by accident.
STEP_TOO_LONG_FOR_WEEKDAY = 20
# The season needs somewhat over a year, so that part of it repeats.
LEAST_SPAN_FOR_SEASON = 400
# A recurring day needs about two years, so that it is seen twice.
LEAST_SPAN_FOR_RECURRING_DAYS = 700
# It also needs times that are about daily, or few of its days would recur.
MOST_STEP_FOR_RECURRING_DAYS = 2
# Harmonics of the day. More follow sharper peaks, at two columns each. Found by trial.
MOST_DAILY_HARMONICS = 3
# The same for the year.
MOST_YEARLY_HARMONICS = 2
# Each of a season's phases has an effect of its own. With more phases than this, neighbours should
# also be alike, so the season gets harmonics too.
MOST_PHASES_WITHOUT_HARMONICS = 12


class _Column(NamedTuple):
    """A column that is planned for some feature."""

    kind: Kind
    label: str = ""  # what its name adds to the feature's
    period: float = 1.0  # of a sine, a cosine or a phase
    phases: int = 0


def expand(
    sample: Sample, cyclic: Mapping[str, float], rules: ColumnRules
) -> tuple[Expansion, Sample]:
    """The expansion that suits these rows, and the rows expanded.

    `cyclic` gives the period of each feature that wraps around.
    """
    sources: list[int] = []
    columns: list[_Column] = []
    features: list[Feature] = []
    fills = np.zeros(len(sample.features))
    codes = {}
    date_periods = {}
    timeline = sample.timeline if rules.follows_time else None
    as_given = list(range(len(sample.features)))
    for source in feature_order(sample) if rules.sorts_features else as_given:
        feature = sample.features[source]
        values = sample.x[:, source]
        seen = values[~np.isnan(values)]
        has_gaps = len(seen) < len(values)
        if feature.levels:
            # Each series of a panel keeps its own level, however many there are.
            is_series = timeline is not None and source in timeline.series_features
            is_pooled = feature.levels > MOST_LEVELS and not is_series
            pooled_to = rules.pooled_levels if is_pooled else None
            codes[source], levels = _level_codes(
                feature, seen, pooled_to=pooled_to, has_gaps=has_gaps
            )
            fills[source] = feature.levels  # the place of a gap's code, after the levels' own
            planned = [_Column(Kind.LEVEL)]
            features.append(Feature(feature.name, levels))
        else:
            fills[source] = np.median(seen)
            if rules.follows_time and (period := _date_period(feature, seen)):
                date_periods[source] = period
            if timeline is not None and source == timeline.feature:
                planned = _time_columns(feature, seen, timeline, rules)
            else:
                planned = _number_columns(feature, seen, cyclic, rules)
            if has_gaps:
                planned.append(_Column(Kind.GAP, "missing"))
            features += [_as_feature(column, feature.name) for column in planned]
        columns += planned
        sources += [source] * len(planned)

    expansion = Expansion(
        sources=np.array(sources),
        kinds=np.array([column.kind for column in columns], dtype=np.int64),
        periods=np.array([column.period for column in columns], dtype=float),
        origins=np.array([feature.origin or 0.0 for feature in sample.features], dtype=float),
        fills=fills,
        codes=codes,
        phases={place: column.phases for place, column in enumerate(columns) if column.phases},
        date_periods=date_periods,
    )
    only_copies = all(column.kind in UNCHANGED_KINDS for column in columns) and not date_periods
    x = sample.x if only_copies and sources == as_given else expansion(sample.x)
    return expansion, replace(sample, x=x, features=tuple(features))


def settings_for_columns(
    asked: Settings, features: tuple[Feature, ...], expansion: Expansion, columns: Sample
) -> Settings:
    """Settings for the features, as settings for the columns that they were expanded to."""
    sources = [features[source].name for source in expansion.sources]
    update: dict[str, object] = {"cyclic": None}
    if isinstance(asked.bandwidths, dict):
        bandwidths = np.array([asked.bandwidths[name] for name in sources])
        # A wave changes by up to 2 pi / period for each unit of its feature.
        is_wave = np.isin(expansion.kinds, [Kind.SINE, Kind.COSINE])
        bandwidths[is_wave] *= 2 * np.pi / expansion.periods[is_wave]
        bandwidths[expansion.kinds == Kind.GAP] = GAP_BANDWIDTH
        update["bandwidths"] = columns.by_name(bandwidths)
    if asked.monotone is not None:
        # A number that has one value and gaps keeps no column for its value.
        names = {feature.name for feature in columns.features}
        update["monotone"] = {name: way for name, way in asked.monotone.items() if name in names}
    if isinstance(asked.df, dict):
        update["df"] = columns.by_name(np.array([asked.df[name] for name in sources]))
    return asked.model_copy(update=update)


def _date_period(feature: Feature, seen: Floats) -> DatePeriod | None:
    return None if feature.origin is None else DatePeriod.marked_by(seen + feature.origin)


def _number_columns(
    feature: Feature, seen: Floats, cyclic: Mapping[str, float], rules: ColumnRules
) -> list[_Column]:
    """The columns for the values of a number or a date. `seen` holds those that are not gaps."""
    if feature.name in cyclic:
        return _harmonics("cycle", period=cyclic[feature.name], count=rules.cyclic_harmonics)
    if rules.follows_time and feature.origin is not None:
        return [_Column(Kind.TREND), *_calendar_columns(seen + feature.origin)]
    if np.ptp(seen) == 0:  # only its gaps can say anything
        return []
    return [_Column(Kind.VALUE)]


def _time_columns(
    feature: Feature, seen: Floats, timeline: Timeline, rules: ColumnRules
) -> list[_Column]:
    """The columns for the feature that `time` names: a trend, and each of its seasons."""
    columns = [_Column(Kind.TREND)]
    is_coarse = any(_is_coarse_year(season) for season in timeline.seasons)
    if feature.origin is not None and not is_coarse:
        columns += _calendar_columns(seen + feature.origin)
    for season in timeline.seasons:
        if season == Season(WEEK_DAYS, 7):
            continue  # the calendar's columns have the weekday
        kind = Kind.CALENDAR_PHASE if season.is_of_calendar else Kind.PHASE
        label = f"phase of {season.phases}"
        columns.append(_Column(kind, label, period=season.period, phases=season.phases))
        if not season.is_of_calendar and season.phases > MOST_PHASES_WITHOUT_HARMONICS:
            columns += _harmonics("cycle", period=season.period, count=rules.cyclic_harmonics)
    return columns


def _is_coarse_year(season: Season) -> bool:
    return season.period == YEAR_DAYS and season.phases <= MOST_PHASES_WITHOUT_HARMONICS


def _as_feature(column: _Column, source_name: str) -> Feature:
    name = f"{source_name} ({column.label})" if column.label else source_name
    if column.phases:
        return Feature(name, levels=column.phases + 1)  # the last level marks a gap
    return Feature(name, levels=COLUMN_LEVELS.get(column.kind, 0))


def kept_levels(feature: Feature, rules: ColumnRules) -> int:
    """The most levels of a category that keep a code of their own. The rest are pooled."""
    if feature.levels <= MOST_LEVELS:
        return feature.levels
    return rules.pooled_levels


def _level_codes(
    feature: Feature, seen: Floats, *, pooled_to: int | None, has_gaps: bool
) -> tuple[Ints, int]:
    """A category's entry in `Expansion.codes`, and how many codes the training rows use.

    A new level gets the first code that they do not use, or else joins the pool of rare levels.
    A gap is treated as a new level, unless training had gaps.
    """
    codes = np.arange(feature.levels)
    used = feature.levels
    new_level = None
    if pooled_to is not None:
        sizes = np.bincount(seen.astype(np.intp), minlength=feature.levels)
        kept = np.argsort(-sizes, kind="stable")[:pooled_to]
        kept = kept[sizes[kept] > 1]
        pool = len(kept)
        codes = np.full(feature.levels, pool)
        codes[kept] = np.arange(len(kept))
        used = pool + 1
        if len(seen) - sizes[kept].sum() >= LEAST_POOLED_ROWS:
            new_level = pool
    if has_gaps:
        used += 1
    if new_level is None:
        new_level = used
    gap = used - 1 if has_gaps else new_level
    return np.append(codes, [gap, new_level]), used


def _harmonics(cycle: str, *, period: float, count: int) -> list[_Column]:
    """A sine and a cosine at the period, at half of it, and so on: `count` pairs in all."""
    columns = []
    for order in range(1, count + 1):
        suffix = f" {order}" if order > 1 else ""
        columns.append(_Column(Kind.SINE, f"{cycle} sine{suffix}", period / order))
        columns.append(_Column(Kind.COSINE, f"{cycle} cosine{suffix}", period / order))
    return columns


def _calendar_columns(days: Floats) -> list[_Column]:
    """Columns for the cycles that these times span, and that they are fine enough to show."""
    distinct = np.unique(days)
    if len(distinct) < LEAST_DISTINCT_TIMES:
        return []
    span = np.ptp(np.quantile(distinct, SPAN_QUANTILES))
    step = np.median(np.diff(distinct))
    times = distinct[sample_rows(len(distinct), TIMES_FOR_PHASES)]

    columns = []
    if span >= LEAST_SPAN_FOR_HOUR:
        count = min(_resolved_harmonics(times, period=1.0, bins=24), MOST_DAILY_HARMONICS)
        columns += _harmonics("day", period=1.0, count=count)
    if span >= LEAST_SPAN_FOR_WEEKDAY and step < STEP_TOO_LONG_FOR_WEEKDAY:
        weekday_varies = np.ptp(calendar_codes(times, Kind.WEEKDAY)) > 0
        if weekday_varies:
            columns.append(_Column(Kind.WEEKDAY, "weekday"))
    if span >= LEAST_SPAN_FOR_SEASON:
        count = min(_resolved_harmonics(times, period=YEAR_DAYS, bins=12), MOST_YEARLY_HARMONICS)
        columns += _harmonics("year", period=YEAR_DAYS, count=count)
    if span >= LEAST_SPAN_FOR_RECURRING_DAYS and step <= MOST_STEP_FOR_RECURRING_DAYS:
        # Holidays fall on a date, or on such a day as the last Monday of May.
        columns.append(_Column(Kind.CALENDAR_DAY, "calendar day"))
        columns.append(_Column(Kind.NTH_WEEKDAY, "nth weekday"))
        columns.append(_Column(Kind.NTH_LAST_WEEKDAY, "nth last weekday"))
    return columns


def _resolved_harmonics(times: Floats, *, period: float, bins: int) -> int:
    """How many harmonics these times can tell apart, once rounded to `bins` phases of the cycle.

    The constant takes one distinct phase, and each harmonic takes two more.
    """
    phases = np.rint(np.remainder(times, period) / period * bins) % bins
    return (len(np.unique(phases)) - 1) // 2
