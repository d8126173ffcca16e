"""The marginal likelihood of a Matérn 3/2 process, and its gradient."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from engine.numerics.arrays import Floats, row_dots
from engine.pilots.spline_basis import ROOT_3


class Likelihood(NamedTuple):
    cost: float  # minus the log likelihood, up to a constant
    by_points: Floats  # (n, dimensions)
    by_log_noise: float


def likelihood(points: Floats, y: Floats, weights: Floats, noise: float) -> Likelihood:
    """For y ~ N(mean, amplitude (K + noise / weights)), with mean and amplitude integrated out."""
    n = len(y)
    points = points - points.mean(axis=0)
    norms = row_dots(points, points)
    reach = points @ (-6 * points.T)
    reach += 3 * norms
    reach += 3 * norms[:, None]
    np.fill_diagonal(reach, 0)
    np.sqrt(np.maximum(reach, 0, out=reach), out=reach)
    decay = np.exp(-reach)
    reach += 1
    covariance = np.multiply(reach, decay, out=reach)
    covariance[np.diag_indices(n)] += noise / weights
    lower, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
    if failed:
        return Likelihood(np.inf, np.zeros_like(points), 0.0)
    half_log_determinant = np.log(np.diag(lower)).sum()
    triangle = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
    precision = triangle + triangle.T
    precision[np.diag_indices(n)] /= 2
    toward_mean = precision.sum(axis=1)
    mean_precision = toward_mean.sum()
    alpha = precision @ y - toward_mean * (toward_mean @ y) / mean_precision
    misfit = max(float(alpha @ y), 1e-300)
    cost = half_log_determinant + (np.log(mean_precision) + (n - 1) * np.log(misfit)) / 2

    # Twice the cost's derivative with respect to the covariance.
    pair = np.column_stack(
        [toward_mean / np.sqrt(mean_precision), alpha * np.sqrt((n - 1) / misfit)]
    )
    sensitivity = np.subtract(precision, pair @ pair.T, out=precision)
    by_log_noise = noise * float(np.diag(sensitivity) @ (1 / weights)) / 2
    sensitivity *= decay
    by_points = sensitivity @ points - sensitivity.sum(axis=1)[:, None] * points
    return Likelihood(float(cost), ROOT_3**2 * by_points, by_log_noise)
