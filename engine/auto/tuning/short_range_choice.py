"""Two choices about the short-range part that the gradient cannot make.

Far from the right scales, local detail looks like noise and gives no gradient. So the part is
restarted wherever neighbouring rows have similar residuals. After tuning, it is dropped unless
it has earned its place.
"""

from typing import NamedTuple

import numpy as np

from engine.auto.tuning.blocks import Blocks
from engine.auto.tuning.comparison import deviances
from engine.auto.tuning.objective import left_out
from engine.auto.tuning.parameters import SWITCHED_OFF
from engine.auto.tuning.parts.part import Trial
from engine.auto.tuning.search_space import SearchSpace
from engine.numerics.arrays import Floats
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
# The distance that stands in for a category. Its levels are then well apart.
LEVEL_DISTANCE = 0.35
# The distance where all neighbours tie: one standard deviation of a coordinate.
DEFAULT_DISTANCE = 1.0
# The standard errors that a correlation needs. It is high, as the best of many is tested.
SIGNIFICANT_ERRORS = 3.5

# On a restart, the short scales are the long ones divided by this. Found by trial.
RESTART_SHORTENING = 2
# Along the detail, the scale is at most this many times the distance at which the correlation
# halves. Found by trial.
SCALE_PER_DISTANCE = 2

# The log likelihood that the part must gain to be kept. Less would keep noise as signal, and more
# would drop faint detail. Found by trial.
LEAST_LIKELIHOOD_GAIN = 4.0


class _Likeness(NamedTuple):
    """How alike the residuals of neighbouring rows are."""

    correlation: float  # of the residuals of nearest neighbours
    column: int  # the coordinate along which they are near
    distance: float  # at which the correlation has halved


def with_restarted_short_range(blocks: Blocks, y: Floats, vector: Floats) -> Floats:
    """The short-range part starts again, if a first fit's residuals ask it."""
    trial = blocks.space.trial(vector)
    residuals = _residuals(blocks, trial, y)
    residuals -= residuals.mean()
    residuals /= residuals.std() or 1.0
    residuals = np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)

    likeness = _greatest_likeness(blocks, trial, residuals)
    if likeness.correlation * np.sqrt(len(residuals)) <= SIGNIFICANT_ERRORS:
        return vector
    return _restarted(blocks.space, vector, likeness)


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

    inverse_scales = values[space.long_range.log_inverse_scales] + np.log(RESTART_SHORTENING)
    along_detail = -np.log(SCALE_PER_DISTANCE * likeness.distance)
    inverse_scales[likeness.column] = max(along_detail, inverse_scales[likeness.column])
    values[space.short_range.log_inverse_scales] = inverse_scales

    log_of_half = values[space.noise.log_deviation] - np.log(2) / 2
    values[space.short_range.log_deviation] = log_of_half
    values[space.noise.log_deviation] = log_of_half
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
    coefficients, own_errors = left_out(blocks.space, trial, block, y[fitted])
    del block  # its terms are large on a wide table

    def errors(stretch: slice) -> Floats:
        rows = others[stretch]
        points = trial.embedding(blocks.sample.x[rows])
        return y[rows] - trial.covariance.between(points, centres) @ coefficients

    stretches = row_blocks(len(others), len(fitted), LEAST_PREDICTED_ROWS)
    return np.concatenate([own_errors, *ordered_map(errors, stretches)])


def _greatest_likeness(blocks: Blocks, trial: Trial, residuals: Floats) -> _Likeness:
    """Along the one coordinate where it is greatest."""
    coordinates = blocks.coordinates(trial, blocks.pool[:PROBED_ROWS])
    # Rows that tie in a derived coordinate are often near copies, and no detail lies along it.
    numbers = trial.covariance.numbers
    coordinates[:, numbers - blocks.space.base.derived.count : numbers] = 0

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
    return _Likeness(correlation, column, distance or DEFAULT_DISTANCE)
