"""What each feature does to the fit, within a cost that is bounded at any width."""

from dataclasses import dataclass, replace

import numpy as np

from engine.explanations.background import Background, mean_of_finite
from engine.explanations.dependence import (
    Slice,
    band_multiple,
    mean_curve,
    predictions,
    standard_errors,
)
from engine.explanations.grids import (
    GRID_POINTS,
    MOST_POINTS,
    Grid,
    date_grids,
    even_points,
    grid_at,
    refined_grid,
)
from engine.explanations.importance import normalised, over_variance, total_index, variance_shares
from engine.numerics.arrays import Floats, Ints
from engine.prediction.predictor import Predictor

# A budget is a number of predictions. The curves, the importances and the shares each get as many
# as take this long: a quick answer against smooth curves and steady shares.
SECONDS = 1.0
# A slow model overruns that time rather than work with fewer.
LEAST_BUDGET = 2000
# Up to so many features are all described in detail. A wider table gets a sketch of each, and
# detail for those that matter most.
DETAILED = 32
# There, one feature is detailed for each so much of the budget, and never fewer than the least.
BUDGET_FOR_DETAIL = 300
LEAST_DETAILED = 12
# A sketch takes a number at the middle of each third of its values: the fewest that show a bend.
SKETCH_QUANTILES = (1 / 6, 1 / 2, 5 / 6)
SKETCH_POINTS = len(SKETCH_QUANTILES)
# Each point of a curve averages over at least so many rows, which limits how fine its grid can be.
LEAST_ROWS_A_POINT = 4
# A band's width costs more than its curve and changes more slowly. So it is found at BAND_POINTS
# points, or at one in POINTS_PER_BAND_POINT of a fine grid, and interpolated. Found by trial.
BAND_POINTS = 15
POINTS_PER_BAND_POINT = 16
# A row of a band is charged to the budget as so many predictions. Its variance also needs every
# pair of rows, so their number has a cap.
BAND_ROW_COST = 4
MOST_BAND_ROWS = 100
# The surface of two features has far more points than a curve, so it gets more time and few rows.
SURFACE_SECONDS = 2.0
MOST_SURFACE_ROWS = 40


@dataclass(frozen=True)
class Curve:
    """The mean prediction with a feature set to each value of `grid`, and a pointwise band."""

    grid: Floats
    partial_dependence: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Effect:
    """How much one feature matters to the fit, and how the fit changes along it."""

    importance: float  # Sobol's total index, which can pass 1 if features are correlated
    share: float  # its Shapley share of the fit's variance; the features' shares sum to 1
    curve: Curve
    parts: dict[str, Curve]  # of a date: its trend, and cycles on a grid of days since their start


def effects(predictor: Predictor) -> list[Effect]:
    """One effect for each feature, in their order."""
    background = Background(predictor)
    width = len(predictor.low)
    budget = max(background.rows_in(SECONDS), LEAST_BUDGET)
    if width > DETAILED:
        return _effects_of_wide_table(background, budget)
    features = list(range(width))
    shares = variance_shares(background, _each_alone(features), budget)
    return _detailed_effects(background, features, shares, budget)


