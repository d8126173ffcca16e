"""Rows that would mislead a fit: copies of other rows, and a few wild values of the target."""

from dataclasses import dataclass, replace

import numpy as np

from engine.inputs.sample import LEAST_ROWS, Sample
from engine.numerics.arrays import Floats, Ints, distinct_rows

LEAST_ROWS_FOR_WILD = 12
WILD_SHARE = 0.02
WILD_RATIO = 3.0  # of a value's distance from the median to that of the next one in
# A Pareto tail makes one log spacing this many times its mean about once in ten thousand.
WILD_SPACINGS = 9.0


def with_copies_marked(sample: Sample) -> Sample:
    """Rows equal in every feature and in the target are copies, unless chance explains them.

    It does when the features and the target both take few values, as counts by region do.
    """
    keys = [each for each in (sample.y, sample.groups, sample.times) if each is not None]
    if len(np.unique(sample.y)) == sample.rows:
        return sample
    first, originals = distinct_rows(np.column_stack([sample.x, *keys]))
    if len(first) == sample.rows:
        return sample
    copies = _pairs(originals)
    alike = _pairs(distinct_rows(np.column_stack([sample.x, *keys[1:]]))[1])
    by_chance = _pairs(np.unique(sample.y[first], return_inverse=True)[1]) / max(
        _pairs(np.zeros_like(first)), 1
    )
    if len(first) < 4 * LEAST_ROWS or copies / alike < min(0.98, 5 * by_chance):
        return sample
    return replace(sample, originals=originals)


def _pairs(labels: Ints) -> float:
    counts = np.bincount(labels).astype(float)
    return float(counts @ (counts - 1)) / 2


@dataclass(frozen=True)
class Screened:
    """The rows that `auto` fits. Copies become one row that carries their summed weight."""

    sample: Sample
    precisions: Floats  # its rows' weights, without the counts of copies
    rows: Ints  # their places in the whole sample
    wild: Ints  # rows of the whole sample that have no part

    @classmethod
    def whole(cls, sample: Sample) -> "Screened":
        return cls(sample, sample.weights, np.arange(sample.rows), np.empty(0, np.int64))

    @classmethod
    def of(cls, sample: Sample) -> "Screened":
        originals = np.arange(sample.rows) if sample.originals is None else sample.originals
        first = np.unique(originals, return_index=True)[1]
        counts, summed = np.bincount(originals), np.bincount(originals, sample.weights)
        tame = ~_is_wild(sample if sample.originals is None else sample.take(first))
        if sample.originals is None and tame.all():
            return cls.whole(sample)
        weights = summed[tame] / summed[tame].mean()
        kept = replace(sample.take(first[tame]), weights=weights, originals=None)
        return cls(kept, (summed / counts)[tame], first[tame], np.flatnonzero(~tame[originals]))


def _is_wild(sample: Sample) -> np.ndarray:
    """A few targets, cut off from the rest by a gap that the rest's own tail cannot explain."""
    wild = np.zeros(sample.rows, dtype=bool)
    if sample.rows < LEAST_ROWS_FOR_WILD:
        return wild
    distances = np.abs(sample.y - np.median(sample.y))
    spread_out = int(np.count_nonzero(distances))  # a spike at the median says nothing of the tail
    most = min(max(int(WILD_SHARE * spread_out), 3), spread_out // 5)
    tail = int(np.clip(spread_out // 4, 3, 60))
    if not most or spread_out < most + tail + 1:
        return wild
    order = np.argpartition(-distances, most + tail)[: most + tail + 1]
    order = order[np.argsort(-distances[order], kind="stable")]
    logs = np.log(distances[order])
    for count in range(most, 0, -1):
        # Hill's estimate of the tail's heaviness, from the rows next in.
        heaviness = np.mean(logs[count : count + tail] - logs[count + tail])
        gap = logs[count - 1] - logs[count]
        if gap > np.log(WILD_RATIO) and gap * min(count, 2) > WILD_SPACINGS * heaviness:
            wild[order[:count]] = not _keep_company(sample, order[:count])
            break
    return wild


def _keep_company(sample: Sample, rows: Ints) -> bool:
    """Whether the features single these rows out, and so may explain them."""
    if len(rows) < 3:
        return False
    x = np.nan_to_num(sample.x)
    asked, together = rows[:8], 0
    for column, feature in zip(x.T, sample.features, strict=True):
        if feature.levels or len(np.unique(column[rows])) == 1:
            sharing = np.isin(column, column[rows])
        else:
            sharing = (column >= column[rows].min()) & (column <= column[rows].max())
        if sharing.sum() <= 1.5 * len(rows) and (
            not feature.levels or len(np.unique(column[rows])) <= len(rows) / 3
        ):
            return True
    x /= x.std(axis=0) + (np.ptp(x, axis=0) == 0)
    for row in asked:
        distances = ((x - x[row]) ** 2).sum(axis=1)
        distances[row] = np.inf
        together += bool(np.isin(np.flatnonzero(distances == distances.min()), rows).mean() > 0.5)
    return together > len(asked) / 2
