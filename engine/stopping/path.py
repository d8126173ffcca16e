"""Every criterion against k."""

import numpy as np

from engine.stopping.criteria import finite_or_none, shared_scores
from engine.stopping.search import best_k, geometric_grid
from engine.stopping.stopped_fit import StoppedFit
from engine.summary import Path


def trace_path(stopped: StoppedFit) -> Path:
    """The df and the criteria on a grid of k, which includes each criterion's best k."""
    spectrum = stopped.spectrum
    bounds = stopped.bounds
    scores = shared_scores(spectrum)
    scores |= {name: stopped.score(name) for name in stopped.problem.settings.criteria}
    best = {
        name: stopped.choices.get(name) or best_k(score, bounds) for name, score in scores.items()
    }
    grid = geometric_grid(bounds.low, bounds.high)
    ks = np.union1d(grid, [stopped.k, *best.values()])
    return Path(
        iterations=ks.tolist(),
        df=spectrum.dfs(ks).tolist(),
        criteria={name: list(map(finite_or_none, score(ks))) for name, score in scores.items()},
        best={str(name): k for name, k in best.items()},
        chosen=stopped.k,
    )
