"""What tuning minimises on one block of rows, and its gradient."""

from typing import NamedTuple

import numpy as np

from engine.auto.search_space import MIX_SPREAD, STEP_SPREAD, Parameters, SearchSpace
from engine.numerics import lapack
from engine.numerics.arrays import Bools, Floats, Ints
from engine.numerics.kernel_loops import sums_over_equal_codes
from engine.pilots.composite import Terms

# The least noise, as a share of the prior variance: below it a Cholesky factor can fail.
LEAST_NOISE = 1e-10


class Block(NamedTuple):
    terms: Terms
    weights: Floats
    gaps: Bools
    groups: Ints | None  # rows of one group share an effect that a new group will not have


class Covariances(NamedTuple):
    points: Floats
    parts: Floats  # as `kernel_loops.composite_parts` gives them
    precision: Floats  # C^-1
    log_determinant: float


def covariances(space: SearchSpace, at: Parameters, block: Block) -> Covariances:
    """For C = K + noise / w + the gaps' noise + group variance within groups."""
    covariance, points = space.covariance(at), space.embedding(at).points(block.terms)
    parts = covariance.radial_parts(points, covariance.packed(points))
    matrix, additive = parts[0], points[:, covariance.coordinates :]
    lapack.add_product(matrix, additive, additive)
    noise, shared = np.exp(2 * at.deviations[3:])
    if block.groups is not None:
        matrix += shared * (block.groups[:, None] == block.groups)
    diagonal = np.einsum("ii->i", matrix)
    diagonal += noise / block.weights + block.gaps @ np.exp(2 * at.gaps) + LEAST_NOISE * diagonal
    log_determinant = 2 * float(np.log(np.diag(lapack.cholesky(matrix))).sum())
    return Covariances(points, parts, lapack.inverse_from_cholesky(matrix), log_determinant)


def _likelihood(found: Covariances, y: Floats) -> tuple[float, Floats]:
    """(log |C| + y'Py) / 2 with P = C^-1, and its sensitivity P - Py y'P. P is overwritten."""
    alpha = found.precision @ y
    lapack.add_product(found.precision, -alpha[:, None], alpha[:, None])
    return (found.log_determinant + float(alpha @ y)) / 2, found.precision


def _leave_one_out(precision: Floats, y: Floats, weights: Floats) -> tuple[float, Floats]:
    """n log(sum w e^2) / 2 for the left-out errors e = Py / diag(P), and its sensitivity."""
    alpha, diagonal = precision @ y, np.diag(precision)
    errors = alpha / diagonal
    loss = float(weights @ errors**2) + 1e-300
    factors = weights * errors / diagonal * (len(y) / loss)
    scaled, pulled = precision * np.sqrt(2 * factors * errors), precision @ factors
    sensitivity = scaled @ scaled.T
    lapack.add_product(
        sensitivity, -np.column_stack([pulled, alpha]), np.column_stack([alpha, pulled])
    )
    return len(y) * float(np.log(loss)) / 2, sensitivity


def objective(
    space: SearchSpace, vector: Floats, block: Block, y: Floats, *, predictive: bool
) -> tuple[float, Floats]:
    """The cost, and its gradient.

    It is minus the log likelihood or, if `predictive`, the mean of that and the leave-one-out
    loss: the likelihood alone will chase a quiet minority of rows at the cost of the squared error.

    A cost's sensitivity is the A for which its derivative by any parameter is sum(A * dC) / 2.
    Most parameters are logarithms of a deviation, whose dC is twice their term of C.
    """
    at, gradient = space.split(vector), np.zeros(len(vector))
    by, covariance, found = (
        space.split(gradient),
        space.covariance(at),
        covariances(space, at, block),
    )
    points, parts = found.points, found.parts
    left_out = _leave_one_out(found.precision, y, block.weights) if predictive else None
    cost, sensitivity = _likelihood(found, y)
    if left_out is not None:
        cost, sensitivity = (cost + left_out[0]) / 2, (sensitivity + left_out[1]) / 2

    by.deviations[:3] = parts[3:].reshape(3, -1) @ sensitivity.ravel()
    by.deviations[3] = np.exp(2 * at.deviations[3]) * (np.diag(sensitivity) @ (1 / block.weights))
    by.gaps[:] = np.exp(2 * at.gaps) * (np.diag(sensitivity) @ block.gaps)
    if block.groups is not None:
        shared = sums_over_equal_codes(sensitivity, block.groups[:, None].astype(float))[0]
        by.deviations[4] = np.exp(2 * at.deviations[4]) * shared

    count, codes = covariance.numbers, block.terms.codes
    numbers = points[:, :count] - points[:, :count].mean(axis=0)
    by_numbers = np.zeros(numbers.shape)
    for plane, by_scales, weights in zip(
        parts[1:3], (by.long, by.short), covariance.weights.T, strict=False
    ):
        plane *= sensitivity
        row_sums = plane @ np.ones(len(y))
        pulls = 2 * weights[:count] * (row_sums[:, None] * numbers - plane @ numbers)
        by_scales[:count] = np.einsum("na,na->a", pulls, numbers)
        by_scales[count:] = weights[count:] * (row_sums.sum() - sums_over_equal_codes(plane, codes))
        by_numbers += pulls

    additive, warped = points[:, covariance.coordinates + 1 :], len(at.linear)
    by_terms = np.einsum("np,np->p", sensitivity @ additive, additive)
    by_owners = np.bincount(space.owners, by_terms, 2 * warped + len(at.others))
    by.linear[:], by.steps[:], by.others[:] = np.split(by_owners, [warped, 2 * warped])
    by.others[count - warped :] = covariance.weights[count:, 2] * sums_over_equal_codes(
        sensitivity, codes
    )

    warp, shares = space.embedding(at).warp, space.rank_shares(at)
    by_slopes = np.einsum("na,na->a", by_numbers[:, :warped], block.terms.numbers) * warp.slope
    by_heights = np.einsum("na,naj->aj", by_numbers[:, :warped], block.terms.bends) * warp.heights
    by.mixes[:] = MIX_SPREAD * (by_heights.sum(axis=1) * (1 - shares) - by_slopes * shares)
    by.heights[:] = STEP_SPREAD * by_heights.ravel()
    return cost, gradient
