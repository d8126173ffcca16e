"""The five in-sample criteria, from the residual sum of squares and the degrees of freedom."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import IN_SAMPLE_CRITERIA, Criterion, InSampleCriterion
from engine.numerics.arrays import Floats, Ints
from engine.solvers.spectrum import Spectrum

Score: TypeAlias = Callable[[Ints], Floats]
"""A criterion at each of several k. Lower is better, and infinity means undefined."""

# The floor of the residual sum of squares, relative to the target's. Below it lies rounding error,
# which must not rank one exact fit over another.
LEAST_RELATIVE_RSS = 1e-24


def criterion_values(name: InSampleCriterion, rss: Floats, df: Floats, sample: Sample) -> Floats:
    """The criterion for each pair of `rss` and `df`, or infinity where it is undefined.

    With R the residual sum of squares, t the df and v = R / (n - t):

    gcv   log(R/n) - 2 log(1 - t/n)
    aic   log(R/n) + 2t/n
    aicc  log(R/n) + 1 + 2(t + 1)/(n - t - 2)
    bic   log(R/n) + t log(n)/n
    gmdl  log(v) + (t/n) log((y'y - R)/(t v))
    """
    n = sample.rows
    with np.errstate(all="ignore"):
        rss = np.maximum(rss, LEAST_RELATIVE_RSS * sample.total_ss)
        misfit = np.log(rss / n)
        if name == "gcv":
            values = misfit - 2 * np.log1p(-df / n)
        elif name == "aic":
            values = misfit + 2 * df / n
        elif name == "aicc":
            values = np.where(df < n - 2, misfit + 1 + 2 * (df + 1) / (n - df - 2), np.inf)
        elif name == "bic":
            values = misfit + df * np.log(n) / n
        else:
            variance = rss / (n - df)
            explained = (sample.uncentred_ss - rss) / (df * variance)
            values = np.log(variance) + df / n * np.log(explained)
    return np.where(np.isfinite(values), values, np.inf)


def rss_and_df(spectrum: Spectrum, ks: Ints) -> tuple[Floats, Floats]:
    """The residual sum of squares and the degrees of freedom, at each k."""
    shares = spectrum.shares(ks)
    return spectrum.residual_ss(shares), spectrum.dfs(ks, shares)


def in_sample_score(spectrum: Spectrum, name: InSampleCriterion) -> Score:
    """One criterion as a function of k."""

    def score(ks: Ints) -> Floats:
        rss, df = rss_and_df(spectrum, ks)
        return criterion_values(name, rss, df, spectrum.sample)

    return score


def shared_scores(spectrum: Spectrum) -> dict[Criterion, Score]:
    """All five criteria, with the sums that they have in common computed once for each k."""
    sums_by_k: dict[int, tuple[float, float]] = {}

    def score(name: InSampleCriterion, ks: Ints) -> Floats:
        if new_ks := [k for k in ks.tolist() if k not in sums_by_k]:
            new_rss, new_df = rss_and_df(spectrum, np.array(new_ks))
            new_sums = zip(new_rss, new_df, strict=True)
            sums_by_k.update(zip(new_ks, new_sums, strict=True))
        rss, df = np.array([sums_by_k[k] for k in ks.tolist()]).T
        return criterion_values(name, rss, df, spectrum.sample)

    return {name: partial(score, name) for name in IN_SAMPLE_CRITERIA}


def finite_or_none(value: float) -> float | None:
    """The value as a report can hold it: JSON has no infinity and no NaN."""
    return float(value) if np.isfinite(value) else None
