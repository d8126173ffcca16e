"""An order of the features that follows from their values, whatever their order in the table.

Tuning makes a random draw for each column in turn. With the columns in this order, it makes the
same draws for any order of the table's columns.
"""

from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats, sample_rows

# So many rows nearly always tell two features apart. More would only cost time.
COMPARED_ROWS = 5000
# A spread is rounded to so many decimals, so that a change of units cannot reorder two equal ones.
DECIMALS = 6


class _Signature(NamedTuple):
    """What a feature is sorted by. Its units and the names of its levels change none of this."""

    is_category: bool
    counts: bytes  # of its distinct values, from the rarest up
    spread: float  # its standard deviation over its range
    ranks: bytes  # of each row's value. They order features that are spread alike, as in a grid
    name: str


def feature_order(sample: Sample) -> list[int]:
    """The places of the sample's features, sorted by their values."""
    x = sample.x[sample_rows(sample.rows, COMPARED_ROWS)]
    signatures = list(map(_signature, sample.features, x.T))
    return sorted(range(len(signatures)), key=signatures.__getitem__)


def _signature(feature: Feature, values: Floats) -> _Signature:
    _, first_rows, ranks, counts = np.unique(
        values, return_index=True, return_inverse=True, return_counts=True
    )
    seen = values[~np.isnan(values)]
    spread = 0.0
    if feature.levels:
        ranks = first_rows[ranks]  # levels have no order but that in which they appear
    elif len(seen) and np.ptp(seen) > 0:
        spread = round(float(np.std((seen - seen.min()) / np.ptp(seen))), DECIMALS)
    return _Signature(
        is_category=bool(feature.levels),
        counts=np.sort(counts).astype("<i4").tobytes(),
        spread=spread,
        ranks=ranks.astype("<i4").tobytes(),
        name=feature.name,
    )
