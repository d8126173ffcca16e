"""Two choices about the short-range part that the gradient cannot make.

Far from the right scales, local detail looks like noise and gives no gradient. So the part is
restarted wherever neighbouring rows have similar residuals. After tuning, it is dropped unless
it has earned its place.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from engine.auto.tuning.blocks import Blocks
from engine.auto.tuning.comparison import deviances
from engine.auto.tuning.objective import left_out
from engine.auto.tuning.parameters import SWITCHED_OFF
from engine.auto.tuning.parts.part import Trial
from engine.auto.tuning.search_space import SearchSpace
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks

# The residuals are those of an exact fit to this many rows, which costs their cube.
FITTED_ROWS = 800
# They are taken at this many rows. More rows lie closer together and show finer detail.
PROBED_ROWS = 20_000
# The fewest rows that are predicted at once, so that each call is worth its overhead.
LEAST_PREDICTED_ROWS = 512
# Residuals are held to this many standard deviations, so that a few cannot make a correlation.
LARGEST_RESIDUAL = 3

# How many neighbours away two rows are compared. Doubling covers a wide range in few passes.
LAGS = 2 ** np.arange(11)
# In a plane the lags stay below this, because far neighbours are slow to find.
LAG_LIMIT_IN_PLANE = 40
# Planes are tried for each pair of this many leading numbers. The pairs grow as its square.
MOST_PAIRED = 4
# A neighbour tells nothing where it is the only other row.
LEAST_ROWS_IN_PLANE = 3
# In a plane, only this many rows look for their neighbours, which bounds the time.
QUERIED_ROWS = 4000
# Added to the points of a plane to break ties. It is far below any distance that matters.
TIE_BREAKER = 1e-9
# A distance below this is between tied rows, and comes from the jitter alone.
TIED_DISTANCE = 1e-6
# Nearest neighbours are often each other's, which adds to the correlation that chance gives.
# So many standard errors are taken off for that.
MUTUAL_NEIGHBOUR_ERRORS = 2
# The distance that stands in for a category. Its levels are then well apart.
LEVEL_DISTANCE = 0.35
# The distance where all neighbours tie: one standard deviation of a coordinate.
DEFAULT_DISTANCE = 1.0
# The standard errors that a correlation needs. It is high, as the best of many is tested.
SIGNIFICANT_ERRORS = 3.5

# A part of so many times the noise variance is also tuned without the restart, which doubles the
# time. Only nearly noiseless tables reach it.
DOMINANT_OVER_NOISE = 15
# On a restart, the short scales are the long ones divided by this. Found by trial.
RESTART_SHORTENING = 2
# Along the detail, the scale is at most this many times the distance at which the correlation
# halves. Found by trial.
SCALE_PER_DISTANCE = 2

# The log likelihood that the part must gain to be kept. Less would keep noise as signal, and more
# would drop faint detail. Found by trial.
LEAST_LIKELIHOOD_GAIN = 4.0


class _Likeness(NamedTuple):
    """How alike the residuals of neighbouring rows are. The greater correlation compares higher."""

    correlation: float  # of the residuals of nearest neighbours
    columns: list[int]  # the coordinates in which they are near
    distance: float  # at which the correlation has halved


def short_range_starts(blocks: Blocks, y: Floats, vector: Floats) -> list[Floats]:
    """Where to go on from. The short-range part starts again if a first fit's residuals ask it.

    If the part already far outweighs the noise, it may hold detail that a restart would lose.
    Both starts are then worth trying.
    """
    trial = blocks.space.trial(vector)
    residuals = _residuals(blocks, trial, y)
    residuals -= residuals.mean()
    residuals /= residuals.std() or 1.0
    residuals = np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)

    likeness = _greatest_likeness(blocks, trial, residuals)
    if likeness.correlation * np.sqrt(len(residuals)) <= SIGNIFICANT_ERRORS:
        return [vector]
    # Under a link the gradient finds detail within levels, and a restart would lose its progress.
    if blocks.space.latent and min(likeness.columns) >= trial.covariance.numbers:
        return [vector]
    restarted = _restarted(blocks.space, vector, likeness)
    noise = blocks.space.noise_variance(trial.values)
    holds_detail = trial.covariance.short_variance > DOMINANT_OVER_NOISE * noise
    # In a series the part is a passing disturbance, which often outweighs the noise.
    return [restarted, vector] if holds_detail and not blocks.sample.is_series else [restarted]


def without_idle_short_range(blocks: Blocks, y: Floats, vector: Floats) -> Floats:
    """Counts the short-range part as noise, unless the likelihood can tell the two apart.

    Kept as signal, it would predict no better, and the fit would claim df that it has not earned.
    """
    as_noise = _as_noise(blocks.space, vector)
    with_part, without = deviances(blocks, y, [vector, as_noise])
    return vector if (without - with_part) / 2 > LEAST_LIKELIHOOD_GAIN else as_noise


def _restarted(space: SearchSpace, vector: Floats, likeness: _Likeness) -> Floats:
    """The parameters with short scales that suit this likeness, and half of the noise as signal."""
    values = space.layout.values(vector.copy())
    columns = likeness.columns

    inverse_scales = values[space.long_range.log_inverse_scales] + np.log(RESTART_SHORTENING)
    along_detail = -np.log(SCALE_PER_DISTANCE * likeness.distance)
    inverse_scales[columns] = np.maximum(along_detail, inverse_scales[columns])
    values[space.short_range.log_inverse_scales] = inverse_scales

    # Under a link, most of the noise is the family's own, which can far outweigh any signal.
    values[space.short_range.log_deviation] = np.log(min(space.noise_variance(values), 1) / 2) / 2
    values[space.noise.log_deviation] -= np.log(2) / 2
    return values.vector


def _as_noise(space: SearchSpace, vector: Floats) -> Floats:
    """The parameters with the short-range part's variance moved into the noise."""
    values = space.layout.values(vector.copy())
    log_short = values[space.short_range.log_deviation]
    log_noise = values[space.noise.log_deviation]
    values[space.noise.log_deviation] = np.logaddexp(2 * log_short, 2 * log_noise) / 2
    values[space.short_range.log_deviation] = SWITCHED_OFF
    return values.vector


