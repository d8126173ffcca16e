"""A kernel pilot's whole spectrum, by one n x n eigendecomposition."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.parallel import eigh, row_blocks, stack_blocks
from engine.pilots.kernel import KernelPilot
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.profiles import kernel_matrix
from engine.solvers.kernel_variance import kernel_variance
from engine.solvers.spectrum import ExactSpectrum

# An eigenvalue no further below 0 than this is rounding error. Those further below are real, as
# for a kernel that is not positive definite, and are kept.
NEGATIVE_ROUNDING = 1e-13


def dense_kernel(pilot: KernelPilot, sample: Sample) -> ExactSpectrum:
    """With W the weights and D = diag(1 / row sums of K W), the pilot is S = D K W.

    It has the eigenvalues of the symmetric (DW)^(1/2) K (DW)^(1/2), which is decomposed instead.
    """
    points = pilot.embedding(sample.x)
    weights = sample.weights
    matrix = stack_blocks(
        lambda rows: kernel_matrix(pilot.kernel, points[rows], points),
        row_blocks(sample.rows, sample.rows),
    )
    row_sums = matrix @ weights
    balance = np.sqrt(weights / row_sums)
    matrix *= balance
    matrix *= balance[:, None]
    eigenvalues, vectors = eigh(matrix)
    del matrix
    metric = weights * row_sums
    vectors /= np.sqrt(metric)[:, None]
    unweighted = (weights == 1).all()  # then one n x n array serves twice
    return ExactSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=np.where(
            eigenvalues > -NEGATIVE_ROUNDING, np.clip(eigenvalues, 0, 1), eigenvalues
        ),
        coordinates=(metric * sample.centred) @ vectors,
        basis=KernelBasis(pilot.kernel, points, weights),
        transform=vectors if unweighted else weights[:, None] * vectors,
        metric=metric,
        variance_rule=kernel_variance,
        vectors=vectors,
        orthogonal=False,
    )
