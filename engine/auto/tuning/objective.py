"""What tuning minimises on one block of rows, and its gradient.

C is the covariance of the block's target y, and P = C^-1 is its precision. The gradient takes two
steps. This file finds the cost's sensitivity A, for which d cost = sum(A * dC) / 2. Each part of
C then turns A into the gradient by its own parameters. C and A are symmetric, so only their lower
triangles are made.
"""

from typing import NamedTuple

import numpy as np

from engine.auto.tuning.latent import Sites
from engine.auto.tuning.parts.part import Block, Evaluation, Sensitivity, Trial
from engine.auto.tuning.search_space import SearchSpace
from engine.numerics import lapack
from engine.numerics.arrays import Floats
from engine.numerics.composite_gradients import gradient_among

# The least noise, as a share of the prior variance. Below it a Cholesky factor can fail.
LEAST_NOISE = 1e-10
# Keeps the logarithm finite when every left-out error is 0.
LEAST_LOSS = 1e-300


class LeftOut(NamedTuple):
    """Each row of a block, predicted from the others."""

    coefficients: Floats  # (n,) Py, which also predict rows outside the block
    fits: Floats  # (n,) y - Py / diag(P)


class _Cost(NamedTuple):
    value: float
    sensitivity: Floats  # (n, n) A, in the lower triangle


def objective(
    space: SearchSpace, trial: Trial, block: Block, y: Floats, *, predictive: bool
) -> tuple[float, Floats]:
    """The cost of a trial on a block, and its gradient by the vector of parameters.

    It is minus the log likelihood or, if `predictive`, the mean of that and the leave-one-out
    loss. The likelihood alone will chase a quiet minority of rows at the cost of the squared error.
    """
    evaluation = _evaluate(trial, block)
    lower, y, sites = _factored(space, evaluation, y)
    if predictive:
        cost = _likelihood_and_leave_one_out(lower, y, block.weights)
    else:
        cost = _likelihood(lower, y)

    of_radial = gradient_among(evaluation.packed, trial.covariance.parameters, cost.sensitivity)
    sensitivity = Sensitivity(matrix=cost.sensitivity, radial=of_radial)
    gradient = space.layout.values(np.zeros(len(trial.values.vector)))
    for part in space.parts:
        part.fill_gradient(gradient, evaluation, sensitivity)
    if space.latent and sites:
        gradient[space.latent.log_noise] = sites.by_noise
        return sites.deviance / 2, gradient.vector
    costs_in_sum = 2 if predictive else 1
    return cost.value / costs_in_sum, gradient.vector / costs_in_sum


def precision_of(
    space: SearchSpace, trial: Trial, block: Block, y: Floats
) -> tuple[Floats, Floats]:
    """The whole of P, (n, n), and the target that it describes."""
    lower, y, _ = _factored(space, _evaluate(trial, block), y)
    return lapack.inverse_from_cholesky(lower), y


def deviance(space: SearchSpace, trial: Trial, block: Block, y: Floats) -> float:
    """Minus twice the log likelihood of the block's target, up to a constant."""
    lower, y, sites = _factored(space, _evaluate(trial, block), y)
    if sites:
        return sites.deviance
    whitened = lapack.solve_lower(lower, y[:, None].copy()).ravel()
    return _log_determinant(lower) + float(whitened @ whitened)


def left_out(space: SearchSpace, trial: Trial, block: Block, y: Floats) -> LeftOut:
    """P = R'R, for the inverse R of C's Cholesky factor, so P itself need not be made."""
    lower, y, _ = _factored(space, _evaluate(trial, block), y)
    root = np.tril(lapack.inverse_of_lower(lower))
    coefficients = (root @ y) @ root
    return LeftOut(coefficients, fits=y - coefficients / np.einsum("ij,ij->j", root, root))


def _evaluate(trial: Trial, block: Block) -> Evaluation:
    points = trial.embedding.points(block.terms)
    packed = trial.covariance.packed(points)
    return Evaluation(trial=trial, block=block, points=points, packed=packed)


def _factored(
    space: SearchSpace, evaluation: Evaluation, y: Floats
) -> tuple[Floats, Floats, Sites | None]:
    """Sums the parts into C. Gives its Cholesky factor, the target or z, and a link's sites."""
    matrix = evaluation.trial.covariance.among(evaluation.points, evaluation.packed)
    for part in space.parts:
        part.add_to(matrix, evaluation)
    row_variances = sum(part.row_variances(evaluation) for part in space.parts)
    diagonal = np.einsum("ii->i", matrix)  # a view that can be written to
    diagonal += row_variances + LEAST_NOISE * diagonal
    if space.latent is None:
        return lapack.cholesky(matrix), y, None
    sites = space.latent.sites(evaluation.trial.values, matrix, y, evaluation.block.weights)
    diagonal += sites.variances
    return lapack.cholesky(matrix), sites.response, sites


def _log_determinant(lower: Floats) -> float:
    return 2 * float(np.log(np.diag(lower)).sum())


def _likelihood(lower: Floats, y: Floats) -> _Cost:
    """Minus the log likelihood, up to a constant: (log |C| + y'Py) / 2. `lower` is overwritten."""
    log_determinant = _log_determinant(lower)
    precision = lapack.lower_inverse_from_cholesky(lower)
    alpha = lapack.symmetric_times(precision, y)
    value = (log_determinant + float(y @ alpha)) / 2
    # d log |C| = sum(P * dC) and d(y'Py) = -alpha' dC alpha, so A = P - alpha alpha'.
    sensitivity = precision
    lapack.add_outer(sensitivity, alpha[:, None], sign=-1.0)
    return _Cost(value, sensitivity)


def _likelihood_and_leave_one_out(lower: Floats, y: Floats, weights: Floats) -> _Cost:
    """The sum of `_likelihood` and n log(sum w e^2) / 2, for the left-out errors e = Py / diag(P).

    The second is minus a normal log likelihood of those errors, so it is on the first's scale.
    """
    log_determinant = _log_determinant(lower)
    precision = lapack.inverse_from_cholesky(lower)
    alpha = precision @ y
    diagonal = np.diag(precision)
    errors = alpha / diagonal
    loss = float(weights @ errors**2) + LEAST_LOSS
    value = (log_determinant + float(alpha @ y) + len(y) * float(np.log(loss))) / 2

    # The second cost's gradient by alpha is f = n w e / (loss diag(P)), and by diag(P) it is -f e.
    by_alpha = weights * errors / diagonal * (len(y) / loss)
    by_target = precision @ by_alpha
    # Since dP = -P dC P, the path through diag(P) gives A the term 2 P diag(f e) P.
    # No f e is negative, so this is a matrix times its transpose, which is half the work.
    root = precision * np.sqrt(2 * by_alpha * errors)
    sensitivity = precision  # the likelihood's A begins as P
    lapack.add_outer(sensitivity, root)
    # Since d alpha = -P dC alpha, the path through alpha adds -(Pf alpha' + alpha (Pf)'). The
    # likelihood adds -alpha alpha'.
    lapack.add_product(
        sensitivity,
        -np.column_stack([by_target + alpha, alpha]),
        np.column_stack([alpha, by_target]),
    )
    return _Cost(value, sensitivity)
