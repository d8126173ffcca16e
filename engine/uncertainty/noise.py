"""Learns how the size of held-out errors varies, by a penalised log-linear model of |error|.

The log of an error's expected size, its exponent, is a ridge regression on ramps of the columns,
of the fit and of the fit's variance. Leaving one row out chooses the penalty.
"""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Feature
from engine.numerics.arrays import Floats, Ints
from engine.prediction.noise_scale import NoiseScale, Ramps

# With fewer errors, any pattern in their sizes would be mostly chance. Found by trial.
LEAST_SCORES = 40
# A number gets so many ramps. More follow finer changes, and each is learned from fewer rows.
RAMPS_A_NUMBER = 8
# They lie between these quantiles, so that a few extreme values cannot stretch the outer ones.
RAMP_QUANTILES = (0.01, 0.99)
# A category gets a ramp for each of its commonest levels, if that has enough rows to learn from.
MOST_RAMPED_LEVELS = 24
LEAST_LEVEL_ROWS = 5
# The time is cubic in the number of ramps, so only the most telling columns keep theirs.
MOST_RAMPS = 240
# Ramps are also no more than the rows, but never cut below what four numbers have.
RAMPS_AT_ANY_SIZE = 4 * RAMPS_A_NUMBER
# Added to a ramp's standard deviation when ranking, so that a rare one does not win by chance.
RANKING_DAMPING = 0.05

# The ridge penalties that are tried, from one that follows the errors closely to one that leaves
# the scale nearly constant. Each costs one more column in the same products.
PENALTIES = 10.0 ** np.arange(0.5, 4.1, 0.5)
# The columns' ramps have this weight, and so shrink more than those of the fit and its variance.
COLUMN_WEIGHT = 0.4
# An error counts as at most so many times its expected size. Lower resists outliers better, and
# underrates heavy tails. Found by trial.
LARGEST_RATIO = 6.0
# The rounds of Fisher scoring. More come closer to the optimum, and take longer. Found by trial.
ROUNDS = 10
# The exponent is held between these quantiles of the held-out rows' own. The lower is the stricter,
# since an interval that is too narrow does more harm than one that is too wide.
EXPONENT_QUANTILES = (0.01, 0.999)


class _Regression(NamedTuple):
    """The model at its best penalty."""

    left_out: Floats  # (n,) each row's exponent, as learned without it
    coefficients: Floats  # (z,)
    intercept: float


def learn_noise_scale(
    u: Floats,
    features: tuple[Feature, ...],
    scores: Floats,
    widest_spread: float,
    cluster_rows: float | None,
) -> tuple[NoiseScale | None, Floats]:
    """The scale, and each row's multiplier by a scale that was learned without that row.

    `u` are the `predictors` of rows whose standardised errors are `scores`. Where errors come in
    clusters of `cluster_rows` rows, leaving one row out proves nothing. Then the columns are not
    used, and the penalty is fixed. The scale is None where there is too little to learn from.
    """
    sizes = np.abs(scores)
    if len(sizes) < LEAST_SCORES or not sizes.any():
        return None, np.ones(len(sizes))
    sizes = sizes / sizes.mean()
    ramps = _ramps(u, features, np.minimum(sizes, LARGEST_RATIO))
    penalties = PENALTIES
    if cluster_rows is not None:
        ramps = _chosen(ramps, np.flatnonzero(ramps.columns >= len(features)))
        penalties = np.array([cluster_rows])
    if not len(ramps.columns):
        return None, np.ones(len(sizes))

    weights = np.where(ramps.columns < len(features), COLUMN_WEIGHT, 1.0)
    best = _best_regression(ramps.at(u) * weights, sizes, penalties)

    least, most = np.quantile(best.left_out, EXPONENT_QUANTILES)
    typical = float(np.mean(best.left_out))  # taken off, so that a typical multiplier is 1
    scale = NoiseScale(
        columns=ramps.columns,
        starts=ramps.starts,
        widths=ramps.widths,
        coefficients=weights * best.coefficients,
        intercept=best.intercept - typical,
        least=float(least) - typical,
        most=float(most) - typical,
        widest_spread=widest_spread,
    )
    multipliers = np.exp(np.clip(best.left_out, least, most) - typical)
    log_spreads = u[:, -1]
    return scale, scale.beyond_experience(multipliers, np.exp(log_spreads))


