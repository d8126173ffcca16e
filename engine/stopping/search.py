"""The range of k that may be searched, and the best k within it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from engine.inputs.defaults import DEFAULT_MAX_ITERATIONS, default_max_df
from engine.inputs.settings import Settings
from engine.numerics.arrays import Bools, Floats, Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.solvers.spectrum import Spectrum
from engine.stopping.criteria import Score, rss_and_df

Limit: TypeAlias = Literal["max_iterations", "max_df", "no_residuals", "divergence", "solver"]

# The search stops where the residual sum of squares is this share of the target's about its mean.
# Beyond that, the criteria would follow rounding error.
NEGLIGIBLE_RSS = 1e-12
# The first scan's points, for each factor of ten in k. More find narrower dips, and take longer.
POINTS_PER_DECADE = 16
# The same when looking for a limit on k. Few will do, since a limit that is passed stays passed.
LIMIT_POINTS_PER_DECADE = 2
# The points of each closer look. More take fewer rounds, but score more values of k in each.
ZOOM_POINTS = 17
# Only the lowest dips get a closer look, which bounds the work on a curve that has many.
MOST_DIPS = 8
# The values of k that an exhaustive search scores at once: fewer calls against more memory.
EXHAUSTIVE_BLOCK = 256


@dataclass(frozen=True)
class Bounds:
    """The values of k that may be chosen, both ends included."""

    low: int
    high: int
    limit: Limit  # what set `high`


class _Breach(NamedTuple):
    """The first point of a grid of k that passes a limit."""

    position: int
    limit: Limit


class _Candidate(NamedTuple):
    """A scored k. Candidates compare by value, and a tie goes to the smaller k."""

    value: float
    k: int


def geometric_grid(low: int, high: int, per_decade: int = POINTS_PER_DECADE) -> Ints:
    """Distinct integers from `low` to `high`, evenly spaced in their logarithm."""
    count = max(int(per_decade * np.log10(high / low)) + 2, ZOOM_POINTS)
    return np.unique(np.rint(np.geomspace(low, high, count)).astype(np.int64))


def _even_grid(low: int, high: int) -> Ints:
    return np.unique(np.rint(np.linspace(low, high, ZOOM_POINTS)).astype(np.int64))


def search_bounds(spectrum: Spectrum, settings: Settings) -> Bounds:
    """From `min_iterations` to the last k that passes no limit. The first k is always allowed."""
    low = settings.min_iterations or 1
    asked_high = settings.max_iterations or DEFAULT_MAX_ITERATIONS
    high = max(min(asked_high, spectrum.most_iterations), low)
    max_df = settings.max_df or default_max_df(settings.smoother, spectrum.sample.rows)

    ks = geometric_grid(low, high, per_decade=LIMIT_POINTS_PER_DECADE)
    while breach := _first_breach(spectrum, ks, max_df):
        last_allowed = ks[max(breach.position - 1, 0)]
        first_refused = ks[breach.position]
        if first_refused - last_allowed <= 1:
            return Bounds(low, int(last_allowed), breach.limit)
        ks = _even_grid(last_allowed, first_refused)
    return Bounds(low, int(ks[-1]), "max_iterations" if high == asked_high else "solver")


def _first_breach(spectrum: Spectrum, ks: Ints, max_df: float) -> _Breach | None:
    rss, df = rss_and_df(spectrum, ks)
    is_past: dict[Limit, Bools] = {
        "no_residuals": rss <= NEGLIGIBLE_RSS * spectrum.sample.total_ss,
        "max_df": df > max_df,
    }
    if spectrum.eigenvalues[-1] < 0:
        # df is concave in k, and falls once the diverging components outweigh the rest.
        is_past["divergence"] = df < spectrum.dfs(ks - 1)
    breaches = [_Breach(int(past.argmax()), limit) for limit, past in is_past.items() if past.any()]
    return min(breaches, key=lambda breach: breach.position, default=None)


def best_k(score: Score, bounds: Bounds) -> int:
    """Scan a geometric grid, then close in on every dip: criteria can have several."""
    ks = geometric_grid(bounds.low, bounds.high)
    values = score(ks)
    best = _lowest(ks, values)
    brackets = [_neighbours(ks, int(dip)) for dip in _lowest_dips(values)]
    while brackets:
        grids = [_even_grid(low, high) for low, high in brackets]
        # One call scores all the grids, in one matrix product.
        ends = np.cumsum([len(grid) for grid in grids])
        values_by_grid = np.split(score(np.concatenate(grids)), ends[:-1])
        brackets = []
        for grid, grid_values in zip(grids, values_by_grid, strict=True):
            best = min(best, _lowest(grid, grid_values))
            skips_integers = grid[-1] - grid[0] >= len(grid)
            if skips_integers:
                brackets.append(_neighbours(grid, int(grid_values.argmin())))
    return best.k


def best_k_of_all(score: Score, bounds: Bounds, progress: Progress = SILENT) -> int:
    """The exhaustive search: score every integer within the bounds."""

    def best_in_block(start: int) -> _Candidate:
        ks = np.arange(start, min(start + EXHAUSTIVE_BLOCK, bounds.high + 1))
        return _lowest(ks, score(ks))

    starts = range(bounds.low, bounds.high + 1, EXHAUSTIVE_BLOCK)
    return min(ordered_map(best_in_block, starts, progress)).k


def _lowest_dips(values: Floats) -> Ints:
    """The positions of the local minima, lowest first. Either end can be one."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return dips[np.argsort(values[dips], kind="stable")[:MOST_DIPS]]


def _lowest(ks: Ints, values: Floats) -> _Candidate:
    return _Candidate(float(values.min()), int(ks[values.argmin()]))


def _neighbours(ks: Ints, position: int) -> tuple[int, int]:
    """The grid's values on either side of a position. At an end, the end stands in."""
    return int(ks[max(position - 1, 0)]), int(ks[min(position + 1, len(ks) - 1)])
