"""What each feature does to the fit, averaged over a sample of the training rows."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats
from engine.prediction.predictor import Predictor

GRID_POINTS = 30
SHUFFLES = 8
ROWS_UNDER_SURFACE = 40


@dataclass(frozen=True)
class Effect:
    importance: float  # the share of the fit's variance that goes with this feature
    grid: Floats
    partial_dependence: Floats


def effect(predictor: Predictor, column: int) -> Effect:
    grid = feature_grid(predictor, column, GRID_POINTS)
    dependence = partial_dependence(predictor, [column], grid[:, None], predictor.background)
    return Effect(_total_index(predictor, column), grid, dependence)


def surface(predictor: Predictor, first: int, second: int) -> tuple[Floats, Floats, Floats]:
    """Both grids, and the partial dependence on the pair as (second, first)."""
    across, up = (feature_grid(predictor, column, GRID_POINTS) for column in (first, second))
    pairs = np.column_stack([mesh.ravel() for mesh in np.meshgrid(across, up)])
    others = predictor.background.shape[1] > 2
    background = predictor.background[: ROWS_UNDER_SURFACE if others else 1]
    heights = partial_dependence(predictor, [first, second], pairs, background)
    return across, up, heights.reshape(len(up), len(across))


def feature_grid(predictor: Predictor, column: int, points: int) -> Floats:
    """A category's commonest levels, or even steps over a number's range short of wild values."""
    seen = predictor.background[:, column]
    seen = seen[~np.isnan(seen)]
    if column in predictor.levels:
        counts = np.bincount(seen.astype(int), minlength=predictor.levels[column])
        return np.sort(np.argsort(-counts, kind="stable")[:points]).astype(float)
    low, high = predictor.low[column], predictor.high[column]
    bottom, top = np.quantile(seen, [0.02, 0.98]) if len(seen) else (low, high)
    if top > bottom:
        low, high = max(low, 2 * bottom - top), min(high, 2 * top - bottom)
    return np.linspace(low, high, points)


def partial_dependence(
    predictor: Predictor, columns: list[int], grid: Floats, background: Floats
) -> Floats:
    """The mean prediction with `columns` set to each row of `grid` (Friedman, 2001)."""
    rows = np.tile(background, (len(grid), 1))
    rows[:, columns] = np.repeat(grid, len(background), axis=0)
    values = predictor.predict(rows).values.reshape(len(grid), -1)
    return _mean_of_finite(values)


def _total_index(predictor: Predictor, column: int) -> float:
    """Half the mean squared change when the feature is shuffled, over the fit's variance."""
    background = predictor.background
    random = np.random.default_rng(0)
    rows = np.tile(background, (SHUFFLES, 1))
    rows[:, column] = np.concatenate(
        [random.permutation(background[:, column]) for _ in range(SHUFFLES)]
    )
    fitted = predictor.predict(background).values
    changes = predictor.predict(rows).values - np.tile(fitted, SHUFFLES)
    spread = float(np.var(fitted - fitted[0]))
    return float(_mean_of_finite(changes[None] ** 2)[0]) / 2 / spread if spread else 0.0


def _mean_of_finite(values: Floats) -> Floats:
    counts = np.isfinite(values).sum(axis=1)
    return np.where(counts > 0, np.nansum(values, axis=1) / np.maximum(counts, 1), np.nan)