def _best_regression(design: Floats, sizes: Floats, penalties: Floats) -> _Regression:
    """Fits all the penalties at once, one to a column, and keeps the best at rows left out.

    The sizes follow a gamma model with a log link. Its Fisher scoring has constant weights, so
    every round is the same ridge regression, of a new working response.
    """
    means = design.mean(axis=0)
    centred = design - means
    eigenvalues, eigenvectors = np.linalg.eigh(centred.T @ centred)
    rotated = centred @ eigenvectors
    shrinkage = 1 / (np.maximum(eigenvalues, 0)[:, None] + penalties)

    exponents = np.zeros((len(sizes), len(penalties)))
    for _ in range(ROUNDS):
        working = exponents + np.minimum(sizes[:, None] * np.exp(-exponents), LARGEST_RATIO) - 1
        intercepts = working.mean(axis=0)
        rotated_coefficients = shrinkage * (rotated.T @ working)
        exponents = rotated @ rotated_coefficients + intercepts

    leverages = rotated**2 @ shrinkage + 1 / len(sizes)  # the last term is the intercept's
    left_out = (exponents - leverages * working) / (1 - leverages)
    ratios = sizes[:, None] * np.exp(-left_out)
    best = int(np.mean(left_out + _softened(ratios), axis=0).argmin())
    coefficients = eigenvectors @ rotated_coefficients[:, best]
    return _Regression(
        left_out=left_out[:, best].copy(),
        coefficients=coefficients,
        intercept=float(intercepts[best] - means @ coefficients),
    )


def _softened(ratios: Floats) -> Floats:
    """The ratios up to LARGEST_RATIO, and logarithmic beyond: the loss that clipping minimises."""
    beyond = np.log(np.maximum(ratios / LARGEST_RATIO, 1))
    return np.minimum(ratios, LARGEST_RATIO) + LARGEST_RATIO * beyond


def _ramps(u: Floats, features: tuple[Feature, ...], sizes: Floats) -> Ramps:
    """The ramps of the fit and its variance, then of the columns that tell most of `sizes`."""
    by_column = []
    strengths = []
    for column, values in enumerate(u.T):
        is_feature = column < len(features)
        if is_feature and features[column].levels:
            ramps = _level_ramps(column, values)
        else:
            ramps = _number_ramps(column, values)
        by_column.append(ramps)
        strengths.append(_strength(ramps.at(u), sizes) if is_feature else np.inf)
    order = sorted(range(len(by_column)), key=lambda column: -strengths[column])
    ranked = [by_column[column] for column in order]
    most = min(MOST_RAMPS, max(len(u), RAMPS_AT_ANY_SIZE))
    return Ramps(
        columns=np.concatenate([ramps.columns for ramps in ranked])[:most],
        starts=np.concatenate([ramps.starts for ramps in ranked])[:most],
        widths=np.concatenate([ramps.widths for ramps in ranked])[:most],
    )


def _level_ramps(column: int, codes: Floats) -> Ramps:
    counts = np.bincount(codes.astype(np.intp))
    commonest = np.argsort(-counts, kind="stable")[:MOST_RAMPED_LEVELS]
    levels = commonest[counts[commonest] >= LEAST_LEVEL_ROWS].astype(float)
    return Ramps(columns=np.full(len(levels), column), starts=levels, widths=np.zeros(len(levels)))


def _number_ramps(column: int, values: Floats) -> Ramps:
    edges = np.unique(np.quantile(values, np.linspace(*RAMP_QUANTILES, RAMPS_A_NUMBER + 1)))
    return Ramps(columns=np.full(len(edges) - 1, column), starts=edges[:-1], widths=np.diff(edges))


def _strength(design: Floats, sizes: Floats) -> float:
    """How closely the best of these ramps follows the sizes: a correlation, up to a constant."""
    covariances = np.abs((sizes - sizes.mean()) @ design)
    return float((covariances / (design.std(axis=0) + RANKING_DAMPING)).max(initial=0))


def _chosen(ramps: Ramps, positions: Ints) -> Ramps:
    return Ramps(ramps.columns[positions], ramps.starts[positions], ramps.widths[positions])
