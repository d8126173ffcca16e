"""Features that say the same thing, between which no explanation can choose."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, sample_rows

LEAST_ROWS, EXAMINED_ROWS, CONFIRMING_ROWS = 20, 300, 20_000
TWIN_CORRELATION = 0.995
NAMED_PAIRS, MOST_CONFIRMED = 5, 50


def twin_notices(sample: Sample) -> list[Notice]:
    if sample.rows < LEAST_ROWS or len(sample.features) < 2:
        return []
    is_category = np.array([bool(feature.levels) for feature in sample.features])
    some = sample.x[sample_rows(sample.rows, EXAMINED_ROWS)]
    suspects = np.argwhere(np.triu(_likeness(some, is_category) > TWIN_CORRELATION, 1))
    # Rare flags can agree on a few rows by chance.
    more = sample_rows(sample.rows, CONFIRMING_ROWS)
    pairs = [
        " and ".join(repr(sample.features[at].name) for at in pair)
        for pair in suspects[:MOST_CONFIRMED]
        if _likeness(sample.x[np.ix_(more, pair)], is_category[pair])[0, 1] > TWIN_CORRELATION
    ]
    if not pairs:
        return []
    named = "; ".join(pairs[:NAMED_PAIRS]) + ", and more," * (len(pairs) > NAMED_PAIRS)
    message = (
        f"{named} carry nearly the same information. Predictions do not suffer, but their separate "
        "effects, slopes and contributions mean little. To explain the model, keep one of each."
    )
    return [Notice("twin_features", message)]


def _likeness(x: Floats, is_category: Bools) -> Floats:
    """The larger of Pearson's and Spearman's correlation, in size. A gap counts as a middle value.

    Levels are numbered as they first appear, so that a category's relabelling equals it.
    """
    values, ranks = np.zeros(x.shape), np.zeros(x.shape)
    for at, column in enumerate(x.T):
        if (known := ~np.isnan(column)).any():
            _, first, places, counts = np.unique(
                column[known], return_index=True, return_inverse=True, return_counts=True
            )
            own = first[places] if is_category[at] else column[known]
            ranked = own if is_category[at] else (np.cumsum(counts) - counts / 2)[places]
            values[known, at], ranks[known, at] = own - own.mean(), ranked - ranked.mean()
    units = [each / np.maximum(np.linalg.norm(each, axis=0), 1e-300) for each in (values, ranks)]
    likeness: Floats = np.maximum(*(np.abs(unit.T @ unit) for unit in units))
    return likeness
