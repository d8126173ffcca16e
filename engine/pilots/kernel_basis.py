"""A kernel fit at new points: a ratio of two weighted sums over the centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from engine.inputs.settings import KernelName
from engine.numerics.arrays import Bools, Floats
from engine.numerics.centres import Centres
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, KernelSums, gaussian
from engine.pilots.basis import MatrixDesign
from engine.pilots.profiles import kernel_matrix

# The compiled loops round kernel values below 1e-100 to 0. Beside a total of this size, that loses
# nothing. A point with a smaller total is computed again, more slowly.
LEAST_EXACT_TOTAL = 1e-60
# In bandwidths. Farther than this from every landmark, the low-rank sums are not to be trusted.
REACH_OF_LANDMARKS = 3.0
# In bandwidths. A longer step blurs a compact kernel's corners; a shorter one magnifies rounding.
DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class KernelBasis:
    """One function for each centre. At the point u, they are K(u, centres) over the *total*

        K(u, centres) . masses

    For an exact fit the centres are the training rows and the masses their weights, so the
    basis is S(x). At low rank they are landmarks, and the total approximates the true row sum
    only near them. A point whose total is below `least_total`, or that has no landmark within
    reach, is *remote*: it takes the value at its nearest landmark.
    """

    kernel: KernelName
    centres: Floats  # (m, dimensions)
    masses: Floats  # (m,)
    least_total: float = 0.0  # 0 for an exact fit

    is_in_cells = False
    derived_numbers = 0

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
            return self._compact_design(points)
        if self.least_total:
            return self._landmark_design(points)
        return self._exact_design(points)

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, Bools | None]:
        if self.kernel != "gaussian" or len(points) < LEAST_SUMMED_POINTS:
            design = self.at(points)
            return design.times(coefficients), design.remote
        # One pass gives the totals and the numerators, without storing the kernel's values.
        columns = np.column_stack([self.masses, coefficients])
        sums, largest = KernelSums("gaussian", self._packed, columns).with_largest(points)
        totals = sums[:, 0]
        numerators = sums[:, 1:]
        far = self._is_remote(totals, largest) if self.least_total else totals < LEAST_EXACT_TOTAL
        values = numerators / np.where(far, 1, totals)[:, None]
        values = values.reshape(len(points), *coefficients.shape[1:])
        if far.any():
            values[far] = self.at(points[far]).times(coefficients)
        remote = far if self.least_total else None
        return values, remote

    def gradient(self, points: Floats, design: MatrixDesign, coefficients: Floats) -> Floats:
        """For the Gaussian kernel, with b the basis and m = b . coefficients the fit, it is

        sum_j b_j coefficients_j centre_j - m sum_j b_j masses_j centre_j
        """
        if self.kernel != "gaussian":
            return self._central_differences(points, coefficients)
        from_numerator = design.times(coefficients[:, None] * self.centres)
        from_total = design.times(self.masses[:, None] * self.centres)
        gradient = from_numerator - design.times(coefficients)[:, None] * from_total
        if design.remote is not None:
            gradient[design.remote] = 0.0
        return gradient

    def _compact_design(self, points: Floats) -> MatrixDesign:
        values = kernel_matrix(self.kernel, points, self.centres)
        totals = values @ self.masses
        return MatrixDesign(values, np.where(totals > 0, totals, np.nan))

    def _exact_design(self, points: Floats) -> MatrixDesign:
        values = gaussian(points, self._packed)
        totals = values @ self.masses
        far = totals < LEAST_EXACT_TOTAL
        if np.count_nonzero(far):
            # Scale each row so that its largest value is 1. The ratio is unchanged, but it no
            # longer underflows to 0 / 0.
            squares = cdist(points[far], self.centres, "sqeuclidean")
            values[far] = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
            totals[far] = values[far] @ self.masses
        return MatrixDesign(values, totals)

    def _landmark_design(self, points: Floats) -> MatrixDesign:
        values = gaussian(points, self._packed)
        totals = values @ self.masses
        remote = self._is_remote(totals, values.max(axis=1))
        if remote.any():
            nearest = cdist(points[remote], self.centres, "sqeuclidean").argmin(axis=1)
            values[remote] = gaussian(self.centres[nearest], self._packed)
            totals[remote] = np.maximum(values[remote] @ self.masses, self.least_total)
        return MatrixDesign(values, totals, remote)

    def _is_remote(self, totals: Floats, largest: Floats) -> Bools:
        """`largest` is each point's kernel value at its nearest landmark."""
        out_of_reach = largest < np.exp(-0.5 * REACH_OF_LANDMARKS**2)
        remote: Bools = (totals < self.least_total) | out_of_reach
        return remote

    def _central_differences(self, points: Floats, coefficients: Floats) -> Floats:
        steps = DIFFERENCE_STEP * np.eye(points.shape[1])
        rises = [
            self.at(points + step).times(coefficients) - self.at(points - step).times(coefficients)
            for step in steps
        ]
        return np.column_stack(rises) / (2 * DIFFERENCE_STEP)
