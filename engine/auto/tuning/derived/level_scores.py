"""Places each level of a category on a line, by its effect.

As codes, any two levels are equally far apart. With scores, a grade can also borrow from the
grades next to it, and a country from countries like it.
"""

import numpy as np

from engine.auto.tuning.derived.additive_fit import AdditiveFit
from engine.pilots.derived import LevelScores

# Two levels are already on a line.
LEAST_LEVELS = 3
# With fewer rows to a level, a row's own noise is much of its score, and tuning would trust it.
LEAST_ROWS_PER_LEVEL = 20
# The effects' standard deviation, over the target's, below which their order is of no use.
LEAST_EFFECT = 0.05
# Their variance must also be this many times what noise alone would give them.
LEAST_EXCESS_OVER_CHANCE = 4
# Each is one more coordinate, which costs time in every value of the covariance.
MOST_SCORED = 4


def find_level_scores(fit: AdditiveFit) -> LevelScores:
    """For the categories with the largest effects, those effects with mean 0 and variance 1."""
    rows = len(fit.residuals)
    sizes = {}
    for category, (codes, effects) in enumerate(zip(fit.codes.T, fit.effects, strict=True)):
        levels = np.count_nonzero(np.bincount(codes))
        by_chance = fit.residuals.var() * levels / rows
        least = max(LEAST_EFFECT, np.sqrt(LEAST_EXCESS_OVER_CHANCE * by_chance))
        size = effects[codes].std()
        if LEAST_LEVELS <= levels <= rows / LEAST_ROWS_PER_LEVEL and size > least:
            sizes[category] = size
    chosen = sorted(sizes, key=sizes.__getitem__, reverse=True)[:MOST_SCORED]

    most_codes = max((len(fit.effects[category]) for category in chosen), default=0)
    scores = np.zeros((len(chosen), most_codes + 1))
    for own, category in zip(scores, chosen, strict=True):
        codes = fit.codes[:, category]
        of_rows = fit.effects[category][codes]
        own[codes] = (of_rows - of_rows.mean()) / sizes[category]
    return LevelScores(categories=np.array(chosen, dtype=np.int64), scores=scores)
