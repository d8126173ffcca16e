"""Rows that would mislead a fit: copies of other rows, and a few wild values of the target."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from engine.errors import RowError
from engine.inputs.sample import LEAST_ROWS, Feature, Sample
from engine.inputs.settings import Settings
from engine.numerics.arrays import Bools, Floats, Ints, distinct_rows

# Copies. Stricter limits miss real copies, and looser ones merge rows that agree by chance.
# With fewer distinct rows than this, too little would be left to split.
LEAST_DISTINCT_ROWS = 4 * LEAST_ROWS
# Rows with equal features must share their target this many times as often as any two rows do.
# Found by trial.
COPIES_OVER_CHANCE = 5
# A target with few values cannot beat chance by so much. Such rows may then differ in it only this
# share as often as any two do, where chance would have made so many pairs differ.
MOST_DIFFERING_SHARE = 0.04
LEAST_DIFFERING_BY_CHANCE = 10

# Wild targets. Stricter limits let one bad value bend the fit, and looser ones cut off a real
# tail. Where no derivation is given, the value was found by trial.
# Fewer rows cannot show what the target's tail is like.
LEAST_ROWS_FOR_WILD = 12
# At most this share of the targets can be wild. Any more are taken as part of the distribution.
WILD_SHARE = 0.02
# On a small table, this many can be wild although they exceed that share.
FEW_WILD = 3
# Even then, at most one target in this many can be wild.
LEAST_ROWS_PER_WILD = 5
# A wild value is over this many times as far from the median as the next value in.
WILD_RATIO = 3.0
# A Pareto tail makes one log spacing this many times its mean about once in ten thousand.
WILD_SPACINGS = 9.0
# The mean spacing after the j-th largest value is 1/j of the first. Allowing for that only up to
# this j errs towards keeping a larger set of values.
MOST_SPACING_RANK = 2
# The tail's heaviness is judged from one target in this many. More would steady the estimate,
# but reach into the bulk.
ROWS_PER_TAIL_ROW = 4
# The fewest targets that it is judged from, on a small table.
LEAST_TAIL_ROWS = 3
# The most, so that on a large table they all lie far out in the tail.
MOST_TAIL_ROWS = 60

# More wild targets than this are a tail. So few could be mistakes.
MOST_SLIPS = 2
# Wild targets matter once they move the target's mean by this share of its standard deviation.
MATERIAL_SHIFT = 0.25
# Among ones and zeros, a few larger values are slips if counts would have had so many of them.
LEAST_EXPECTED_COUNTS = 10
# A message lists only so many rows, to stay readable.
MOST_NAMED_ROWS = 10

# Outlying targets that the features explain. These too were found by trial.
# Fewer rows than this can be alike by chance, so their likeness explains nothing.
LEAST_ROWS_ALIKE = 3
# A feature singles rows out if at most this many times as many rows share their values.
MOST_SHARING_RATIO = 1.5
# Nearest neighbours are found for only this many of the rows: each takes a pass over the table.
ROWS_TRIED_FOR_NEIGHBOURS = 8


def with_copies_marked(sample: Sample) -> Sample:
    """The sample with `originals` set, if some of its rows are copies of others.

    Rows equal in every feature and in the target are copies, unless chance explains them.
    It does when the features and the target both take few values, as counts by region do.
    """
    if len(np.unique(sample.y)) == sample.rows:
        return sample
    structure = [
        labels for labels in (sample.groups, sample.times, sample.exposures) if labels is not None
    ]
    first, originals = distinct_rows(np.column_stack([sample.x, sample.y, *structure]))
    if len(first) == sample.rows or len(first) < LEAST_DISTINCT_ROWS:
        return sample

    # Among the pairs of rows that agree in all else, those whose targets agree too.
    _, by_features = distinct_rows(np.column_stack([sample.x, *structure]))
    pairs, agreeing = _equal_pairs(by_features), _equal_pairs(originals)
    _, by_target = np.unique(sample.y, return_inverse=True)
    by_chance = pairs * _equal_pairs(by_target) / math.comb(sample.rows, 2)
    differing_by_chance = pairs - by_chance
    hardly_differ = pairs - agreeing <= MOST_DIFFERING_SHARE * differing_by_chance
    are_copies = agreeing >= COPIES_OVER_CHANCE * by_chance or (
        hardly_differ and differing_by_chance >= LEAST_DIFFERING_BY_CHANCE
    )
    return replace(sample, originals=originals) if are_copies else sample


def _equal_pairs(labels: Ints) -> float:
    """How many pairs of rows have the same label."""
    counts = np.bincount(labels).astype(float)
    return float(counts @ (counts - 1)) / 2


@dataclass(frozen=True)
class Screened:
    """The rows that `auto` fits.

    Rows with a wild target are left out if that was asked for. Each set of copies becomes one row
    that carries their summed weight.
    """

    sample: Sample
    precisions: Floats  # for each of its rows, the mean weight of the copies, not their sum
    rows: Ints  # the places of its rows in the whole sample
    wild: Ints  # the rows of the whole sample that were left out
    extreme: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # its own, kept wild ones

    @classmethod
    def whole(cls, sample: Sample) -> "Screened":
        """Every row as it is, with no screening."""
        return cls(
            sample=sample,
            precisions=sample.weights,
            rows=np.arange(sample.rows),
            wild=np.empty(0, np.int64),
        )

    @classmethod
    def without_wild(cls, sample: Sample) -> "Screened":
        """Leaves out the wild targets, and keeps any copies as they are."""
        wild = _is_wild(sample)
        tame = sample.take(np.flatnonzero(~wild))
        weights = tame.weights / tame.weights.mean()
        return cls(
            sample=replace(tame, weights=weights),
            precisions=weights,
            rows=np.flatnonzero(~wild),
            wild=np.flatnonzero(wild),
        )

    @classmethod
    def of(cls, sample: Sample, settings: Settings) -> "Screened":
        """Screens a sample whose copies have been marked."""
        originals = np.arange(sample.rows) if sample.originals is None else sample.originals
        _, first = np.unique(originals, return_index=True)
        distinct = sample if sample.originals is None else sample.take(first)
        wild = _is_wild(distinct)
        if settings.family is None and sample.exposures is None:
            wild |= _are_strays_among_answers(distinct.y)
        if sample.originals is None and not wild.any():
            return cls.whole(sample)
        if settings.wild_targets is None:
            _refuse_slips(sample, wild[originals], slips=int(wild.sum()))

        kept = ~wild if settings.wild_targets == "drop" else np.ones(len(wild), dtype=bool)
        copies = np.bincount(originals)
        summed_weights = np.bincount(originals, sample.weights)
        weights = summed_weights[kept] / summed_weights[kept].mean()
        return cls(
            sample=replace(sample.take(first[kept]), weights=weights, originals=None),
            precisions=(summed_weights / copies)[kept],
            rows=first[kept],
            wild=np.flatnonzero(~kept[originals]),
            extreme=np.flatnonzero(wild[kept]),
        )

    def without(self, is_idle: Bools) -> "Screened":
        """Less the rows that this marks in the whole sample."""
        is_kept = ~is_idle[self.rows]
        if is_kept.all():
            return self
        sample = self.sample.take(np.flatnonzero(is_kept))
        mean_weight = sample.weights.mean()
        return replace(
            self,
            sample=replace(sample, weights=sample.weights / mean_weight),
            precisions=self.precisions[is_kept],
            rows=self.rows[is_kept],
            extreme=(np.cumsum(is_kept) - 1)[self.extreme[is_kept[self.extreme]]],
        )

    @property
    def is_shifted(self) -> bool:
        """Whether the extremes' excess moves the fit well away from the usual rows."""
        return len(self.extreme) > 0 and _move_mean(self.sample, self.extreme)

    @property
    def pooled_target(self) -> Floats:
        """The target with its extremes capped, and their excess shared among all rows.

        That is how insurers price large losses. The total stays, and no row is learned by heart.
        """
        sample = self.sample
        if not len(self.extreme):
            return sample.y
        others = np.delete(sample.y, self.extreme)
        capped = np.clip(sample.y, others.min(), others.max())
        mean = np.average(capped, weights=sample.weights)
        is_amount = sample.y.min() >= 0 and mean > 0
        return np.asarray(capped * sample.mean / mean if is_amount else capped + sample.mean - mean)


