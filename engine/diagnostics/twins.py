"""Features that say the same thing, between which no explanation can choose."""

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints, sample_rows

# Among fewer rows, two features can agree by chance.
LEAST_COMPARED_ROWS = 20
# Every pair is compared on a few rows, which is cheap on a wide table. Rare flags can agree there
# by chance, so the suspects are confirmed on many.
SCREENED_ROWS = 300
CONFIRMING_ROWS = 20_000
# Only so many suspects are confirmed, which bounds the time on a table full of twins.
MOST_CONFIRMED = 50
# Lower would also warn of features that are merely well correlated. Found by trial.
TWIN_CORRELATION = 0.995
# The warning names only so many pairs, to stay readable.
NAMED_PAIRS = 5
# The floor of a column's length, so that a constant one does not divide by zero.
LEAST_LENGTH = 1e-300


def twin_notices(sample: Sample) -> list[Notice]:
    """One warning that names the pairs of twins, if there are any."""
    if sample.rows < LEAST_COMPARED_ROWS or len(sample.features) < 2:
        return []
    names = [feature.name for feature in sample.features]
    pairs = [f"{names[first]!r} and {names[second]!r}" for first, second in _twins(sample)]
    if not pairs:
        return []
    listed = "; ".join(pairs[:NAMED_PAIRS])
    if len(pairs) > NAMED_PAIRS:
        listed += ", and more,"
    message = (
        f"{listed} carry nearly the same information. Predictions do not suffer, but their "
        "separate effects, slopes and contributions mean little. To explain the model, keep one of "
        "each."
    )
    return [Notice("twin_features", message)]


def _twins(sample: Sample) -> list[Ints]:
    """The pairs of columns whose likeness passes TWIN_CORRELATION."""
    is_category = np.array([bool(feature.levels) for feature in sample.features])
    examined = sample.x[sample_rows(sample.rows, SCREENED_ROWS)]
    suspects = np.argwhere(np.triu(_likeness(examined, is_category) > TWIN_CORRELATION, 1))
    confirming_rows = sample_rows(sample.rows, CONFIRMING_ROWS)

    def is_confirmed(pair: Ints) -> bool:
        likeness = _likeness(sample.x[np.ix_(confirming_rows, pair)], is_category[pair])
        return bool(likeness[0, 1] > TWIN_CORRELATION)

    return [pair for pair in suspects[:MOST_CONFIRMED] if is_confirmed(pair)]


def _likeness(x: Floats, is_category: Bools) -> Floats:
    """For each pair of columns, the larger in size of Pearson's and Spearman's correlation.

    A gap counts as a middle value. Levels are numbered as they first appear, so that a category
    equals any relabelling of itself.
    """
    centred_values = np.zeros(x.shape)
    centred_ranks = np.zeros(x.shape)
    for position, column in enumerate(x.T):
        known = ~np.isnan(column)
        if not known.any():
            continue
        _, first_rows, codes, counts = np.unique(
            column[known], return_index=True, return_inverse=True, return_counts=True
        )
        if is_category[position]:
            values = first_rows[codes].astype(float)
            ranks = values
        else:
            values = column[known]
            ranks = (np.cumsum(counts) - counts / 2)[codes]  # ties share their middle rank
        centred_values[known, position] = values - values.mean()
        centred_ranks[known, position] = ranks - ranks.mean()
    likeness: Floats = np.maximum(
        _correlation_sizes(centred_values), _correlation_sizes(centred_ranks)
    )
    return likeness


def _correlation_sizes(centred: Floats) -> Floats:
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), LEAST_LENGTH)
    sizes: Floats = np.abs(unit.T @ unit)
    return sizes
