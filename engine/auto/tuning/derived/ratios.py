"""Finds pairs of positive numbers that grow together, such as rooms and households.

What such a pair says apart from size is in its ratio. Along either number alone that is a small
difference, which a distance would overlook.
"""

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.pilots.derived import Ratios

# A number counts as positive if this share of it is, since a few zeros are often gaps.
LEAST_POSITIVE_SHARE = 0.99
# With fewer distinct values it is more of a grade than an amount.
LEAST_VALUES = 13
# The logarithms' mean and spread leave out this share at each end, which may be wild.
OUTER_SHARE = 0.002
# The logarithms must correlate this much, or the two numbers already span their plane well.
LEAST_CORRELATION = 0.7
# Beyond this they are one number in two units, and the ratio is rounding error.
MOST_CORRELATION = 0.9999
# Each is one more coordinate, which costs time in every value of the covariance.
MOST_RATIOS = 8


def find_ratios(held: Floats, *, among: Ints) -> Ratios:
    """The most strongly correlated pairs among these columns of the (n, a) numbers."""
    amounts = np.array([number for number in among if _is_amount(held[:, number])], dtype=np.int64)
    if len(amounts) <= 1:
        return Ratios()
    values = held[:, amounts]
    floors = np.where(values > 0, values, np.inf).min(axis=0)
    logs = np.log(np.maximum(values, floors))
    logs = np.clip(logs, *np.quantile(logs, [OUTER_SHARE, 1 - OUTER_SHARE], axis=0))
    means = logs.mean(axis=0)
    spreads = np.where(np.ptp(logs, axis=0) > 0, logs.std(axis=0), np.inf)
    standardised = (logs - means) / spreads
    correlations = np.triu(standardised.T @ standardised / len(logs), k=1)

    strengths = np.abs(correlations)
    is_candidate = (strengths > LEAST_CORRELATION) & (strengths < MOST_CORRELATION)
    strongest = np.argsort(-strengths[is_candidate], kind="stable")[:MOST_RATIOS]
    pairs = np.argwhere(is_candidate)[strongest]
    correlation = correlations[is_candidate][strongest]

    # Two standardised logarithms that correlate by r differ with variance 2 (1 - r). Where r is
    # negative, their sum does the same, and the ratio is a product.
    signs = np.column_stack([np.ones(len(pairs)), -np.sign(correlation)])
    powers = signs / spreads[pairs] / np.sqrt(2 * (1 - np.abs(correlation)))[:, None]
    return Ratios(
        numbers=amounts[pairs],
        floors=floors[pairs],
        powers=powers,
        offsets=(powers * means[pairs]).sum(axis=1),
    )


def _is_amount(values: Floats) -> bool:
    is_positive = np.mean(values > 0) >= LEAST_POSITIVE_SHARE
    return bool(is_positive and len(np.unique(values)) >= LEAST_VALUES)
