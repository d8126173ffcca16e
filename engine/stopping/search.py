"""The range of k that may be searched, and the best k within it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from engine.inputs.defaults import DEFAULT_MAX_ITERATIONS, default_max_df
from engine.inputs.settings import Settings
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.solvers.spectrum import Spectrum
from engine.stopping.criteria import Score, rss_and_df

Limit: TypeAlias = Literal["max_iterations", "max_df", "no_residuals", "divergence", "solver"]

NEGLIGIBLE_RSS = 1e-12  # relative to the target's sum of squares about its mean
POINTS_PER_DECADE = 16
ZOOM_POINTS = 17
MOST_DIPS = 8
EXHAUSTIVE_BLOCK = 256


@dataclass(frozen=True)
class Bounds:
    low: int
    high: int
    limit: Limit  # what set `high`


def geometric_grid(low: int, high: int, per_decade: int = POINTS_PER_DECADE) -> Ints:
    count = max(int(per_decade * np.log10(high / low)) + 2, ZOOM_POINTS)
    return np.unique(np.rint(np.geomspace(low, high, count)).astype(np.int64))


def _even_grid(low: int, high: int) -> Ints:
    return np.unique(np.rint(np.linspace(low, high, ZOOM_POINTS)).astype(np.int64))


def search_bounds(spectrum: Spectrum, settings: Settings) -> Bounds:
    low = settings.min_iterations or 1
    asked = settings.max_iterations or DEFAULT_MAX_ITERATIONS
    most = max(min(asked, spectrum.most_iterations), low)
    max_df = settings.max_df or default_max_df(settings.smoother, spectrum.sample.rows)

    def first_breach(ks: Ints) -> tuple[int, Limit] | None:
        rss, df = rss_and_df(spectrum, ks)
        breaches: dict[Limit, np.ndarray] = {
            "no_residuals": rss <= NEGLIGIBLE_RSS * spectrum.sample.total_ss,
            "max_df": df > max_df,
        }
        if spectrum.eigenvalues[-1] < 0:
            # df is concave in k, and falls once the diverging components outweigh the rest.
            breaches["divergence"] = df < spectrum.dfs(ks - 1)
        found = [(int(at.argmax()), limit) for limit, at in breaches.items() if at.any()]
        return min(found, key=lambda breach: breach[0], default=None)

    ks = geometric_grid(low, most, per_decade=2)
    while breach := first_breach(ks):
        at, limit = breach
        if at == 0 or ks[at] - ks[at - 1] == 1:
            return Bounds(low, int(ks[max(at - 1, 0)]), limit)
        ks = _even_grid(ks[at - 1], ks[at])
    return Bounds(low, int(ks[-1]), "max_iterations" if most == asked else "solver")


def best_k(score: Score, bounds: Bounds) -> int:
    """Scan a geometric grid, then close in on every dip: criteria can have several."""
    ks = geometric_grid(bounds.low, bounds.high)
    values = score(ks)
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    dips = dips[np.argsort(values[dips], kind="stable")[:MOST_DIPS]]
    best = _lowest(ks, values)
    brackets = [_around(ks, int(dip)) for dip in dips]
    while brackets:
        grids = [_even_grid(*bracket) for bracket in brackets]
        scored = np.split(score(np.concatenate(grids)), np.cumsum([len(g) for g in grids])[:-1])
        best = min(best, *map(_lowest, grids, scored))
        brackets = [
            _around(grid, int(found.argmin()))
            for grid, found in zip(grids, scored, strict=True)
            if grid[-1] - grid[0] >= len(grid)
        ]
    return best[1]


def best_k_of_all(score: Score, bounds: Bounds, progress: Progress = SILENT) -> int:
    def block(start: int) -> tuple[float, int]:
        ks = np.arange(start, min(start + EXHAUSTIVE_BLOCK, bounds.high + 1))
        return _lowest(ks, score(ks))

    starts = range(bounds.low, bounds.high + 1, EXHAUSTIVE_BLOCK)
    return min(ordered_map(block, starts, progress))[1]


def _lowest(ks: Ints, values: Floats) -> tuple[float, int]:
    return float(values.min()), int(ks[values.argmin()])


def _around(ks: Ints, at: int) -> tuple[int, int]:
    return int(ks[max(at - 1, 0)]), int(ks[min(at + 1, len(ks) - 1)])