def _residuals(blocks: Blocks, trial: Trial, y: Floats) -> Floats:
    """For the pool's first PROBED_ROWS rows, the error of a small fit that did not see the row."""
    fitted = blocks.pool[:FITTED_ROWS]
    others = blocks.pool[FITTED_ROWS:PROBED_ROWS]
    block = blocks.of(fitted)
    centres = trial.embedding.points(block.terms)
    coefficients, own_fits = left_out(blocks.space, trial, block, y[fitted])
    del block  # its terms are large on a wide table

    def fits_of(stretch: slice) -> Floats:
        rows = others[stretch]
        points = trial.embedding(blocks.sample.x[rows])
        return trial.covariance.between(points, centres) @ coefficients

    stretches = row_blocks(len(others), len(fitted), LEAST_PREDICTED_ROWS)
    fits = np.concatenate([own_fits, *ordered_map(fits_of, stretches)])
    rows = blocks.pool[:PROBED_ROWS]
    if (latent := blocks.space.latent) is None:
        return y[rows] - fits
    return latent.residuals(y[rows], blocks.sample.weights[rows], fits)


def _greatest_likeness(blocks: Blocks, trial: Trial, residuals: Floats) -> _Likeness:
    """Along any one coordinate, or in the plane of two of the numbers that matter most."""
    space = blocks.space
    coordinates = blocks.coordinates(trial, blocks.pool[:PROBED_ROWS])
    # Rows that tie in a derived coordinate are often near copies, and no detail lies along it.
    numbers = trial.covariance.numbers
    coordinates[:, numbers - space.base.derived.count : numbers] = 0
    along_one = _likeness_along_best(coordinates, numbers, residuals)

    relevance = trial.values[space.long_range.log_inverse_scales][: len(space.base.numbers)]
    leading = np.argsort(-relevance, kind="stable")[:MOST_PAIRED].tolist()
    pairs = list(combinations(leading, 2))
    planes = list(ordered_map(partial(_Plane.of, coordinates), pairs))
    if len(residuals) < LEAST_ROWS_IN_PLANE or not planes:
        return along_one
    # Far neighbours are slow to find, so only the best plane looks for them.
    correlations = list(ordered_map(lambda plane: plane.nearest_correlation(residuals), planes))
    if max(correlations) <= along_one.correlation:
        return along_one
    best = planes[int(np.argmax(correlations))]
    return _Likeness(max(correlations), best.columns, best.halving_distance(residuals))


