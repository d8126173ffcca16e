"""The distance between two sets of counts, and the chance that sampling alone explains it.

Every test here takes both sets for samples. The training rows are one too, so their shares are
no surer than their number allows, however many new rows there are.
"""

import math

import numpy as np
from scipy.special import chdtrc, gammaln, ndtr, rel_entr

from engine.service_api import Floats, Ints

# Pearson's test is trusted far out in its tail when each cell expects so many rows.
LEAST_EXPECTED = 10
# The rank test's normal tail is trusted up to this skewness of its statistic.
MOST_SKEWNESS = 0.1
# With two bins there is no trend to find, beyond what the test of single bins finds exactly.
LEAST_RANKED_BINS = 3
# The part of a number's allowance that goes to the rank test, because a plain shift is the
# commonest change. The other two tests halve the rest.
RANK_SHARE = 0.6


def distance(training: Ints, new: Ints) -> float:
    """The Jensen-Shannon distance in base 2: 0 for equal shares, and 1 for no bin in common."""
    p = training / training.sum()
    q = new / new.sum()
    middle = (p + q) / 2
    divergence = float((rel_entr(p, middle) + rel_entr(q, middle)).sum()) / (2 * math.log(2))
    return math.sqrt(min(max(divergence, 0.0), 1.0))


def chance(training: Ints, new: Ints, *, is_ordered: bool, dependence: float = 1.0) -> float:
    """A p-value for both sets coming from one distribution. `dependence` rows count as one.

    Three tests look for a shift along the bins, a change spread over many bins, and a change in
    one. Bonferroni's inequality joins them.
    """
    if not (training.any() and new.any()):
        return 1.0
    old = _as_independent(training, dependence)
    now = _as_independent(new, dependence)
    unordered = 2 * min(_by_pearson(old, now), _by_single_bins(old, now))
    if not is_ordered:
        return min(unordered, 1.0)
    return min(_by_ranks(old, now) / RANK_SHARE, unordered / (1 - RANK_SHARE), 1.0)


def _as_independent(counts: Ints, dependence: float) -> Floats:
    """However alike the rows are, they are worth at least one."""
    return counts / min(dependence, float(counts.sum()))


def _by_ranks(old: Floats, now: Floats) -> float:
    """The Wilcoxon-Mann-Whitney test, with the rows of one bin tied."""
    pooled = old + now
    total = pooled.sum()
    if np.count_nonzero(pooled) < LEAST_RANKED_BINS:
        return 1.0
    shares = pooled / total
    scores = np.cumsum(shares) - shares / 2 - 0.5  # midranks, with a mean of 0
    variance = shares @ scores**2
    harmonic_rows = old.sum() * now.sum() / total
    skewness = (shares @ scores**3) / variance**1.5 / math.sqrt(harmonic_rows)
    if abs(skewness) > MOST_SKEWNESS:
        return 1.0
    z = (now @ scores) / math.sqrt(variance * harmonic_rows * total / (total - 1))
    return float(2 * ndtr(-abs(z)))


def _by_pearson(old: Floats, now: Floats) -> float:
    """The chi-squared test of homogeneity, after thin bins are joined to their neighbours."""
    total = old.sum() + now.sum()
    least_pooled = LEAST_EXPECTED * total / min(old.sum(), now.sum())
    starts = [0]
    gathered = 0.0
    for at, rows in enumerate((old + now).tolist()):
        gathered += rows
        if gathered >= least_pooled:
            starts.append(at + 1)
            gathered = 0.0
    starts.pop()  # what is left over joins the last full cell
    if len(starts) < 2:
        return 1.0
    table = np.add.reduceat([old, now], starts, axis=1)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / total
    return float(chdtrc(len(starts) - 1, ((table - expected) ** 2 / expected).sum()))


def _by_single_bins(old: Floats, now: Floats) -> float:
    """Fisher's exact test of each bin against the rest, which holds for the rarest bin too."""
    old_rest = old.sum() - old
    now_rest = now.sum() - now
    grew = _upper_tail(a=now, b=now_rest, c=old, d=old_rest)
    shrank = _upper_tail(a=old, b=old_rest, c=now, d=now_rest)
    # Of two bins, one grows just as the other shrinks.
    tails = 2 if len(old) == 2 else 2 * len(old)
    return float(tails * min(grew.min(), shrank.min()))


def _upper_tail(*, a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """For tables [[a, b], [c, d]], a bound on the chance of so large an `a`, given the margins.

    Each further hypergeometric term shrinks by more than the last, so a geometric series bounds
    their sum. It is tight where the chance is small, and costs the same for any number of rows.
    """
    margins = gammaln(np.array([a + b, c + d, a + c, b + d]) + 1).sum(axis=0)
    cells = gammaln(np.array([a, b, c, d, a + b + c + d]) + 1).sum(axis=0)
    ratio = b * c / ((a + 1) * (d + 1))
    bound = np.divide(np.exp(margins - cells), 1 - ratio, out=np.ones(len(a)), where=ratio < 1)
    return np.asarray(np.minimum(bound, 1.0))
