"""Where an effect is evaluated: finely enough for the fit, and along each cycle of a date."""

from typing import NamedTuple

import numpy as np

from engine.columns.expansion import UNCHANGED_KINDS, Expansion, Kind
from engine.explanations.background import Background, mean_of_finite
from engine.explanations.dependence import Slice, predictions
from engine.inputs.calendar_days import WEEK_DAYS, YEAR_DAYS
from engine.numerics.arrays import Bools, Floats, Ints
from engine.prediction.predictor import Predictor

# A grid starts with enough points for a smooth curve, and is refined up to the second number.
# More points show finer detail, and leave each fewer rows to average over.
GRID_POINTS = 30
MOST_POINTS = 1500
# Whether to refine is judged on so few rows, which keeps the trial cheaper than the curve.
PROBED_ROWS = 4
# How far a chord may lie from the curve, as a share of its range. Lower refines more grids.
ROUGHNESS = 0.005
# A grid ends within one span of these quantiles, so that a wild value cannot take most of it.
BULK_QUANTILES = (0.02, 0.98)

# In days, the steps at which a date's whole curve follows the day, the week and the year.
HOURLY_STEP = 1 / 24
DAILY_STEP = 1.0
SEASONAL_STEP = YEAR_DAYS / 24
# A long span gets longer steps. Beyond this one, too few fall in a year to show its seasons.
LONGEST_STEP = YEAR_DAYS / 8


class _Cycle(NamedTuple):
    days: float
    points: int
    first_day: int = 0  # on which one starts, counted from 1970-01-01


CYCLES = {
    "day": _Cycle(days=1.0, points=48),  # each half hour
    "week": _Cycle(days=WEEK_DAYS, points=7, first_day=4),  # each day, from a Monday
    "year": _Cycle(days=YEAR_DAYS, points=73),  # each fifth day
}


class Grid(NamedTuple):
    """The g points of a curve, and what the surface's columns are set to at each."""

    at: Floats  # (g,) as the curve is labelled
    columns: Ints  # (c,) those that it sets. A date's others are averaged over
    values: Floats  # (g, c)

    def over(self, rows: int, points: Ints | slice = slice(None)) -> Slice:
        """These points, each to be predicted at the first `rows` of the background."""
        return Slice(self.columns, self.values[points], rows)


class _DateColumns(NamedTuple):
    """Which of the surface's columns carry each part of one date. Each mask is (e,)."""

    trend: Bools
    cycles: dict[str, Bools]  # by the names in CYCLES
    hours_of_week: Bools
    recurring_days: Bools  # such as 25 December, or the last Monday of May


def even_points(predictor: Predictor, feature: int, points: int) -> Floats:
    """A category's commonest levels, or even steps over a number's range short of wild values."""
    seen = predictor.background[:, feature]
    seen = seen[~np.isnan(seen)]
    if feature in predictor.levels:
        counts = np.bincount(seen.astype(int), minlength=predictor.levels[feature])
        return np.sort(np.argsort(-counts, kind="stable")[:points]).astype(float)
    low = predictor.low[feature]
    high = predictor.high[feature]
    bottom, top = np.quantile(seen, BULK_QUANTILES) if len(seen) else (low, high)
    if top > bottom:
        low = max(low, 2 * bottom - top)
        high = min(high, 2 * top - bottom)
    return np.linspace(low, high, points)


def grid_at(background: Background, feature: int, at: Floats, columns: Ints | None = None) -> Grid:
    """The grid on which a feature takes the values `at`. By default it sets all its columns."""
    expansion = background.predictor.expansion
    if columns is None:
        if expansion is None:
            columns = np.array([feature])
        else:
            columns = np.flatnonzero(expansion.sources == feature)
    if expansion is None or np.isin(expansion.kinds[columns], UNCHANGED_KINDS).all():
        return Grid(at, columns, np.tile(at[:, None], len(columns)))
    # Any row will do for the expansion, since only this feature's columns are kept.
    rows = np.tile(background.x[0], (len(at), 1))
    rows[:, feature] = at
    return Grid(at, columns, expansion(rows)[:, columns])


