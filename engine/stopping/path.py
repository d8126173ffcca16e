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
    curve = stopped.deviance
    ks = np.union1d(grid, [stopped.k, *best.values(), *(() if curve is None else curve.ks)])
    criteria = {str(name): list(map(finite_or_none, score(ks))) for name, score in scores.items()}
    best_ks = {str(name): k for name, k in best.items()}
    if curve is not None:
        tried = dict(zip(curve.ks.tolist(), map(finite_or_none, curve.deviances), strict=True))
        criteria["deviance"] = [tried.get(k) for k in ks.tolist()]
        best_ks["deviance"] = curve.best_k
    return Path(
        iterations=ks.tolist(),
        df=spectrum.dfs(ks).tolist(),
        criteria=criteria,
        best=best_ks,
        chosen=stopped.k,
    )
