"""A kernel fit at new points: a ratio of two weighted sums over the centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from engine.inputs.settings import KernelName
from engine.numerics.arrays import Bools, Floats
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, Centres, KernelSums, gaussian
from engine.pilots.basis import MatrixDesign
from engine.pilots.profiles import kernel_matrix

LEAST_EXACT_TOTAL = 1e-60
REACH_OF_LANDMARKS = 3.0  # bandwidths
DIFFERENCE_STEP = 1e-6  # bandwidths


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
    def _packed(self) -> Centres:
        return Centres.of(self.centres)

    @property
    def width(self) -> int:
        return self.size

    def at(self, points: Floats) -> MatrixDesign:
        if self.kernel != "gaussian":
            values = kernel_matrix(self.kernel, points, self.centres)
            totals = values @ self.masses
            return MatrixDesign(values, np.where(totals > 0, totals, np.nan))
        if self.least_total:
            return self._near_landmarks(points)
        values = gaussian(points, self._packed)
        totals = values @ self.masses
        if np.count_nonzero(far := totals < LEAST_EXACT_TOTAL):
            # The ratio is unchanged, and far from the data it no longer underflows to 0 / 0.
            squares = cdist(points[far], self.centres, "sqeuclidean")
            values[far] = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
            totals[far] = values[far] @ self.masses
        return MatrixDesign(values, totals)

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, Bools | None]:
        if self.kernel != "gaussian" or len(points) < LEAST_SUMMED_POINTS:
            design = self.at(points)
            return design.times(coefficients), design.remote
        columns = np.column_stack([self.masses, coefficients])
        sums, largest = KernelSums("gaussian", self._packed, columns)(points)
        far = (
            self._is_remote(sums[:, 0], largest)
            if self.least_total
            else sums[:, 0] < LEAST_EXACT_TOTAL
        )
        values = (sums[:, 1:] / np.where(far, 1, sums[:, 0])[:, None]).reshape(
            len(points), *coefficients.shape[1:]
        )
        if far.any():
            values[far] = self.at(points[far]).times(coefficients)
        return values, far if self.least_total else None

    def _is_remote(self, totals: Floats, largest: Floats) -> Bools:
        remote: Bools = (totals < self.least_total) | (
            largest < np.exp(-0.5 * REACH_OF_LANDMARKS**2)
        )
        return remote

    def _near_landmarks(self, points: Floats) -> MatrixDesign:
        values = gaussian(points, self._packed)
        totals = values @ self.masses
        remote = self._is_remote(totals, values.max(axis=1))
        if remote.any():
            nearest = cdist(points[remote], self.centres, "sqeuclidean").argmin(axis=1)
            values[remote] = gaussian(self.centres[nearest], self._packed)
            totals[remote] = np.maximum(values[remote] @ self.masses, self.least_total)
        return MatrixDesign(values, totals, remote)

    def gradient(self, points: Floats, design: MatrixDesign, coefficients: Floats) -> Floats:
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