def refined_grid(
    background: Background, feature: int, most_points: int, columns: Ints | None = None
) -> Grid:
    """An even grid, whose steps are halved for as long as that changes the curve."""
    predictor = background.predictor

    def grid_of(points: int) -> Grid:
        return grid_at(background, feature, even_points(predictor, feature, points), columns)

    points = GRID_POINTS
    while feature not in predictor.levels:
        finer = 2 * points - 1
        if finer > most_points or not _midpoints_matter(background, grid_of(finer)):
            break
        points = finer
    return grid_of(points)


def _midpoints_matter(background: Background, grid: Grid) -> bool:
    """Whether any second point of the grid lies off the chord between its neighbours."""
    (predicted,) = predictions(background, [grid.over(min(PROBED_ROWS, len(background.x)))])
    heights = mean_of_finite(predicted)
    chords = (heights[:-1:2] + heights[2::2]) / 2
    off_chord = np.abs(heights[1::2] - chords)
    curve_range = np.ptp(np.nan_to_num(heights, nan=heights[0]))
    # A curve that is nearly flat is judged against the whole fit's spread.
    scale = max(curve_range, np.nanstd(background.fitted))
    return bool((off_chord > ROUGHNESS * scale).any())


def date_grids(background: Background, feature: int, most_points: int) -> dict[str, Grid]:
    """The grids of a date's `whole` curve, `trend` and cycles. Empty for any other feature."""
    expansion = background.predictor.expansion
    if expansion is None:
        return {}
    date = _date_columns(expansion, feature)
    if date is None:
        return {}
    grids = {"trend": refined_grid(background, feature, most_points, np.flatnonzero(date.trend))}
    for name, cycle in CYCLES.items():
        if date.cycles[name].any():
            phases = np.arange(cycle.points) * cycle.days / cycle.points
            days = phases + cycle.first_day - expansion.origins[feature]
            grid = grid_at(background, feature, days, np.flatnonzero(date.cycles[name]))
            grids[name] = grid._replace(at=phases)
    whole = _whole_grid(background, feature, date, grids["trend"], most_points)
    return {"whole": whole} | grids


def _date_columns(expansion: Expansion, feature: int) -> _DateColumns | None:
    """None unless the feature has a trend, and cycles that are all those of the calendar."""
    is_own = expansion.sources == feature

    def of_kinds(*kinds: Kind) -> Bools:
        columns: Bools = is_own & np.isin(expansion.kinds, kinds)
        return columns

    if of_kinds(Kind.PHASE).any():
        return None
    timed = of_kinds(Kind.SINE, Kind.COSINE, Kind.CALENDAR_PHASE)
    cycles = {
        "day": timed & (expansion.periods <= 1),
        "week": of_kinds(Kind.WEEKDAY),
        "year": timed & (expansion.periods > WEEK_DAYS),
    }
    if not of_kinds(Kind.TREND).any() or not any(columns.any() for columns in cycles.values()):
        return None
    return _DateColumns(
        trend=of_kinds(Kind.TREND, Kind.GAP),
        cycles=cycles,
        hours_of_week=timed & (expansion.periods == WEEK_DAYS),
        recurring_days=of_kinds(Kind.CALENDAR_DAY, Kind.NTH_WEEKDAY, Kind.NTH_LAST_WEEKDAY),
    )


def _whole_grid(
    background: Background, feature: int, date: _DateColumns, trend: Grid, most_points: int
) -> Grid:
    """The trend, with the cycles that so many points can follow.

    A cycle that is too quick for the points would show as a false, slower one, so it is left out.
    """
    first = trend.at[0]
    last = trend.at[-1]
    by_hour = date.cycles["day"] | date.hours_of_week
    by_day = date.cycles["week"] | date.recurring_days
    by_season = date.cycles["year"]
    seasonal_step = max(SEASONAL_STEP, (last - first) / (most_points - 2))
    # Finest first: a step, the columns that call for it, and all those that it can follow.
    choices = [
        (HOURLY_STEP, by_hour, by_hour | by_day | by_season),
        (DAILY_STEP, by_day, by_day | by_season),
        (seasonal_step, by_season, by_season),
    ]
    for step, calling, followed in choices:
        if calling.any() and (last - first) / step < most_points and step <= LONGEST_STEP:
            days = np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step
            return grid_at(background, feature, days, np.flatnonzero(date.trend | followed))
    return trend
