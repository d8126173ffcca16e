"""The short-range part: a start for it, which the gradient cannot find, and a test of its use."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from engine.auto.blocks import Blocks
from engine.auto.objective import covariances
from engine.auto.search_space import SWITCHED_OFF
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks

LAGS = 2 ** np.arange(11)
FITTED_ROWS, PROBED_ROWS = 800, 20_000
LEAST_GAIN, MOST_DRAWS = 4.0, 8  # of log likelihood, over so many steps' blocks
MOST_PAIRED, QUERIED_ROWS = 4, 4000
LEVEL_DISTANCE = 0.35  # stands in for a category, whose levels are then well apart
SIGNIFICANT = 3.5  # standard errors of a correlation


def with_short_range(blocks: Blocks, y: Floats, vector: Floats) -> Floats:
    """Starts the short-range part again, if the residuals of a first fit call for it."""
    space, vector = blocks.space, vector.copy()
    at, fitted, others = (
        space.split(vector),
        blocks.pool[:FITTED_ROWS],
        blocks.pool[FITTED_ROWS:PROBED_ROWS],
    )
    embedding, covariance = space.embedding(at), space.covariance(at)
    points, _, precision, _ = covariances(space, at, blocks.of(fitted))
    alpha = precision @ y[fitted]

    def errors(part: slice) -> Floats:
        rows = others[part]
        return y[rows] - covariance.between(embedding(blocks.sample.x[rows]), points) @ alpha

    residuals = np.concatenate(
        [
            alpha / np.diag(precision),
            *ordered_map(errors, row_blocks(len(others), len(fitted), 512)),
        ]
    )
    coordinates = blocks.coordinates(vector, blocks.pool[:PROBED_ROWS])
    residuals -= residuals.mean()
    residuals = np.clip(residuals / (residuals.std() or 1.0), -3, 3)
    count = len(space.base.numbers)
    leading = np.argsort(-at.long[:count], kind="stable")[:MOST_PAIRED].tolist()
    pairs = ordered_map(
        partial(_likeness_in_plane, coordinates, residuals), list(combinations(leading, 2))
    )
    likeness, columns, distance = max(
        [_likeness_along_best(coordinates, covariance.numbers, residuals), *pairs]
    )
    if likeness * np.sqrt(len(residuals)) > SIGNIFICANT:
        at.short[:] = at.long + np.log(2)
        at.short[columns] = np.maximum(-np.log(2 * distance), at.short[columns])
        share = np.clip(1.5 * likeness, 0.2, 0.7)  # of what looked like noise
        at.deviations[2:4] = at.deviations[3] + np.log([share, 1 - share]) / 2
    return vector


def without_idle_short_range(blocks: Blocks, y: Floats, vector: Floats) -> Floats:
    """Counts the short-range part as noise, unless the likelihood can tell the two apart.

    Kept as signal, it would predict no better, and the fit would claim df that it has not earned.
    """
    space, plain = blocks.space, vector.copy()
    deviations = space.split(plain).deviations
    deviations[2:4] = SWITCHED_OFF, np.logaddexp(*2 * deviations[2:4]) / 2
    draws = int(np.clip(blocks.sample.rows // (2 * blocks.size), 1, MOST_DRAWS))

    def gain(rows: Ints) -> float:
        found = [covariances(space, space.split(each), blocks.of(rows)) for each in (plain, vector)]
        without, with_it = (
            each.log_determinant + y[rows] @ each.precision @ y[rows] for each in found
        )
        return float(without - with_it) / 2

    drawn = [rows for _ in range(draws) for rows in blocks.draw(vector, nearby=True)]
    return vector if sum(ordered_map(gain, drawn)) > LEAST_GAIN else plain


class _Likeness(NamedTuple):
    correlation: float  # of the residuals of nearest neighbours
    columns: list[int]  # in which they are near
    distance: float  # at which it halves


def _likeness_along_best(coordinates: Floats, numbers: int, residuals: Floats) -> _Likeness:
    """Along the one coordinate where it is greatest. Rows, and so ties, are in random order."""
    orders = np.argsort(coordinates.T, axis=1, kind="stable")
    ordered = residuals[orders]
    correlations = (ordered[:, 1:] * ordered[:, :-1]).mean(axis=1)
    column, distance = int(correlations.argmax()), LEVEL_DISTANCE
    along, positions = ordered[column], coordinates[orders[column], column]
    for lag in LAGS[len(residuals) / 2 > LAGS] if column < numbers else ():
        distance = float(np.mean(positions[lag:] - positions[:-lag]))
        if distance > 0 and np.mean(along[lag:] * along[:-lag]) < correlations[column] / 2:
            break
    return _Likeness(float(correlations[column]), [column], distance or 1.0)


def _likeness_in_plane(coordinates: Floats, residuals: Floats, pair: tuple[int, int]) -> _Likeness:
    """Detail on a map shows along neither of its axes."""
    points, ranks = coordinates[:, pair], LAGS[min(len(residuals) / 2, 40) > LAGS]
    if not len(ranks):
        return _Likeness(0.0, list(pair), 1.0)
    # The jitter breaks ties, so that each row is its own nearest.
    points = points + 1e-9 * np.random.default_rng(0).normal(size=points.shape)
    distances, nearest = KDTree(points).query(points[:QUERIED_ROWS], (ranks + 1).tolist())
    distances, nearest = np.asarray(distances), np.asarray(nearest)
    correlations = residuals[:QUERIED_ROWS] @ residuals[nearest] / len(nearest)
    typical = np.median(distances, axis=0)
    halved = (correlations < correlations[0] / 2) & (typical > 1e-6)
    distance = typical[halved.argmax() if halved.any() else -1]
    # Nearest neighbours are often each other's, which adds to what chance alone would give.
    chance = 2 / np.sqrt(len(nearest))
    return _Likeness(
        float(correlations[0] - chance), list(pair), float(distance) if distance > 1e-6 else 1.0
    )
