"""A kernel pilot's whole spectrum, by one n x n eigendecomposition."""

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.parallel import eigh, row_blocks, stack_blocks
from engine.pilots.kernel import KernelPilot
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.profiles import kernel_matrix
from engine.solvers.kernel_variance import kernel_variance
from engine.solvers.spectrum import ExactSpectrum


def dense_kernel(pilot: KernelPilot, sample: Sample) -> ExactSpectrum:
    """S is similar to the symmetric (DW)^(1/2) K (DW)^(1/2)."""
    points, weights = pilot.embedding(sample.x), sample.weights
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
    return ExactSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=np.where(eigenvalues > -1e-13, np.clip(eigenvalues, 0, 1), eigenvalues),
        coordinates=(metric * sample.centred) @ vectors,
        basis=KernelBasis(pilot.kernel, points, weights),
        transform=vectors if (weights == 1).all() else weights[:, None] * vectors,
        metric=metric,
        variance_rule=kernel_variance,
        vectors=vectors,
        orthogonal=False,
    )
