"""Rows of a series that say nothing of its future: those of a closed shop, and revised ones."""

from typing import NamedTuple

import numpy as np

from engine.errors import Notice, RowError, RowNotice
from engine.inputs.sample import Sample
from engine.inputs.screening import named_rows
from engine.inputs.settings import Settings
from engine.numerics.arrays import Bools, Floats, Ints, distinct_rows
from engine.targets.families import has_two_values

# A run of zeros is a closure if a series that trades would make it at most so often.
CLOSURE_CHANCE = 1e-3
# A series that is 0 more often than this while it trades is intermittent, and has no closures.
MOST_ZERO_SHARE = 0.1
# A series's share of zeros leans on the panel's, as if by so many rows.
POOLED_ROWS = 2
# Away from the start of a series, a closure is at least so long.
LEAST_CLOSED_TIMES = 2
# A phase, such as Sunday, must be 0 so many times in a row.
LEAST_CLOSED_PHASES = 3
# Rows that were sent again hold at most this share of the times: the latest ones.
MOST_REVISED_SHARE = 1 / 3
HOUR = 1 / 24


class IdleRows(NamedTuple):
    """Each array marks some of the sample's rows."""

    is_idle: Bools
    closes_series: Bools  # in a run of zeros that lasts to the end of its series
    closes_phase: Bools  # the same among the rows of one phase, such as a series's Sundays
    notices: list[Notice]


class _Runs(NamedTuple):
    """For each row, the run of zeros that it is in. A row above 0 has the length 0."""

    lengths: Ints
    is_first: Bools
    is_last: Bools
    numbers: Ints

    @classmethod
    def of(cls, labels: Ints, times: Floats, is_zero: Bools) -> "_Runs":
        order = np.lexsort([times, labels])
        labels, is_zero = labels[order], is_zero[order]
        opens = np.r_[True, np.diff(labels) != 0]
        starts = opens | np.r_[True, np.diff(is_zero)]
        runs = np.cumsum(starts) - 1
        back = np.argsort(order)
        own = runs[back]
        return cls(
            lengths=np.bincount(runs)[own] * is_zero[back],
            is_first=opens[starts][own],
            is_last=np.r_[opens[starts][1:], True][own],
            numbers=own,
        )


def idle_rows(sample: Sample, settings: Settings) -> IdleRows:
    """`sample` has its timeline."""
    no_rows = np.zeros(sample.rows, dtype=bool)
    idle = IdleRows(is_idle=no_rows, closes_series=no_rows, closes_phase=no_rows, notices=[])
    if sample.timeline is None or not sample.is_forecast or not sample.timeline.is_regular:
        return idle
    is_auto = settings.smoother == "auto"
    looks = settings.repeated_times == "last" or (is_auto and settings.repeated_times is None)
    if looks and (is_revised := _revised(sample, settings)).any():
        message = f"{is_revised.sum():,} rows were left out, since later ones replace them."
        idle = idle._replace(is_idle=is_revised, notices=[Notice("rows_dropped", message)])
    may_close = sample.y.min() == 0 and sample.y.any() and not has_two_values(sample.y)
    return _with_closures(sample, idle) if is_auto and sample.is_series and may_close else idle


def _revised(sample: Sample, settings: Settings) -> Bools:
    """Marks the rows whose series and time a later row has too. Refuses them unless told."""
    assert sample.times is not None
    assert sample.timeline is not None
    from_last = np.column_stack([sample.series_codes, sample.times])[::-1]
    last, pairs = distinct_rows(from_last)
    latest = (sample.rows - 1 - last[pairs])[::-1]
    is_replaced: Bools = latest != np.arange(sample.rows)
    if settings.repeated_times == "last":
        return is_replaced
    differs = sample.y != sample.y[latest]
    # A clock that goes back repeats an hour, and both of its rows are real.
    is_hourly = sample.timeline.step < 1
    if not differs.any() or (is_hourly and np.ptp(sample.times[differs] % 1) < HOUR):
        return np.zeros(sample.rows, dtype=bool)
    distinct = np.unique(sample.times)
    share = np.mean(distinct >= sample.times[is_replaced].min())
    is_sent_again = share <= MOST_REVISED_SHARE and np.bincount(pairs).max() <= 2
    if is_sent_again or (sample.is_series and not sample.structure):
        (row, *_) = np.flatnonzero(differs)
        listed, rows = named_rows(sample, np.array([row, latest[row]]))
        raise RowError(
            "times_repeat",
            f"A series has two targets for one time, as in {listed}, counting rows from 0. If "
            "later rows revise earlier ones, set 'repeated_times' to last. If both are real, "
            "set it to keep, or add them up.",
            rows,
        )
    return np.zeros(sample.rows, dtype=bool)


def _with_closures(sample: Sample, idle: IdleRows) -> IdleRows:
    assert sample.times is not None
    assert sample.timeline is not None
    series, is_zero = sample.series_codes, sample.y == 0
    season = sample.timeline.longest_season
    by_time = _Runs.of(series, sample.times, is_zero)
    phases = series * season.phases + season.codes(sample.times).astype(np.int64)
    by_phase = _Runs.of(phases, sample.times, is_zero)

    of_phase = (by_phase.is_first | by_phase.is_last) & (by_phase.lengths >= LEAST_CLOSED_PHASES)
    is_long = by_time.lengths >= LEAST_CLOSED_TIMES

    def count_runs(rows: Bools) -> Ints:
        """For each row, how many of its series's runs have some of these rows."""
        _, first = np.unique(by_time.numbers[rows], return_index=True)
        return np.bincount(series[rows][first], minlength=series.max() + 1)[series]

    # Closures that come and go, as each winter, are a pattern that the fit must see.
    is_between = ~(by_time.is_first | by_time.is_last)
    comes_back = (count_runs(is_long & ~of_phase) > 1) & (
        count_runs(is_long & ~of_phase & is_between) > 0
    )
    of_series = is_zero & (by_time.is_first | is_long) & ~comes_back
    trades = ~(of_series | of_phase)
    pooled = ((is_zero & trades).sum() + 0.5) / (trades.sum() + 1)
    zeros, rows = np.bincount(series, is_zero & trades), np.bincount(series, trades)
    chances = ((zeros + POOLED_ROWS * pooled) / (rows + POOLED_ROWS))[series]

    is_steady = chances <= MOST_ZERO_SHARE
    of_series &= is_steady & (by_time.is_first | (chances**by_time.lengths < CLOSURE_CHANCE))
    of_phase &= is_steady & (chances**by_phase.lengths < CLOSURE_CHANCE)
    if not (is_closed := of_series | of_phase).any():
        return idle
    # A last weekend among many closed ones does not close the shop.
    open_zeros = np.bincount(series, of_series & by_time.is_last & ~of_phase)[series]
    has_stopped = (open_zeros >= LEAST_CLOSED_TIMES) | (by_time.lengths >= season.phases)
    listed, named = named_rows(sample, np.flatnonzero(is_closed))
    message = (
        f"A steady series is 0 for a time, or on one day of its season, in {listed}, counting rows "
        "from 0. It counts as closed then, so the fit and 'validation' omit those rows. Where it "
        "is still closed, it is forecast as 0."
    )
    return IdleRows(
        is_idle=idle.is_idle | is_closed,
        closes_series=of_series & by_time.is_last & has_stopped,
        closes_phase=of_phase & by_phase.is_last,
        notices=[*idle.notices, RowNotice("series_closed", message, rows=named)],
    )
