"""The kernels, each scaled to be 1 at distance 0."""

from collections.abc import Callable

import numpy as np

from engine.inputs.settings import KernelName
from engine.numerics.arrays import Floats
from engine.numerics.kernel_loops import Centres, gaussian

PROFILES: dict[KernelName, Callable[[Floats], Floats]] = {
    "gaussian": lambda u: np.exp(np.maximum(-0.5 * u * u, -700)),
    "triangle": lambda u: np.maximum(1 - np.abs(u), 0),
    "quartic": lambda u: np.maximum(1 - u * u, 0) ** 2,
    "epanechnikov": lambda u: np.maximum(1 - u * u, 0),
    # The slack keeps a pair exactly one bandwidth apart inside, whatever the rounding.
    "uniform": lambda u: (np.abs(u) <= 1 + 1e-12).astype(float),
}
POSITIVE_DEFINITE: tuple[KernelName, ...] = ("gaussian", "triangle")


def kernel_matrix(kernel: KernelName, points: Floats, centres: Floats) -> Floats:
    """(n, m): the product kernel between points that are already divided by the bandwidths."""
    if kernel == "gaussian":
        return gaussian(points, Centres.of(centres))
    matrix = np.ones((len(points), len(centres)))
    for along_points, along_centres in zip(points.T, centres.T, strict=True):
        matrix *= PROFILES[kernel](along_points[:, None] - along_centres)
    return matrix
