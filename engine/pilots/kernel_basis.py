"""A kernel fit at new points: a ratio of two weighted sums over the centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from engine.inputs.settings import KernelName
from engine.numerics.arrays import Floats, row_dots
from engine.pilots.basis import Design
from engine.pilots.profiles import kernel_matrix

# Past this squared norm, |u|^2 - 2 u.z + |z|^2 would lose digits that matter.
SAFE_SQUARED_NORM = 400.0
REACH_OF_LANDMARKS = 3.0  # bandwidths
DIFFERENCE_STEP = 1e-6  # bandwidths


@dataclass(frozen=True)
class Gaussians:
    """exp(-|u - z|^2 / 2) for fixed centres z, by one matrix product where that is safe."""

    centres: Floats

    @cached_property
    def _extended(self) -> Floats | None:
        norms = row_dots(self.centres, self.centres)
        if norms.max() > SAFE_SQUARED_NORM:
            return None
        return np.ascontiguousarray(np.vstack([self.centres.T, -norms / 2, np.ones(len(norms))]))

    def exponents(self, points: Floats) -> Floats:
        if self._extended is None:
            return -0.5 * cdist(points, self.centres, "sqeuclidean")
        extended = np.empty((len(points), points.shape[1] + 2))
        extended[:, :-2] = points
        extended[:, -2] = 1
        extended[:, -1] = -0.5 * row_dots(points, points)
        return extended @ self._extended

    def __call__(self, points: Floats) -> Floats:
        exponents = self.exponents(points)
        return np.exp(exponents, out=exponents)


@dataclass(frozen=True)
class KernelBasis:
    """K(u, centres) / (K(u, centres) . masses)

    For an exact fit the centres are the training rows and the masses their weights, so the
    basis is S(x). At low rank they are landmarks, and the denominator approximates the row
    sum only near them: below `least_total`, a point is answered by its nearest landmark.
    """

    kernel: KernelName
    centres: Floats
    masses: Floats
    least_total: float = 0.0

    @property
    def size(self) -> int:
        return len(self.centres)

    @cached_property
    def _gaussians(self) -> Gaussians:
        return Gaussians(self.centres)

    def at(self, points: Floats) -> Design:
        if self.kernel != "gaussian":
            values = kernel_matrix(self.kernel, points, self.centres)
            totals = values @ self.masses
            return Design(values, np.where(totals > 0, totals, np.nan))
        if self.least_total:
            return self._near_landmarks(points)
        exponents = self._gaussians.exponents(points)
        # The ratio is unchanged, and far from the data it no longer underflows to 0 / 0.
        exponents -= exponents.max(axis=1, keepdims=True)
        values = np.exp(exponents, out=exponents)
        return Design(values, values @ self.masses)

    def _near_landmarks(self, points: Floats) -> Design:
        values = self._gaussians(points)
        totals = values @ self.masses
        out_of_reach = values.max(axis=1) < np.exp(-0.5 * REACH_OF_LANDMARKS**2)
        remote = (totals < self.least_total) | out_of_reach
        if remote.any():
            nearest = self._gaussians.exponents(points[remote]).argmax(axis=1)
            values[remote] = self._gaussians(self.centres[nearest])
            totals[remote] = np.maximum(values[remote] @ self.masses, self.least_total)
        return Design(values, totals, remote)

    def gradient(self, points: Floats, design: Design, coefficients: Floats) -> Floats:
        if self.kernel != "gaussian":
            steps = DIFFERENCE_STEP * np.eye(points.shape[1])
            rises = [
                self.at(points + step).times(coefficients)
                - self.at(points - step).times(coefficients)
                for step in steps
            ]
            return np.column_stack(rises) / (2 * DIFFERENCE_STEP)
        pull = design.times(coefficients[:, None] * self.centres)
        drift = design.times(self.masses[:, None] * self.centres)
        gradient = pull - design.times(coefficients)[:, None] * drift
        if design.remote is not None:
            gradient[design.remote] = 0.0
        return gradient
