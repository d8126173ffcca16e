"""How one column's values are sorted into bins, and how many training rows each bin holds.

Counts in fixed bins can be added up, so parts of a scoring, hours and replicas all merge.
"""

import sys
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from pydantic import BaseModel

from engine.service_api import NEW_LEVEL, Bools, Floats, Ints

# Deciles are the custom. More bins would see finer changes, and add noise to every distance.
MOST_NUMBER_BINS = 10
LEAST_ROWS_PER_BIN = 10
# A value is outside the training range once it passes an end by this share of the range.
RANGE_MARGIN = 0.01
# Values closer than this, relative to their size, differ by rounding. No edge may part them.
ROUNDING = 1e-10
# A 32-bit copy of a constant must still be inside its range.
SINGLE_PRECISION = 1e-6

MOST_LEVEL_BINS = 20
# With a level of fewer rows than this, there are probably others that training never met.
LEAST_LEVEL_ROWS = 3
# One in so many training rows then chooses the bins, and the others are counted in them.
CHOOSING_DIVISOR = 3

GAP_LABEL = "missing"
BELOW_LABEL = "below the training range"
ABOVE_LABEL = "above the training range"
# Labels start with so many significant digits, and get more until they differ.
LABEL_DIGITS = range(4, 18)


class Bins(BaseModel):
    """One column's bins. The last is always for gaps, and for cells that could not be read."""

    name: str
    labels: list[str]
    training: list[int] = []
    edges: list[float] = []  # of a number, rising
    # Of a category: the bin for each level's code, and then the one for an unseen level.
    level_bins: list[int] | None = None
    # So many rows tell as much as one independent row: of the values, and of the gaps.
    dependence: float = 1.0
    gap_dependence: float = 1.0

    @cached_property
    def _level_table(self) -> Ints:
        return np.array(self.level_bins, np.int64)

    def places(self, values: Floats, gaps: Bools | None = None) -> Ints:
        """Each value's bin. In a category, a NaN that `gaps` does not mark is an unseen level."""
        gap_bin = len(self.labels) - 1
        is_unread = ~np.isfinite(values)
        if self.level_bins is None:
            return np.where(is_unread, gap_bin, np.searchsorted(self.edges, values))
        codes = np.where(is_unread, NEW_LEVEL, values).astype(np.intp)
        return np.where(is_unread if gaps is None else gaps, gap_bin, self._level_table[codes])

    def count(self, values: Floats, gaps: Bools | None = None) -> Ints:
        """How many of the values each bin holds."""
        if self.level_bins is not None:
            return np.bincount(self.places(values, gaps), minlength=len(self.labels))
        # A pass for each edge is several times quicker than a search for each value.
        values = np.ascontiguousarray(values)
        is_finite = np.isfinite(values)
        finite = values if is_finite.all() else values[is_finite]
        above = [int(np.count_nonzero(finite > edge)) for edge in self.edges]
        within = [more - fewer for more, fewer in pairwise([len(finite), *above, 0])]
        return np.array([*within, len(values) - len(finite)], np.int64)

    def trained_on(self, values: Floats) -> "Bins":
        return self.model_copy(update={"training": self.count(values).tolist()})


