"""Where an effect is evaluated: finely enough for the fit, and along each cycle of a date."""

from typing import NamedTuple

import numpy as np

from engine.assessment.background import Background, mean_of_finite
from engine.assessment.dependence import Slice, predictions
from engine.inputs.expansion import YEAR_DAYS, Kind
from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Predictor

GRID_POINTS, MOST_POINTS = 30, 1500
PROBED_ROWS = 4
ROUGHNESS = 0.005  # of a curve's range: how far a chord may lie from it
# Days in each cycle, and its points. The week starts on 1970-01-05, a Monday.
CYCLES = {"day": (1.0, 48), "week": (7.0, 7), "year": (YEAR_DAYS, 73)}


class Grid(NamedTuple):
    at: Floats  # (g,) as the curve is labelled
    columns: Ints  # those that it sets. A date's others are averaged over
    values: Floats  # (g, columns)

    def over(self, rows: int, points: Ints | slice = slice(None)) -> Slice:
        return Slice(self.columns, self.values[points], rows)


def even_points(predictor: Predictor, feature: int, points: int) -> Floats:
    """A category's commonest levels, or even steps over a number's range short of wild values."""
    seen = predictor.background[:, feature]
    seen = seen[~np.isnan(seen)]
    if feature in predictor.levels:
        counts = np.bincount(seen.astype(int), minlength=predictor.levels[feature])
        return np.sort(np.argsort(-counts, kind="stable")[:points]).astype(float)
    low, high = predictor.low[feature], predictor.high[feature]
    bottom, top = np.quantile(seen, [0.02, 0.98]) if len(seen) else (low, high)
    if top > bottom:
        low, high = max(low, 2 * bottom - top), min(high, 2 * top - bottom)
    return np.linspace(low, high, points)


def grid_at(background: Background, feature: int, at: Floats, columns: Ints | None = None) -> Grid:
    expansion = background.predictor.expansion
    if columns is None:
        columns = (
            np.array([feature])
            if expansion is None
            else np.flatnonzero(expansion.sources == feature)
        )
    if expansion is None or (expansion.kinds[columns] <= Kind.TREND).all():
        return Grid(at, columns, np.tile(at[:, None], len(columns)))
    rows = np.tile(background.x[0], (len(at), 1))
    rows[:, feature] = at
    return Grid(at, columns, expansion(rows)[:, columns])


def refined_grid(
    background: Background, feature: int, most: int, columns: Ints | None = None
) -> Grid:
    """Steps are halved while that changes the curve."""
    predictor, points = background.predictor, GRID_POINTS
    while feature not in predictor.levels and 2 * points - 1 <= most:
        finer = grid_at(
            background, feature, even_points(predictor, feature, 2 * points - 1), columns
        )
        rows = min(PROBED_ROWS, len(background.x))
        heights = mean_of_finite(predictions(background, [finer.over(rows)])[0])
        off = np.abs(heights[1::2] - (heights[:-1:2] + heights[2::2]) / 2)
        scale = max(np.ptp(np.nan_to_num(heights, nan=heights[0])), np.nanstd(background.fitted))
        if not (off > ROUGHNESS * scale).any():
            break
        points = 2 * points - 1
    return grid_at(background, feature, even_points(predictor, feature, points), columns)


def date_grids(background: Background, feature: int, most: int) -> dict[str, Grid]:
    """The `whole`, the `trend` and each cycle. Empty for a feature with no calendar."""
    expansion = background.predictor.expansion
    if expansion is None:
        return {}
    own, kinds = expansion.sources == feature, expansion.kinds
    waves = own & np.isin(kinds, [Kind.SINE, Kind.COSINE])
    parts = {
        "day": waves & (expansion.periods <= 1),
        "week": own & (kinds == Kind.WEEKDAY),
        "year": waves & (expansion.periods > 1),
    }
    trend, holidays = own & np.isin(kinds, [Kind.TREND, Kind.GAP]), own & (kinds > Kind.WEEKDAY)
    if not (own & (kinds == Kind.TREND)).any() or not any(part.any() for part in parts.values()):
        return {}
    grids = {"trend": refined_grid(background, feature, most, np.flatnonzero(trend))}
    for name, (period, points) in CYCLES.items():
        if parts[name].any():
            phases = np.arange(points) * period / points
            days = phases + 4 * (name == "week") - expansion.origins[feature]
            grids[name] = grid_at(background, feature, days, np.flatnonzero(parts[name]))._replace(
                at=phases
            )
    # The whole curve has the cycles that its points can follow. Others would only alias.
    first, last = grids["trend"].at[[0, -1]]
    daily = parts["week"] | holidays | parts["year"]
    steps = [(1 / 24, parts["day"], parts["day"] | daily), (1.0, parts["week"] | holidays, daily)]
    steps += [(max(YEAR_DAYS / 24, (last - first) / (most - 2)), parts["year"], parts["year"])]
    for step, needed, followed in steps:
        if needed.any() and (last - first) / step < most and step <= YEAR_DAYS / 8:
            at = np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step
            return {
                "whole": grid_at(background, feature, at, np.flatnonzero(trend | followed))
            } | grids
    return {"whole": grids["trend"]} | grids
