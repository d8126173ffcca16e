"""Simulated tables for drift, and profiles of them that need no fit."""

import numpy as np

from app.drift.bins import level_bins, number_bins
from app.drift.profile import Batch, Profile
from engine.service_api import NEW_LEVEL

MANY_LEVELS = 400
_ZIPF = 1 / np.arange(1, MANY_LEVELS + 1)
NUMBERS = {
    "normal": lambda random, rows: random.normal(size=rows),
    "skewed": lambda random, rows: random.lognormal(size=rows),
    "uniform": lambda random, rows: random.random(rows),
    "counts": lambda random, rows: random.poisson(1.5, rows).astype(float),
    "mostly zero": lambda random, rows: random.exponential(size=rows) * (random.random(rows) < 0.1),
    "with gaps": lambda random, rows: np.where(
        random.random(rows) < 0.1, np.nan, random.normal(size=rows)
    ),
}
CATEGORIES = {
    "few levels": lambda random, rows: random.choice(4, rows, p=[0.6, 0.3, 0.09, 0.01]),
    "many levels": lambda random, rows: random.integers(50, size=rows),
    "long tail": lambda random, rows: random.choice(MANY_LEVELS, rows, p=_ZIPF / _ZIPF.sum()),
}
KINDS = NUMBERS | CATEGORIES
# New rows are drawn as counts, from the shares of a pool of this size, so a million cost nothing.
POOL_ROWS = 200_000


class Simulation:
    """Profiles of fresh training rows, and counts of fresh new rows, for columns of given kinds."""

    def __init__(self, seed=0):
        self.random = np.random.default_rng(seed)
        self._pools = {kind: np.sort(draw(self.random, POOL_ROWS)) for kind, draw in KINDS.items()}

    def report(self, kinds, *, training_rows, new_rows, shift=0.0):
        """`shift` moves the first feature by so many standard deviations."""
        columns = [
            self._column(kind, training_rows, new_rows, shift if at == 0 else 0.0)
            for at, kind in enumerate([*kinds, "normal"])  # the last stands for the prediction
        ]
        bins, counts = zip(*columns, strict=True)
        return profile_of(*bins[:-1], prediction=bins[-1]).compare(np.concatenate(counts))

    def _column(self, kind, training_rows, new_rows, shift):
        """Both samples come from the pool, so its shares are the true ones."""
        pool = self._pools[kind]
        training = self.random.choice(pool, training_rows)
        if kind in NUMBERS:
            bins = number_bins(kind, training)
            moved = shift * np.nanstd(pool) if shift else 0.0
            ends = np.searchsorted(pool, [*(np.array(bins.edges) - moved), np.inf], side="right")
            in_pool = np.diff([0, *ends, len(pool)])
        else:
            levels, codes = np.unique(training, return_inverse=True)
            bins = level_bins(kind, codes.astype(float), list(map(str, levels)))
            rows = np.searchsorted(pool, levels, side="right") - np.searchsorted(pool, levels)
            places = bins.places(np.array([*range(len(levels)), NEW_LEVEL], float))
            in_pool = np.bincount(places, [*rows, len(pool) - rows.sum()], len(bins.labels))
        return bins, self.random.multinomial(new_rows, in_pool / len(pool))


def profile_of(*features, prediction=None):
    return Profile(
        features=features,
        prediction=prediction or number_bins("y", np.zeros(1)),
        prediction_stands_alone=True,
        error=None,
    )


def batch_of(x, predictions=None):
    predictions = np.zeros(len(x)) if predictions is None else predictions
    return Batch(x=x, gaps=None, predictions=predictions, exposures=None, flagged=0)


def mixed_kinds(features):
    """Three features are a number, a number with gaps and a category. More have every kind."""
    order = ["normal", "with gaps", "long tail"]
    order += [kind for kind in KINDS if kind not in order]
    return [order[at % len(order)] for at in range(features)]


def drifted(report):
    """The names in a report, as the API gives it."""
    return [each["name"] for each in report["features"] if each["drifted"]]