def number_bins(name: str, values: Floats, *, resolution: float = 0.0) -> Bins:
    """Bins of about equal shares, and one beyond each end of the training range.

    Each edge lies halfway between two training values, so that a common value stays on its side
    when it arrives rounded. Values within `resolution` of each other count as the same.
    """
    ordered = np.sort(values[np.isfinite(values)])
    if not len(ordered):
        return presence_bins(name, values)
    least_step = np.maximum(ROUNDING * np.abs(ordered[1:]), resolution)
    cuts = 1 + np.flatnonzero(np.diff(ordered) > least_step)  # where a new value starts
    if len(cuts) >= MOST_NUMBER_BINS:
        bins = min(max(len(ordered) // LEAST_ROWS_PER_BIN, 2), MOST_NUMBER_BINS)
        wanted = len(ordered) * np.arange(1, bins) / bins
        cuts = np.unique(cuts[np.abs(cuts - wanted[:, None]).argmin(axis=1)])
    low, high = _range_with_margin(ordered)
    inner = ordered[cuts - 1] / 2 + ordered[cuts] / 2
    labels = _range_labels(firsts=ordered[[0, *cuts]], lasts=ordered[[*(cuts - 1), -1]])
    return Bins(
        name=name,
        edges=[low, *inner.tolist(), high],
        labels=[BELOW_LABEL, *labels, ABOVE_LABEL, GAP_LABEL],
    ).trained_on(values)


def time_bins(name: str, values: Floats) -> Bins:
    """Time moves on, so a later time is as ordinary as one in the training range."""
    known = values[np.isfinite(values)]
    if not len(known):
        return presence_bins(name, values)
    labels = ["before the training range", "in the training range or later", GAP_LABEL]
    return Bins(name=name, edges=[_range_with_margin(known)[0]], labels=labels).trained_on(values)


def presence_bins(name: str, values: Floats, levels: int = 0) -> Bins:
    """For a column whose values are expected to be new, so that only its gaps say anything."""
    level_bins = [0] * (levels + 1) if levels else None
    return Bins(name=name, level_bins=level_bins, labels=["given", GAP_LABEL]).trained_on(values)


def series_bins(name: str, codes: Floats, levels: int) -> Bins:
    """Which of a panel's series are asked about is the caller's choice. A new one is a change."""
    labels = ["a known series", "a new series", GAP_LABEL]
    return Bins(name=name, level_bins=[0] * levels + [1], labels=labels).trained_on(codes)


def level_bins(name: str, codes: Floats, levels: Sequence[str]) -> Bins:
    """A bin for each level and one for unseen levels or, with many or rare levels, pooled bins.

    Rows that chose the bins would flatter them: their common levels are partly common by luck,
    and none of theirs is unseen. So some rows choose, and the others are counted as new rows are.
    """
    rows = _rows_by_level(codes, len(levels))
    if len(levels) <= MOST_LEVEL_BINS and rows.min() >= LEAST_LEVEL_ROWS:
        labels = [*levels, "an unseen level", GAP_LABEL]
        own = list(range(len(levels) + 1))
        return Bins(name=name, level_bins=own, labels=labels).trained_on(codes)

    shuffled = np.random.default_rng(0).permutation(codes)
    choosing, counted = np.split(shuffled, [len(codes) // CHOOSING_DIVISOR])
    pools = _pooled_levels(_rows_by_level(choosing, len(levels)))
    table = np.full(len(levels) + 1, len(pools))
    for number, pool in enumerate(pools):
        table[pool] = number
    labels = [
        levels[pool[0]] if len(pool) == 1 else f"{levels[pool[0]]} and {len(pool) - 1:,} more"
        for pool in pools
    ]
    labels += ["a rare or unseen level", GAP_LABEL]
    return Bins(name=name, level_bins=table.tolist(), labels=labels).trained_on(counted)


def _rows_by_level(codes: Floats, levels: int) -> Ints:
    return np.bincount(codes[codes >= 0].astype(np.intp), minlength=levels)


def _pooled_levels(rows: Ints) -> list[list[int]]:
    """The levels that have rows, commonest first, in at most MOST_LEVEL_BINS pools."""
    present: list[int] = np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)].tolist()
    least_rows = 1 if len(present) <= MOST_LEVEL_BINS else rows.sum() / MOST_LEVEL_BINS
    pools: list[list[int]] = []
    gathered = least_rows
    for level in present:
        if gathered >= least_rows:
            pools.append([])
            gathered = 0
        pools[-1].append(level)
        gathered += rows[level]
    return pools


def _range_with_margin(values: Floats) -> tuple[float, float]:
    low = float(values.min())
    high = float(values.max())
    margin = RANGE_MARGIN * (high - low) or SINGLE_PRECISION * (abs(low) or 1.0)
    return max(low - margin, -sys.float_info.max), min(high + margin, sys.float_info.max)


def _range_labels(*, firsts: Floats, lasts: Floats) -> list[str]:
    """Each bin by the smallest and the largest training value in it."""
    for digits in LABEL_DIGITS:
        starts = [_rounded(value, digits) for value in firsts]
        if len(set(starts)) == len(starts):
            break
    ends = [_rounded(value, digits) for value in lasts]
    return [
        start if start == end else f"{start} to {end}"
        for start, end in zip(starts, ends, strict=True)
    ]


def _rounded(value: float, digits: int) -> str:
    """As 12350 rather than 1.235e+04."""
    return repr(float(f"{value:.{digits}g}")).removesuffix(".0")
