"""Adds ratios, jumps and scores of levels to the embedding that tuning starts from."""

import numpy as np

from engine.auto.tuning.derived.additive_fit import AdditiveFit
from engine.auto.tuning.derived.jumps import find_jumps
from engine.auto.tuning.derived.level_scores import find_level_scores
from engine.auto.tuning.derived.ratios import find_ratios
from engine.inputs.sample import Sample
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.derived import Derived, LevelScores

# With fewer rows, more coordinates would only give tuning more ways to follow the noise.
LEAST_ROWS = 200
# The search reads at most so many rows. More would place a jump little better.
MOST_ROWS = 20_000
# The additive fit costs rows times terms squared, and a wide table gets fewer rows to keep to this.
MOST_OPERATIONS = 1e9


def with_derived_coordinates(base: CompositeEmbedding, sample: Sample) -> CompositeEmbedding:
    """`sample` has the target on the scale that is likeliest to be smoothed."""
    count = min(sample.rows, MOST_ROWS, int(MOST_OPERATIONS / len(base.active) ** 2))
    # In a series, whatever moves with time would seem to jump wherever the level does.
    if count < LEAST_ROWS or sample.times is not None or not np.ptp(sample.y):
        return base
    # Shuffled, so that the order of the file cannot look like a jump among equal values.
    rows = sample.take(np.random.default_rng(0).permutation(sample.rows)[:count])
    held = base.warp.held(rows.x[:, base.numbers])
    plain = np.setdiff1d(np.arange(len(base.numbers)), base.trends)

    fit = AdditiveFit.of(base.terms(rows.x), rows.y, rows.weights)
    # A level's score would carry the effects of its groups, which new groups do not share.
    scores = find_level_scores(fit) if sample.groups is None else LevelScores()
    derived = Derived(
        ratios=find_ratios(held, among=plain),
        jumps=find_jumps(held, fit, among=plain),
        scores=scores,
    )
    return base.with_derived(derived)
