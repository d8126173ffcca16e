"""Which pairs of features act together, so that neither's own curve tells the story.

Take two training rows, and give the first the second's value of one feature, of another, and of
both. If the two effects just add up, the second difference of those four predictions is 0. A
quarter of its mean square is the variance of all that involves both (Liu and Owen, 2006).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from engine.explanations.background import Background, mean_of_finite
from engine.explanations.effects import LEAST_BUDGET, SECONDS, Effect
from engine.explanations.importance import MOST_SHUFFLES, over_variance
from engine.numerics.arrays import Floats
from engine.prediction.predictor import Predictor

# Pairs are sought among so many of the most important features. The work grows as its square.
MOST_FEATURES = 10
# So many pairs of rows are used even if that overruns the budget, or the order would be chance.
LEAST_TRIALS = 100
# At most so many pairs are reported, and none with less than this share of the fit's variance.
MOST_REPORTED = 10
LEAST_SHARE = 0.001


@dataclass(frozen=True)
class Interaction:
    features: tuple[int, int]  # the more important comes first
    share: float  # of the fit's variance


def interactions(predictor: Predictor, effects: list[Effect]) -> list[Interaction]:
    """The strongest first. `effects` are the predictor's own."""
    background = Background(predictor)
    # The importance counts interactions too, so a feature with a flat curve can still rank high.
    ranked = np.argsort([-effect.importance for effect in effects], kind="stable")
    features = ranked[:MOST_FEATURES].tolist()
    pairs = list(combinations(features, 2))
    if not pairs:
        return []

    x = background.x
    affordable = max(background.rows_in(SECONDS), LEAST_BUDGET) // (1 + len(features) + len(pairs))
    trials = min(max(affordable, LEAST_TRIALS), MOST_SHUFFLES * len(x))
    firsts = np.arange(trials) % len(x)
    seconds = (firsts + np.random.default_rng(0).integers(1, max(len(x), 2), trials)) % len(x)

    def with_second_rows(columns: list[int]) -> Floats:
        rows = x[firsts]
        rows[:, columns] = x[seconds][:, columns]
        return background.means(rows)

    unchanged = background.fitted[firsts]
    alone = {feature: with_second_rows([feature]) for feature in features}
    found = []
    for first, second in pairs:
        differences = with_second_rows([first, second]) - alone[first] - alone[second] + unchanged
        share = over_variance(background, float(mean_of_finite(differences**2)) / 4)
        if share >= LEAST_SHARE:
            # With correlated features, mixed rows can vary more than the real ones do.
            found.append(Interaction((first, second), min(share, 1.0)))
    return sorted(found, key=lambda each: -each.share)[:MOST_REPORTED]