def _refuse_slips(sample: Sample, is_wild: Bools, *, slips: int) -> None:
    if not 0 < slips <= MOST_SLIPS:
        return
    if _are_strays_among_answers(sample.y).any() or _move_mean(sample, np.flatnonzero(is_wild)):
        listed, rows = named_rows(sample, np.flatnonzero(is_wild))
        raise RowError(
            "wild_targets_unclear",
            f"The target is far beyond all its other values in {listed}, counting rows from 0. "
            "That may be a mistake, and it would change the fit. Correct it, or set 'wild_targets' "
            "to keep or to drop.",
            rows,
        )


def _move_mean(sample: Sample, rows: Ints) -> bool:
    """Whether these rows change the target's mean by enough to matter."""
    others = sample.take(np.delete(np.arange(sample.rows), rows))
    deviation = np.sqrt(others.total_ss / others.weights.sum())
    return bool(abs(sample.mean - others.mean) > MATERIAL_SHIFT * deviation)


def named_rows(sample: Sample, rows: Ints) -> tuple[str, tuple[int, ...]]:
    """For a message: some of these rows with their targets, and which those are."""
    named = tuple(rows[:MOST_NAMED_ROWS].tolist())
    targets = sample.in_users_units().y
    listed = ", ".join(f"row {row} ({targets[row]:g})" for row in named)
    return listed + f" and {len(rows) - len(named):,} more" * (len(rows) > len(named)), named