def _effects_of_wide_table(background: Background, budget: int) -> list[Effect]:
    """Sketches every feature, and then describes the most important ones in detail."""
    by_feature = _sketches(background, budget)
    importances = np.array([sketch.importance for sketch in by_feature])
    ranked = np.argsort(-importances, kind="stable")
    count = int(np.clip(budget // BUDGET_FOR_DETAIL, LEAST_DETAILED, DETAILED))
    detailed = ranked[:count].tolist()
    others = ranked[count:]

    # The others earn one share together, and split it by their importance.
    shares = variance_shares(background, [*_each_alone(detailed), others], budget)
    shares_of_others = shares[-1] * normalised(importances[others])
    for feature, share in zip(others.tolist(), shares_of_others.tolist(), strict=True):
        by_feature[feature] = replace(by_feature[feature], share=share)

    in_detail = _detailed_effects(background, detailed, shares[:-1], budget)
    for feature, effect in zip(detailed, in_detail, strict=True):
        by_feature[feature] = effect
    return by_feature


def _each_alone(features: list[int]) -> list[Ints]:
    return [np.array([feature]) for feature in features]


def _detailed_effects(
    background: Background, features: list[int], shares: Floats, budget: int
) -> list[Effect]:
    """The effects of these features, whose shares are known. They split the budget evenly."""
    budget_each = budget // len(features)
    if background.x.shape[1] == 1:  # a lone feature has nothing to average over
        most_points = MOST_POINTS
    else:
        most_points = int(np.clip(budget_each // LEAST_ROWS_A_POINT, GRID_POINTS, MOST_POINTS))
    grids = {
        (feature, name): grid
        for feature in features
        for name, grid in _grids_of(background, feature, most_points).items()
    }
    curves = dict(zip(grids, _curves(background, list(grids.values()), budget_each), strict=True))
    described = []
    for feature, share in zip(features, shares.tolist(), strict=True):
        parts = {name: curve for (owner, name), curve in curves.items() if owner == feature}
        whole = parts.pop("whole")
        importance = total_index(background, feature, budget_each)
        described.append(Effect(importance=importance, share=share, curve=whole, parts=parts))
    return described


def _grids_of(background: Background, feature: int, most_points: int) -> dict[str, Grid]:
    """The grid of the feature's `whole` curve and, for a date, those of its parts."""
    if grids := date_grids(background, feature, most_points):
        return grids
    return {"whole": refined_grid(background, feature, most_points)}


def _curves(background: Background, grids: list[Grid], budget: int) -> list[Curve]:
    """`budget` is for each. The band's width is found at some of the points, and interpolated."""

    def rows_for(grid: Grid, cost_a_row: int) -> int:
        if _sets_all(background, grid):
            return 1
        return min(max(budget // cost_a_row, LEAST_ROWS_A_POINT), len(background.x))

    band_points = [_band_points(background, grid) for grid in grids]
    band_slices = [
        grid.over(min(rows_for(grid, BAND_ROW_COST * len(points)), MOST_BAND_ROWS), points)
        for grid, points in zip(grids, band_points, strict=True)
    ]
    band_errors = standard_errors(background, band_slices)
    curve_slices = [grid.over(rows_for(grid, len(grid.at))) for grid in grids]
    curves = []
    for grid, predicted, points, errors in zip(
        grids, predictions(background, curve_slices), band_points, band_errors, strict=True
    ):
        at_every_point = np.interp(np.arange(len(grid.at)), points, errors)
        curves.append(_banded(background, grid, predicted, at_every_point))
    return curves


def _sets_all(background: Background, grid: Grid) -> bool:
    """Whether the grid sets every column, so that one row is as good as many."""
    return len(grid.columns) == int(background.columns.shape[1])


def _band_points(background: Background, grid: Grid) -> Ints:
    """The positions in the grid at which the band's width is computed."""
    points = len(grid.at)
    is_number = np.isin(grid.columns, background.predictor.surface.embedding.numbers).any()
    count = max(BAND_POINTS, points // POINTS_PER_BAND_POINT)
    # Levels cannot be interpolated, and a grid that needs only one row is cheap.
    if not is_number or _sets_all(background, grid) or count == points:
        return np.arange(points)
    # Closer together at the ends, where the error grows quickly.
    places = (1 - np.cos(np.linspace(0, np.pi, count))) / 2 * (points - 1)
    return np.unique(np.rint(places).astype(np.int64))


def _banded(
    background: Background, grid: Grid, predicted: Floats, fit_errors: Floats | float
) -> Curve:
    """The curve, with a band for both the fit's error and the sampling of rows."""
    means, sampling_errors = mean_curve(background, predicted, is_exact=_sets_all(background, grid))
    half_widths = band_multiple(background) * np.hypot(fit_errors, sampling_errors)
    target = background.predictor.target
    centres = np.where(np.isfinite(half_widths), means, np.nan)  # no band, no value
    return Curve(
        grid=grid.at,
        partial_dependence=np.clip(centres, target.low, target.high),
        lower=np.clip(means - half_widths, target.low, target.high),
        upper=np.clip(means + half_widths, target.low, target.high),
    )


def _sketches(background: Background, budget: int) -> list[Effect]:
    """Each feature at three typical values, over a few rows: enough to rank it. No share yet."""
    width = background.x.shape[1]
    rows = min(max(budget // (SKETCH_POINTS * width), 1), len(background.x))
    grids = [_sketch_grid(background, feature) for feature in range(width)]
    predicted = predictions(background, [grid.over(rows) for grid in grids])
    # Every band takes the error of a single prediction: a mean over rows can only be surer.
    (errors,) = standard_errors(background, [grids[0].over(1)])
    sketches = []
    for grid, values in zip(grids, predicted, strict=True):
        variance_along = float(np.nan_to_num(mean_of_finite(np.var(values, axis=0))))
        importance = over_variance(background, variance_along)
        curve = _banded(background, grid, values, errors.max())
        sketches.append(Effect(importance=importance, share=0.0, curve=curve, parts={}))
    return sketches


def _sketch_grid(background: Background, feature: int) -> Grid:
    values = background.x[:, feature]
    seen = values[~np.isnan(values)]
    points = np.unique(np.quantile(seen, SKETCH_QUANTILES)) if len(seen) else seen
    if feature in background.predictor.levels or len(points) < 2:
        points = even_points(background.predictor, feature, SKETCH_POINTS)
    return grid_at(background, feature, points)


def surface(predictor: Predictor, first: int, second: int) -> tuple[Floats, Floats, Floats]:
    """Both features' grids, and the partial dependence on the pair as (second, first)."""
    background = Background(predictor)
    across = _surface_grid(background, first)
    up = _surface_grid(background, second)
    columns = np.concatenate([across.columns, up.columns])
    values = np.hstack(
        [np.tile(across.values, (len(up.at), 1)), np.repeat(up.values, len(across.at), axis=0)]
    )
    is_exact = len(columns) == background.columns.shape[1]
    affordable = max(background.rows_in(SURFACE_SECONDS) // len(values), LEAST_ROWS_A_POINT)
    rows = 1 if is_exact else min(MOST_SURFACE_ROWS, affordable, len(background.x))
    (predicted,) = predictions(background, [Slice(columns, values, rows)])
    means = mean_curve(background, predicted, is_exact=is_exact).means
    return across.at, up.at, means.reshape(len(up.at), len(across.at))


def _surface_grid(background: Background, feature: int) -> Grid:
    # A date shows only its trend: so few points cannot follow its cycles.
    if grids := date_grids(background, feature, GRID_POINTS):
        return grids["trend"]
    return grid_at(background, feature, even_points(background.predictor, feature, GRID_POINTS))
