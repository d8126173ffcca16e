"""The kernel pilot S = D K W, with W the weights and D = diag(1 / (K w))."""

from dataclasses import dataclass

import numpy as np

from engine.inputs.settings import KernelName
from engine.pilots.embedding import Embedding


@dataclass(frozen=True)
class KernelPilot:
    """A weighted average of nearby targets, as in the Nadaraya-Watson estimator.

        S(x)_j = w_j K(u - u_j) / sum_i w_i K(u - u_i)

    Here u = embedding(x), which divides each feature by its bandwidth.
    """

    embedding: Embedding
    kernel: KernelName
    bandwidths: dict[str, float]
    penalty: None = None
    landmarks_per_df: float = np.inf
