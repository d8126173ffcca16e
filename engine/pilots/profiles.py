"""The kernels, each scaled to be 1 at distance 0."""

from collections.abc import Callable

import numpy as np

from engine.inputs.settings import KernelName
from engine.numerics.arrays import Floats
from engine.numerics.centres import Centres
from engine.numerics.kernel_loops import gaussian

# exp(-700) is still a normal float. Lower exponents would underflow, or give slow subnormals.
LEAST_GAUSSIAN_EXPONENT = -700
# Keeps a pair that is exactly one bandwidth apart inside the uniform kernel, whatever the rounding.
UNIFORM_SLACK = 1e-12

# Each is a function of u, the difference over the bandwidth. A stored model names its kernel by
# its position here, so add any new one at the end.
PROFILES: dict[KernelName, Callable[[Floats], Floats]] = {
    "gaussian": lambda u: np.exp(np.maximum(-0.5 * u * u, LEAST_GAUSSIAN_EXPONENT)),
    "triangle": lambda u: np.maximum(1 - np.abs(u), 0),
    "quartic": lambda u: np.maximum(1 - u * u, 0) ** 2,
    "epanechnikov": lambda u: np.maximum(1 - u * u, 0),
    "uniform": lambda u: (np.abs(u) <= 1 + UNIFORM_SLACK).astype(float),
}
# The others give S negative eigenvalues, so that their iteration diverges in the end.
POSITIVE_DEFINITE: tuple[KernelName, ...] = ("gaussian", "triangle")


def kernel_matrix(kernel: KernelName, points: Floats, centres: Floats) -> Floats:
    """(n, m): the product kernel between points that are already divided by the bandwidths."""
    if kernel == "gaussian":
        return gaussian(points, Centres.of(centres))
    matrix = np.ones((len(points), len(centres)))
    for along_points, along_centres in zip(points.T, centres.T, strict=True):
        matrix *= PROFILES[kernel](along_points[:, None] - along_centres)
    return matrix
