"""Learns how the size of held-out errors varies, by a penalised log-linear model of |error|."""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Feature
from engine.numerics.arrays import Floats
from engine.prediction.noise_scale import NoiseScale, Ramps

LEAST_ROWS = 40
KNOTS, MOST_LEVELS, MOST_RAMPS = 8, 24, 240
PENALTIES = 10.0 ** np.arange(0.5, 4.1, 0.5)
COLUMN_WEIGHTS = [0.1, 0.4, 1.0]  # of the columns' ramps, beside those of the fit and its variance
LARGEST_RATIO = 6.0  # of one error to its expected size, in the working response
ROUNDS = 10


class _Ridge(NamedTuple):
    weights: Floats  # of each ramp
    left: Floats
    sizes: Floats  # squared singular values
    right: Floats

    @classmethod
    def of(cls, centred: Floats, gram: Floats, weights: Floats) -> "_Ridge":
        sizes, right = np.linalg.eigh(gram * weights * weights[:, None])
        return cls(weights, centred @ (weights[:, None] * right), np.maximum(sizes, 0), right)

    def leverages(self, penalties: Floats) -> Floats:
        return self.left**2 @ (1 / (self.sizes[:, None] + penalties)) + 1 / len(self.left)


def learn_noise_scale(
    u: Floats,
    features: tuple[Feature, ...],
    scores: Floats,
    widest_spread: float,
    cluster_rows: float | None,
) -> tuple[NoiseScale | None, Floats]:
    """The scale, and each row's multiplier by a scale that was learned without that row.

    `u` are the `predictors` of rows whose standardised errors are `scores`. Where errors come in
    clusters of so many rows, leaving one row out proves nothing. Then the columns are not used,
    and the penalty is fixed.
    """
    sizes = np.abs(scores)
    if len(sizes) < LEAST_ROWS or not sizes.any():
        return None, np.ones(len(sizes))
    sizes = sizes / sizes.mean()
    ramps = _ramps(u, features, np.minimum(sizes, LARGEST_RATIO))
    penalties, column_weights = PENALTIES, COLUMN_WEIGHTS
    if cluster_rows is not None:
        ramps = Ramps(*(values[ramps.columns >= len(features)] for values in vars(ramps).values()))
        penalties, column_weights = np.array([cluster_rows]), column_weights[:1]
    if not len(ramps.columns):
        return None, np.ones(len(sizes))
    design = ramps.at(u)
    means = design.mean(axis=0)
    design -= means
    gram, is_column = design.T @ design, ramps.columns < len(features)
    best: tuple[float, Floats, Floats, float] | None = None
    for weight in column_weights:
        ridge = _Ridge.of(design, gram, np.where(is_column, weight, 1.0))
        exponents, shrinkage = (
            np.zeros((len(sizes), len(penalties))),
            1 / (ridge.sizes[:, None] + penalties),
        )
        for _ in range(ROUNDS):  # Fisher scoring for a gamma model, whose weights are constant
            working = exponents + np.minimum(sizes[:, None] * np.exp(-exponents), LARGEST_RATIO) - 1
            intercepts, rotated = working.mean(axis=0), shrinkage * (ridge.left.T @ working)
            exponents = ridge.left @ rotated + intercepts
        leverages = ridge.leverages(penalties)
        left_out = (exponents - leverages * working) / (1 - leverages)
        ratios = sizes[:, None] * np.exp(-left_out)
        losses = np.mean(left_out + _softened(ratios), axis=0)
        at = int(losses.argmin())
        if best is None or losses[at] < best[0]:
            coefficients = ridge.weights * (ridge.right @ rotated[:, at])
            best = losses[at], left_out[:, at], coefficients, intercepts[at] - means @ coefficients
    assert best is not None
    _, exponents, coefficients, intercept = best
    least, most = np.quantile(exponents, [0.01, 0.999])
    typical = float(np.mean(exponents))
    scale = NoiseScale(
        **vars(ramps),
        coefficients=coefficients,
        intercept=float(intercept) - typical,
        least=float(least) - typical,
        most=float(most) - typical,
        widest_spread=widest_spread,
    )
    return scale, scale.beyond_experience(
        np.exp(np.clip(exponents, least, most) - typical), np.exp(u[:, -1])
    )


def _softened(ratios: Floats) -> Floats:
    """The loss whose score is the clipped ratio: linear, and then logarithmic."""
    beyond = np.log(np.maximum(ratios / LARGEST_RATIO, 1))
    return np.minimum(ratios, LARGEST_RATIO) + LARGEST_RATIO * beyond


def _ramps(u: Floats, features: tuple[Feature, ...], sizes: Floats) -> Ramps:
    """Between each number's quantiles, and at frequent levels, for the most telling columns."""
    found = []
    for column, values in enumerate(u.T):
        if column < len(features) and features[column].levels:
            counts = np.bincount(values.astype(np.intp))
            levels = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
            starts = levels[counts[levels] >= 5].astype(float)
            widths = np.zeros(len(starts))
        else:
            edges = np.unique(np.quantile(values, np.linspace(0.01, 0.99, KNOTS + 1)))
            starts, widths = edges[:-1], np.diff(edges)
        ramps = Ramps(np.full(len(starts), column), starts, widths)
        design = ramps.at(u)
        telling = np.abs((sizes - sizes.mean()) @ design) / (design.std(axis=0) + 0.05)
        found.append((np.inf if column >= len(features) else telling.max(initial=0), ramps))
    ranked = [ramps for _, ramps in sorted(found, key=lambda pair: -pair[0])]
    most = min(MOST_RAMPS, max(len(u), 4 * KNOTS))
    return Ramps(
        *(np.concatenate([vars(each)[name] for each in ranked])[:most] for name in vars(ranked[0]))
    )