def _likeness_along_best(coordinates: Floats, numbers: int, residuals: Floats) -> _Likeness:
    """Along the one coordinate where it is greatest. The first `numbers` of them are not codes."""
    # The rows are in random order, and so are ties after a stable sort.
    orders = np.argsort(coordinates.T, axis=1, kind="stable")
    ordered = residuals[orders]
    correlations = (ordered[:, 1:] * ordered[:, :-1]).mean(axis=1)
    column = int(correlations.argmax())
    correlation = float(correlations[column])

    distance = LEVEL_DISTANCE
    if column < numbers:
        along = ordered[column]
        positions = coordinates[orders[column], column]
        for lag in LAGS[len(residuals) / 2 > LAGS]:
            distance = float(np.mean(positions[lag:] - positions[:-lag]))
            if distance > 0 and np.mean(along[lag:] * along[:-lag]) < correlation / 2:
                break
    return _Likeness(correlation, [column], distance or DEFAULT_DISTANCE)


class _Plane(NamedTuple):
    """The rows in the plane of two coordinates. Detail on a map shows along neither of its axes."""

    columns: list[int]
    tree: KDTree

    @classmethod
    def of(cls, coordinates: Floats, pair: tuple[int, int]) -> "_Plane":
        # The jitter makes each row its own nearest, so its neighbour at a lag is the (lag + 1)th.
        points = coordinates[:, pair]
        points = points + TIE_BREAKER * np.random.default_rng(0).normal(size=points.shape)
        return cls(list(pair), KDTree(points))

    def nearest_correlation(self, residuals: Floats) -> float:
        """Of each row's residual with its nearest neighbour's, less what chance would give."""
        (correlation,), _ = self._at_lags(residuals, LAGS[:1])
        by_chance = MUTUAL_NEIGHBOUR_ERRORS / np.sqrt(min(len(residuals), QUERIED_ROWS))
        return float(correlation - by_chance)

    def halving_distance(self, residuals: Floats) -> float:
        lags = LAGS[min(len(residuals) / 2, LAG_LIMIT_IN_PLANE) > LAGS]
        correlations, distances = self._at_lags(residuals, lags)
        of_nearest, *_ = correlations
        typical = np.median(distances, axis=0)
        has_halved = (correlations < of_nearest / 2) & (typical > TIED_DISTANCE)
        # Where it never halves, the furthest lag has to serve.
        distance = float(typical[has_halved.argmax() if has_halved.any() else -1])
        return distance if distance > TIED_DISTANCE else DEFAULT_DISTANCE

    def _at_lags(self, residuals: Floats, lags: Ints) -> tuple[Floats, Floats]:
        """The (lags,) correlations, and the (queried rows, lags) distances."""
        found = self.tree.query(self.tree.data[:QUERIED_ROWS], (lags + 1).tolist())
        distances, neighbours = map(np.asarray, found)
        return residuals[:QUERIED_ROWS] @ residuals[neighbours] / len(neighbours), distances
