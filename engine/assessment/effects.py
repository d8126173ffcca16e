"""What each feature does to the fit, within a cost that is bounded at any width."""

from dataclasses import dataclass, replace

import numpy as np

from engine.assessment.background import Background, mean_of_finite
from engine.assessment.dependence import Slice, band_multiple, curve, predictions, standard_errors
from engine.assessment.grids import (
    GRID_POINTS,
    MOST_POINTS,
    Grid,
    date_grids,
    even_points,
    grid_at,
    refined_grid,
)
from engine.assessment.importance import normalised, over_variance, total_index, variance_shares
from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Predictor

# For each of the curves, the importances and the shares; and the rows that each gets at any cost.
SECONDS, LEAST_BUDGET = 1.0, 2000
DETAILED, LEAST_DETAILED = 32, 12  # features. On a wider table, the others get a sketch
SKETCH_POINTS, ROWS_FOR_DETAIL = 3, 300
BAND_POINTS, MOST_BAND_ROWS = 15, 100
ROWS_UNDER_SURFACE = 40


@dataclass(frozen=True)
class Curve:
    grid: Floats
    partial_dependence: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Effect:
    importance: float  # Sobol's total index, which can pass 1 if features are correlated
    share: float
    curve: Curve
    parts: dict[str, Curve]  # of a date: its trend, and cycles on a grid of days since their start


def effects(predictor: Predictor) -> list[Effect]:
    background, width = Background(predictor), len(predictor.low)
    budget = max(background.rows_in(SECONDS), LEAST_BUDGET)
    found = dict(enumerate(_sketches(background, budget))) if width > DETAILED else {}
    ranked = (
        np.argsort([-each.importance for each in found.values()], kind="stable")
        if found
        else np.arange(width)
    )
    count = int(np.clip(budget // ROWS_FOR_DETAIL, LEAST_DETAILED, DETAILED)) if found else width
    detailed, others = ranked[:count].tolist(), ranked[count:]
    each = budget // len(detailed)
    most = MOST_POINTS if width == 1 else int(np.clip(each // 4, GRID_POINTS, MOST_POINTS))
    grids = {
        (feature, name): grid
        for feature in detailed
        for name, grid in (
            date_grids(background, feature, most)
            or {"whole": refined_grid(background, feature, most)}
        ).items()
    }
    curves = dict(zip(grids, _curves(background, list(grids.values()), each), strict=True))
    players: list[Ints] = [np.array([feature]) for feature in detailed] + [others] * bool(
        len(others)
    )
    shares = variance_shares(background, players, budget)
    if len(others):
        split = shares[-1] * normalised(np.array([found[at].importance for at in others]))
        found |= {
            at: replace(found[at], share=share)
            for at, share in zip(others.tolist(), split.tolist(), strict=True)
        }
    for feature, share in zip(detailed, shares.tolist(), strict=False):
        parts = {name: drawn for (of, name), drawn in curves.items() if of == feature}
        found[feature] = Effect(
            total_index(background, feature, each), share, parts.pop("whole"), parts
        )
    return [found[feature] for feature in range(width)]


def _curves(background: Background, grids: list[Grid], budget: int) -> list[Curve]:
    """`budget` is for each. The band's width is found at some of the points, and interpolated."""

    def rows_for(grid: Grid, points: int, most: int) -> int:
        return (
            1
            if _sets_all(background, grid)
            else min(max(budget // points, 4), most, len(background.x))
        )

    anchors = [_band_points(background, grid) for grid in grids]
    means = [grid.over(rows_for(grid, len(grid.at), len(background.x))) for grid in grids]
    bands = [
        grid.over(rows_for(grid, 4 * len(points), MOST_BAND_ROWS), points)
        for grid, points in zip(grids, anchors, strict=True)
    ]
    errors = standard_errors(background, bands)
    return [
        _banded(background, grid, predicted, np.interp(np.arange(len(grid.at)), points, error))
        for grid, predicted, points, error in zip(
            grids, predictions(background, means), anchors, errors, strict=True
        )
    ]


def _sets_all(background: Background, grid: Grid) -> bool:
    return len(grid.columns) == len(background.columns[0])


def _band_points(background: Background, grid: Grid) -> Ints:
    is_number = np.isin(grid.columns, background.predictor.surface.embedding.numbers).any()
    alone = _sets_all(background, grid)
    count = len(grid.at) if alone or not is_number else max(BAND_POINTS, len(grid.at) // 16)
    # Closer together at the ends, where the error grows quickly.
    places = (1 - np.cos(np.linspace(0, np.pi, count))) / 2 * (len(grid.at) - 1)
    return (
        np.arange(count) if count == len(grid.at) else np.unique(np.rint(places).astype(np.int64))
    )


def _banded(background: Background, grid: Grid, predicted: Floats, errors: Floats | float) -> Curve:
    means, sampling = curve(background, predicted, is_exact=_sets_all(background, grid))
    reach, target = (
        band_multiple(background) * np.hypot(errors, sampling),
        background.predictor.target,
    )
    lower, means, upper = (
        np.clip(means + sign * reach, target.low, target.high) for sign in (-1, 0, 1)
    )
    return Curve(grid.at, means, lower, upper)


def _sketches(background: Background, budget: int) -> list[Effect]:
    """Each feature at three typical values, over a few rows: enough to rank it."""
    predictor, width = background.predictor, background.x.shape[1]
    rows = min(max(budget // (SKETCH_POINTS * width), 1), len(background.x))
    grids = []
    for feature, values in enumerate(background.x.T):
        at = (
            np.unique(np.quantile(seen, [1 / 6, 1 / 2, 5 / 6]))
            if len(seen := values[~np.isnan(values)])
            else seen
        )
        if feature in predictor.levels or len(at) < 2:
            at = even_points(predictor, feature, SKETCH_POINTS)
        grids.append(grid_at(background, feature, at))
    predicted = predictions(background, [grid.over(rows) for grid in grids])
    # That of a single prediction: a mean over rows can only be surer.
    (errors,) = standard_errors(background, [grids[0].over(1)])
    return [
        Effect(
            over_variance(background, float(np.nan_to_num(mean_of_finite(np.var(values, axis=0))))),
            0.0,
            _banded(background, grid, values, errors.max()),
            {},
        )
        for grid, values in zip(grids, predicted, strict=True)
    ]


def surface(predictor: Predictor, first: int, second: int) -> tuple[Floats, Floats, Floats]:
    """Both grids, and the partial dependence on the pair as (second, first)."""
    background = Background(predictor)
    across, up = (
        # So few points would only alias a date's cycles.
        date_grids(background, feature, GRID_POINTS).get("trend")
        or grid_at(background, feature, even_points(predictor, feature, GRID_POINTS))
        for feature in (first, second)
    )
    values = np.hstack(
        [np.tile(across.values, (len(up.at), 1)), np.repeat(up.values, len(across.at), axis=0)]
    )
    affordable = max(background.rows_in(2 * SECONDS) // len(values), 4)
    is_exact = len(across.columns) + len(up.columns) == background.columns.shape[1]
    rows = min(1 if is_exact else ROWS_UNDER_SURFACE, affordable, len(background.x))
    (predicted,) = predictions(background, [Slice(np.r_[across.columns, up.columns], values, rows)])
    return (
        across.at,
        up.at,
        curve(background, predicted, is_exact=is_exact)[0].reshape(len(up.at), len(across.at)),
    )
