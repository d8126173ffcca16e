"""The gradient through a scaled distance, which the long-range and short-range parts share."""

import numpy as np

from engine.auto.parts.part import Sensitivity
from engine.numerics.arrays import Floats
from engine.numerics.pair_sums import sums_over_equal_codes


def through_distance(
    plane: Floats, sensitivity: Sensitivity, *, weights: Floats, codes: Floats
) -> Floats:
    """(D,): the gradient by the log inverse scales of a radial part.

    The part depends on r^2 = sum_j weights_j d_j. For a number, d_j is the squared difference of
    two rows. For a category, it is 1 where their codes differ. `plane` is dC / d(r^2), and is
    overwritten. The gradient by the coordinates is added to `sensitivity.by_coordinates`.
    """
    centred = sensitivity.centred
    _, numbers = centred.shape
    number_weights = weights[:numbers]
    code_weights = weights[numbers:]

    # With B = A * dC / d(r^2), the cost changes by sum(B * d(r^2)) / 2.
    plane *= sensitivity.matrix
    row_sums = plane @ np.ones(len(plane))

    # Moving row i along number j changes r^2 to every row k, in both triangles of B. That gives
    # 2 weights_j sum_k B_ik (u_ij - u_kj), where u are the coordinates.
    by_coordinates = 2 * number_weights * (row_sums[:, None] * centred - plane @ centred)
    sensitivity.by_coordinates[:] += by_coordinates

    # Raising a number's log inverse scale is the same as stretching that coordinate of every row.
    by_numbers = np.einsum("na,na->a", by_coordinates, centred)
    # A category's scale acts only on the pairs of rows whose codes differ.
    by_categories = code_weights * (row_sums.sum() - sums_over_equal_codes(plane, codes))
    return np.concatenate([by_numbers, by_categories])
