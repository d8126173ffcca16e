"""What tuning minimises on one block of rows, and its gradient.

C is the covariance of the block's target y, and P = C^-1 is its precision. The gradient takes two
steps. This file finds the cost's sensitivity A, for which d cost = sum(A * dC) / 2. Each part of
C then turns A into the gradient by its own parameters.
"""

from typing import NamedTuple

import numpy as np

from engine.auto.parts.part import Block, Evaluation, RadialSums, Sensitivity, Trial
from engine.auto.search_space import SearchSpace
from engine.numerics import lapack
from engine.numerics.arrays import Floats

# The least noise, as a share of the prior variance. Below it a Cholesky factor can fail.
LEAST_NOISE = 1e-10
# Keeps the logarithm finite when every left-out error is 0.
LEAST_LOSS = 1e-300


class Inverse(NamedTuple):
    """The inverse of C on one block."""

    precision: Floats  # (n, n) P
    log_determinant: float  # of C

    def deviance(self, y: Floats) -> float:
        """Minus twice the log likelihood of the block's target, up to a constant."""
        return float(self.log_determinant + y @ self.precision @ y)


class _Cost(NamedTuple):
    value: float
    sensitivity: Floats  # (n, n) A


def objective(
    space: SearchSpace, trial: Trial, block: Block, y: Floats, *, predictive: bool
) -> tuple[float, Floats]:
    """The cost of a trial on a block, and its gradient by the vector of parameters.

    It is minus the log likelihood or, if `predictive`, the mean of that and the leave-one-out
    loss. The likelihood alone will chase a quiet minority of rows at the cost of the squared error.
    """
    evaluation = _evaluate(trial, block)
    inverse = _invert(space, evaluation)
    if predictive:
        # This one goes first, because the likelihood overwrites P.
        left_out = _leave_one_out(inverse.precision, y, block.weights)
        likelihood = _likelihood(inverse, y)
        cost = _Cost(
            value=(likelihood.value + left_out.value) / 2,
            sensitivity=(likelihood.sensitivity + left_out.sensitivity) / 2,
        )
    else:
        cost = _likelihood(inverse, y)

    sensitivity = _for_parts(cost.sensitivity, evaluation)
    gradient = space.layout.values(np.zeros(len(trial.values.vector)))
    for part in space.parts:
        part.fill_gradient(gradient, evaluation, sensitivity)
    return cost.value, gradient.vector


def inverse_covariance(space: SearchSpace, trial: Trial, block: Block) -> Inverse:
    """P and log |C| alone, for a caller that needs no gradient."""
    return _invert(space, _evaluate(trial, block))


def left_out_errors(precision: Floats, y: Floats) -> Floats:
    """The error of predicting each row from the others in its block: Py / diag(P)."""
    return precision @ y / np.diag(precision)


def _evaluate(trial: Trial, block: Block) -> Evaluation:
    """Embeds the rows, and runs the compiled loop that gives all radial terms in one pass."""
    points = trial.embedding.points(block.terms)
    planes = trial.covariance.radial_planes(points, trial.covariance.packed(points))
    return Evaluation(trial=trial, block=block, points=points, planes=planes)


def _invert(space: SearchSpace, evaluation: Evaluation) -> Inverse:
    """Sums the parts into C, and inverts it. `evaluation.planes.values` is overwritten."""
    matrix = evaluation.planes.values
    for part in space.parts:
        part.add_to(matrix, evaluation)
    row_variances = sum(part.row_variances(evaluation) for part in space.parts)
    diagonal = np.einsum("ii->i", matrix)  # a view that can be written to
    diagonal += row_variances + LEAST_NOISE * diagonal

    lower = lapack.cholesky(matrix)
    log_determinant = 2 * float(np.log(np.diag(lower)).sum())
    return Inverse(lapack.inverse_from_cholesky(lower), log_determinant)


def _likelihood(inverse: Inverse, y: Floats) -> _Cost:
    """Minus the log likelihood, up to a constant: (log |C| + y'Py) / 2. P is overwritten."""
    alpha = inverse.precision @ y
    value = (inverse.log_determinant + float(alpha @ y)) / 2
    # d log |C| = sum(P * dC) and d(y'Py) = -alpha' dC alpha, so A = P - alpha alpha'.
    sensitivity = inverse.precision
    lapack.add_product(sensitivity, -alpha[:, None], alpha[:, None])
    return _Cost(value, sensitivity)


def _leave_one_out(precision: Floats, y: Floats, weights: Floats) -> _Cost:
    """n log(sum w e^2) / 2, for the left-out errors e = Py / diag(P).

    That is minus a normal log likelihood of those errors, so it is on the scale of the other cost.
    """
    alpha = precision @ y
    diagonal = np.diag(precision)
    errors = alpha / diagonal
    loss = float(weights @ errors**2) + LEAST_LOSS
    value = len(y) * float(np.log(loss)) / 2

    # The cost's gradient by alpha is f = n w e / (loss diag(P)), and by diag(P) it is -f e.
    by_alpha = weights * errors / diagonal * (len(y) / loss)
    # Since dP = -P dC P, the path through diag(P) gives A the term 2 P diag(f e) P.
    # No f e is negative, so this is a matrix times its transpose, which is half the work.
    root = precision * np.sqrt(2 * by_alpha * errors)
    sensitivity = root @ root.T
    # Since d alpha = -P dC alpha, the path through alpha adds -(Pf alpha' + alpha (Pf)').
    by_target = precision @ by_alpha
    lapack.add_product(
        sensitivity, -np.column_stack([by_target, alpha]), np.column_stack([alpha, by_target])
    )
    return _Cost(value, sensitivity)


def _for_parts(matrix: Floats, evaluation: Evaluation) -> Sensitivity:
    """A, with the work that several parts share."""
    # One product gives sum(A * term) for all the radial terms.
    terms = evaluation.planes.terms
    radial_sums = RadialSums(*(terms.reshape(len(terms), -1) @ matrix.ravel()))
    # Distances do not depend on the origin, and centring keeps their gradients from cancelling.
    numbers = evaluation.points[:, : evaluation.trial.covariance.numbers]
    centred = numbers - numbers.mean(axis=0)
    return Sensitivity(
        matrix=matrix,
        radial_sums=radial_sums,
        centred=centred,
        by_coordinates=np.zeros(centred.shape),
    )
