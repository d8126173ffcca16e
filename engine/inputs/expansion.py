"""From the user's features to the columns that a pilot sees: no gaps, and cycles spelled out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import MOST_LEVELS, NEW_LEVEL, Feature, Sample
from engine.numerics.arrays import Floats, Ints, sample_rows

YEAR_DAYS = 365.2425
POOLED_LEVELS, POOLED_LEVELS_FOR_AUTO = 100, 2000


class Kind(IntEnum):
    """What a column is of its feature x. The values are stored."""

    VALUE = 0  # x, or its median where it is missing
    TREND = 1  # the same, for a time: the fit goes on beyond the training range
    SINE = 2  # sin(2 pi (x + origin) / period), or 0 where x is missing
    COSINE = 3
    GAP = 4  # 1 where x is missing
    LEVEL = 5  # codes[x]
    WEEKDAY = 6  # 0 is Monday, and 7 is missing
    CALENDAR_DAY = 7  # 31 (month - 1) + (day - 1), and 372 is missing
    NTH_WEEKDAY = 8  # 35 (month - 1) + 7 (whole weeks since the month began) + weekday, or 420
    NTH_LAST_WEEKDAY = 9  # the same, with whole weeks until it ends


COLUMN_LEVELS = {Kind.GAP: 2, Kind.WEEKDAY: 8, Kind.CALENDAR_DAY: 373}
COLUMN_LEVELS |= dict.fromkeys((Kind.NTH_WEEKDAY, Kind.NTH_LAST_WEEKDAY), 421)


class _Column(NamedTuple):
    kind: Kind
    label: str = ""
    period: float = 1.0


@dataclass(frozen=True)
class Expansion:
    """d features become e columns."""

    sources: Ints  # (e,) the feature of each column
    kinds: Ints  # (e,)
    periods: Floats  # (e,)
    origins: Floats  # (d,) days from 1970 to a date's 0
    fills: Floats  # (d,) what stands in for a gap
    codes: dict[int, Ints]  # category -> the column's code for each level, a gap, a new level

    def __call__(self, x: Floats) -> Floats:
        """(n, d) -> (n, e). In x, NaN is a gap, and -1 a level that training did not have."""
        gaps = np.isnan(x)
        columns: Floats = np.where(gaps, self.fills, x)[:, self.sources]
        for at, source, kind in self._derived:
            values, missing = columns[:, at], gaps[:, source]
            if kind == Kind.LEVEL:
                values[:] = self.codes[source][values.astype(np.intp)]
            elif kind == Kind.GAP:
                values[:] = missing
            elif kind in (Kind.SINE, Kind.COSINE):
                wave = np.sin if kind == Kind.SINE else np.cos
                values[:] = np.where(missing, 0.0, wave(self._angles(values, at)))
            else:
                codes = _calendar_codes(values + self.origins[source], kind)
                values[:] = np.where(missing, COLUMN_LEVELS[kind] - 1, codes)
        return columns

    def slopes(self, x: Floats, by_columns: Floats) -> Floats:
        """Slopes by the columns as slopes by the features. A category or a gap gets NaN."""
        slopes = np.zeros(x.shape)
        for at, (source, kind) in enumerate(zip(self.sources, self.kinds, strict=True)):
            if kind in (Kind.VALUE, Kind.TREND):
                slopes[:, source] += by_columns[:, at]
            elif kind in (Kind.SINE, Kind.COSINE):
                angles = self._angles(x[:, source], at)
                wave = np.cos(angles) if kind == Kind.SINE else -np.sin(angles)
                slopes[:, source] += by_columns[:, at] * wave * 2 * np.pi / self.periods[at]
        slopes[np.isnan(x)] = slopes[:, list(self.codes)] = np.nan
        return slopes

    @cached_property
    def gap_codes(self) -> dict[int, int]:
        """For each feature with gaps in training: the column that shows one, and its value then."""
        found = {}
        for at, source, kind in self._derived:
            if kind == Kind.GAP:
                found[at] = 1
            elif kind == Kind.LEVEL and self.codes[source][-2] != self.codes[source][NEW_LEVEL]:
                found[at] = int(self.codes[source][-2])
        return found

    @cached_property
    def cyclic(self) -> Ints:
        """The features that have no range to leave."""
        return np.setdiff1d(
            self.sources[self.kinds == Kind.SINE], self.sources[self.kinds <= Kind.TREND]
        )

    @cached_property
    def _derived(self) -> list[tuple[int, int, Kind]]:
        columns = enumerate(zip(self.sources.tolist(), map(Kind, self.kinds), strict=True))
        return [(at, source, kind) for at, (source, kind) in columns if kind > Kind.TREND]

    def _angles(self, values: Floats, at: int) -> Floats:
        turns = np.remainder(values + self.origins[self.sources[at]], self.periods[at])
        angles: Floats = turns * (2 * np.pi / self.periods[at])
        return angles


def _calendar_codes(days: Floats, kind: Kind) -> Floats:
    # The calendar repeats every 400 years. The 0.1 ms keeps a rounded midnight in its own day.
    whole = np.remainder(np.floor(days + 1e-9), 146_097).astype(np.int64)
    codes = weekdays = (whole + 3) % 7
    if kind != Kind.WEEKDAY:
        months = whole.astype("datetime64[D]").astype("datetime64[M]")
        first, after = (
            each.astype("datetime64[D]").astype(np.int64)
            for each in (months, months + np.timedelta64(1, "M"))
        )
        month = months.astype(np.int64) % 12
        apart = after - 1 - whole if kind == Kind.NTH_LAST_WEEKDAY else whole - first
        codes = (
            31 * month + apart
            if kind == Kind.CALENDAR_DAY
            else 35 * month + apart // 7 * 7 + weekdays
        )
    return codes.astype(float)


def expand(sample: Sample, cyclic: Mapping[str, float], *, auto: bool) -> tuple[Expansion, Sample]:
    """The expansion that suits these rows, and the rows expanded. Only `auto` looks for cycles."""
    planned: list[tuple[int, _Column, int]] = []
    fills, codes = np.zeros(len(sample.features)), {}
    for source, (feature, values) in enumerate(zip(sample.features, sample.x.T, strict=True)):
        seen = values[~np.isnan(values)]
        if feature.levels:
            codes[source], levels = _level_codes(feature, seen, len(seen) < len(values), auto)
            fills[source] = feature.levels
            planned.append((source, _Column(Kind.LEVEL), levels))
            continue
        fills[source] = np.median(seen)
        is_time = sample.times is not None and np.array_equal(sample.times, values)
        if feature.name in cyclic:
            columns = _harmonics("cycle", cyclic[feature.name], 1 + auto)
        elif auto and feature.origin is not None:
            columns = [_Column(Kind.TREND), *_calendar(seen + feature.origin)]
        else:
            columns = [_Column(Kind.TREND if auto and is_time else Kind.VALUE)] * bool(np.ptp(seen))
        columns += [_Column(Kind.GAP, "missing")] * (len(seen) < len(values))
        planned += [(source, column, COLUMN_LEVELS.get(column.kind, 0)) for column in columns]
    expansion = Expansion(
        sources=np.array([source for source, _, _ in planned]),
        kinds=np.array([column.kind for _, column, _ in planned], dtype=np.int64),
        periods=np.array([column.period for _, column, _ in planned], dtype=float),
        origins=np.array([feature.origin or 0.0 for feature in sample.features], dtype=float),
        fills=fills,
        codes=codes,
    )
    features = tuple(
        Feature(sample.features[source].name + f" ({column.label})" * bool(column.label), levels)
        for source, column, levels in planned
    )
    unchanged = all(column.kind <= Kind.TREND for _, column, _ in planned)
    return expansion, replace(
        sample, x=sample.x if unchanged else expansion(sample.x), features=features
    )


def kept_levels(feature: Feature, *, auto: bool) -> int:
    """The most that escape pooling. A named smoother spends an axis on each, and auto none."""
    if feature.levels <= MOST_LEVELS:
        return feature.levels
    return POOLED_LEVELS_FOR_AUTO if auto else POOLED_LEVELS


def _level_codes(feature: Feature, seen: Floats, has_gaps: bool, auto: bool) -> tuple[Ints, int]:
    """The codes, and how many training rows use. One more stands for "none of these"."""
    codes, count = np.arange(feature.levels), feature.levels
    unseen = count + has_gaps
    if feature.levels > MOST_LEVELS:
        sizes = np.bincount(seen.astype(np.intp), minlength=feature.levels)
        kept = np.argsort(-sizes, kind="stable")[: kept_levels(feature, auto=auto)]
        kept = kept[sizes[kept] > 1]
        codes = np.full(feature.levels, len(kept))
        codes[kept] = np.arange(len(kept))
        count = len(kept) + 1
        # A new level is one more of the rare ones, where there are enough to learn from.
        unseen = len(kept) if len(seen) - sizes[kept].sum() >= 20 else count + has_gaps
    return np.append(codes, [count if has_gaps else unseen, unseen]), count + has_gaps


def _harmonics(cycle: str, period: float, count: int) -> list[_Column]:
    return [
        _Column(kind, f"{cycle} {kind.name.lower()}" + f" {order}" * (order > 1), period / order)
        for order in range(1, count + 1)
        for kind in (Kind.SINE, Kind.COSINE)
    ]


def _calendar(days: Floats) -> list[_Column]:
    """The cycles that these times span, and that they are fine enough to show."""
    distinct = np.unique(days)
    if len(distinct) < 6:
        return []
    span, step = np.ptp(np.quantile(distinct, [0.005, 0.995])), np.median(np.diff(distinct))
    some = distinct[sample_rows(len(distinct), 5000)]

    def harmonics(cycle: str, period: float, bins: int, most: int) -> list[_Column]:
        phases = len(np.unique(np.rint(np.remainder(some, period) / period * bins) % bins))
        return _harmonics(cycle, period, min((phases - 1) // 2, most))

    columns = harmonics("day", 1.0, 24, 3) if span >= 2 else []
    if span >= 13 and step < 20 and np.ptp(_calendar_codes(some, Kind.WEEKDAY)):
        columns.append(_Column(Kind.WEEKDAY, "weekday"))
    if span >= 400:
        columns += harmonics("year", YEAR_DAYS, 12, 2)
    if span >= 700 and step <= 2:
        # Holidays fall on a date, or on such a day as the last Monday of May.
        recurring = Kind.CALENDAR_DAY, Kind.NTH_WEEKDAY, Kind.NTH_LAST_WEEKDAY
        columns += [_Column(kind, kind.name.lower().replace("_", " ")) for kind in recurring]
    return columns