def _are_strays_among_answers(y: Floats) -> Bools:
    """Marks a lone 2 among many ones and zeros, which would turn a yes or no into a count."""
    is_stray: Bools = (y != 0) & (y != 1)
    zeros, ones = np.count_nonzero(y == 0), np.count_nonzero(y == 1)
    # Poisson counts have twos in this proportion to their ones and zeros.
    expected_twos = ones**2 / (2 * zeros) if zeros else 0
    return is_stray & (is_stray.sum() <= MOST_SLIPS and expected_twos >= LEAST_EXPECTED_COUNTS)


def _is_wild(sample: Sample) -> Bools:
    """Marks the outlying targets, unless the features explain them."""
    wild = np.zeros(sample.rows, dtype=bool)
    outlying = _outlying_rows(sample.y)
    if len(outlying) and sample.y.min() == 0 and np.ptp(sample.weights):
        # A rate over a short exposure is large by nature. Its amount must be outlying too.
        outlying = np.intersect1d(outlying, _outlying_rows(sample.y * sample.weights))
    if not _explained_by_features(sample, outlying):
        wild[outlying] = True
    return wild


def _outlying_rows(y: Floats) -> Ints:
    """A few targets, cut off from the rest by a gap that the rest's own tail cannot explain.

    The one farthest from the median comes first. Usually there are none.
    """
    no_rows = np.empty(0, np.int64)
    if len(y) < LEAST_ROWS_FOR_WILD:
        return no_rows
    distances = np.abs(y - np.median(y))
    off_median = int(np.count_nonzero(distances))  # a spike at the median says nothing of the tail
    most_wild = max(int(WILD_SHARE * off_median), FEW_WILD)
    most_wild = min(most_wild, off_median // LEAST_ROWS_PER_WILD)
    tail_rows = int(np.clip(off_median // ROWS_PER_TAIL_ROW, LEAST_TAIL_ROWS, MOST_TAIL_ROWS))
    needed = most_wild + tail_rows + 1
    if not most_wild or off_median < needed:
        return no_rows

    farthest = np.argpartition(-distances, needed - 1)[:needed]
    farthest = farthest[np.argsort(-distances[farthest], kind="stable")]
    logs = np.log(distances[farthest])
    for count in range(most_wild, 0, -1):
        # Hill's estimate of the tail's heaviness, from the rows next in.
        heaviness = np.mean(logs[count : count + tail_rows] - logs[count + tail_rows])
        gap = logs[count - 1] - logs[count]
        spacing = gap * min(count, MOST_SPACING_RANK)
        if gap > np.log(WILD_RATIO) and spacing > WILD_SPACINGS * heaviness:
            return farthest[:count]
    return no_rows


def _explained_by_features(sample: Sample, rows: Ints) -> bool:
    """Whether the features set these rows apart, and so may explain their targets."""
    if len(rows) < LEAST_ROWS_ALIKE:
        return False
    x = np.nan_to_num(sample.x)
    for column, feature in zip(x.T, sample.features, strict=True):
        if _singles_out(feature, column, rows):
            return True
    spreads = x.std(axis=0)
    spreads[np.ptp(x, axis=0) == 0] += 1  # a constant column must not be divided by 0
    x /= spreads
    return _are_neighbours(x, rows)


def _singles_out(feature: Feature, column: Floats, rows: Ints) -> bool:
    """Whether few other rows share these rows' levels, or their range of a number."""
    values = column[rows]
    if feature.levels:
        # Rare levels, as of an identifier, would single out any rows at all.
        if len(np.unique(values)) > len(rows) / LEAST_ROWS_ALIKE:
            return False
        sharing = np.isin(column, values)
    else:
        sharing = (column >= values.min()) & (column <= values.max())
    return bool(sharing.sum() <= MOST_SHARING_RATIO * len(rows))


def _are_neighbours(standardised: Floats, rows: Ints) -> bool:
    """Whether most of these rows have their nearest neighbours among one another."""
    tried = rows[:ROWS_TRIED_FOR_NEIGHBOURS]
    together = 0
    for row in tried:
        distances = ((standardised - standardised[row]) ** 2).sum(axis=1)
        distances[row] = np.inf
        nearest = np.flatnonzero(distances == distances.min())  # several, if they tie
        if np.isin(nearest, rows).sum() > len(nearest) / 2:
            together += 1
    return together > len(tried) / 2
