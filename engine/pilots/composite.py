"""The pilot of `auto`: S = K (K + penalty / w)^-1, for a covariance K that is a sum.

    K = additive part + long-range part + short-range part + wandering part

The additive part carries trends, main effects and levels. The next two are radial: they depend
on a distance, with a scale for every coordinate. `composite_formula.py` states them. Only a fit
with `time` has the last, which `wander.py` states.

The letters in shapes are those of `composite_embedding.py`, which turns rows into points.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.numerics import kernel_loops
from engine.numerics.arrays import Floats, row_dots
from engine.numerics.centres import Centres
from engine.numerics.composite_formula import (
    LEVEL_VARIANCE,
    LONG_WEIGHT,
    ROUGH,
    SHORT,
    SHORT_WEIGHT,
    SMOOTH,
    CompositeParameters,
    ShortForm,
)
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, KernelSums
from engine.numerics.lapack import add_outer, add_product
from engine.numerics.parallel import blas_threads, ordered_map, row_blocks
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.wander import Wander

# A triangle is filled at least this many rows at a time, to keep the calls few.
LEAST_FILLED_ROWS = 128
# Up to this many rows, filling it is too quick to be worth threads. Found by trial.
MOST_ROWS_WITHOUT_THREADS = 500


@dataclass(frozen=True)
class Laplace:
    """Turns the Gaussian term exp(-r^2 / 2) into exp(-gaussian_power r^2 / 2 - t).

    t adds up the absolute differences along the coordinates, each with its own weight. The term
    then changes quickly along one coordinate at a time, as a forest's predictions do.
    """

    weights: Floats  # (D,)
    gaussian_power: float

    @classmethod
    def neutral(cls, coordinates: int) -> "Laplace":
        """The factor that leaves the Gaussian term as it is."""
        return cls(weights=np.zeros(coordinates), gaussian_power=1.0)


@dataclass(frozen=True)
class CompositeCovariance:
    """K between points whose first D entries are coordinates, and whose others are additive terms.

    The long-range part is a rough term (Matérn 3/2) plus a smooth one (Gaussian), which share
    their scales. The smooth one may also have a `Laplace` factor. The short-range part is one
    term with scales of its own.
    """

    amplitudes: Floats  # (3,) the variances of the rough, the smooth and the short-range term
    weights: Floats  # (D, 3): 1 / long scale^2, 1 / short scale^2, a category's additive variance
    numbers: int  # a + q, the coordinates that are not codes
    short_form: ShortForm = "matern"
    laplace: Laplace | None = None
    wander: Wander | None = None

    @classmethod
    def zero(cls, embedding: CompositeEmbedding) -> "CompositeCovariance":
        """For that embedding's points, with nothing yet but their additive terms."""
        return cls(
            amplitudes=np.zeros(3),
            weights=np.zeros((embedding.coordinates, 3)),
            numbers=embedding.coordinates - len(embedding.categories),
        )

    def with_long_range(
        self, *, rough: float, smooth: float, weights: Floats
    ) -> "CompositeCovariance":
        changed = self._copy()
        changed.amplitudes[ROUGH] = rough
        changed.amplitudes[SMOOTH] = smooth
        changed.long_weights[:] = weights
        return changed

    def with_short_range(
        self, *, variance: float, weights: Floats, form: ShortForm
    ) -> "CompositeCovariance":
        changed = replace(self._copy(), short_form=form)
        changed.amplitudes[SHORT] = variance
        changed.short_weights[:] = weights
        return changed

    def with_level_variances(self, variances: Floats) -> "CompositeCovariance":
        changed = self._copy()
        changed.level_variances[:] = variances
        return changed

    @property
    def coordinates(self) -> int:
        """D"""
        return len(self.weights)

    @property
    def rough_variance(self) -> float:
        return float(self.amplitudes[ROUGH])

    @property
    def smooth_variance(self) -> float:
        return float(self.amplitudes[SMOOTH])

    @property
    def short_variance(self) -> float:
        return float(self.amplitudes[SHORT])

    @property
    def long_weights(self) -> Floats:
        """(D,) 1 / long scale^2"""
        return self.weights[:, LONG_WEIGHT]

    @property
    def short_weights(self) -> Floats:
        """(D,) 1 / short scale^2"""
        return self.weights[:, SHORT_WEIGHT]

    @property
    def smooth_weights(self) -> Floats:
        """(D,) roughly 1 / scale^2 for the smooth term, with its Laplace factor if it has one."""
        if self.laplace is None:
            return self.long_weights
        return self.laplace.gaussian_power * self.long_weights + self.laplace.weights**2

    @property
    def level_variances(self) -> Floats:
        """(c,) for each category, the covariance that two rows gain by having the same level."""
        return self.weights[self.numbers :, LEVEL_VARIANCE]

    def packed(self, centres: Floats) -> Centres:
        """The coordinates of these points, laid out for the compiled loops."""
        return Centres.of(centres[:, : self.coordinates])

    def radial(self, points: Floats, centres: Centres) -> Floats:
        """(n, m): K without the points' additive terms. Levels and wandering are in it."""
        coordinates = points[:, : self.coordinates]
        values = kernel_loops.composite(coordinates, centres, self.parameters)
        if self.wander is not None:
            self.wander.add_to(values, coordinates, centres.points)
        return values

    def radial_times(self, points: Floats, centres: Centres, coefficients: Floats) -> Floats:
        """`radial` times the coefficients, without storing the matrix where that is quicker."""
        if coefficients.ndim > 1 or len(points) < LEAST_SUMMED_POINTS or self.wander is not None:
            return self.radial(points, centres) @ coefficients
        kernel_sums = KernelSums(self.parameters, centres, coefficients[:, None])
        return kernel_sums(points[:, : self.coordinates]).ravel()

    def among(self, points: Floats, packed: Centres) -> Floats:
        """(n, n): K among the points, which `packed` holds too. Only the lower triangle counts."""
        count = len(points)
        matrix = np.zeros((count, count))

        def fill(rows: slice) -> None:
            kernel_loops.fill_lower_triangle(matrix, rows, packed, self.parameters)
            if self.wander is not None:
                self.wander.add_to(matrix[rows], packed.points[rows], packed.points)

        blocks = row_blocks(count, count, least=LEAST_FILLED_ROWS)
        for _ in ordered_map(fill, blocks, parallel=count > MOST_ROWS_WITHOUT_THREADS):
            pass
        with blas_threads(count):
            add_outer(matrix, points[:, self.coordinates :])
        return matrix

    def between(self, points: Floats, centres: Floats) -> Floats:
        """(n, m): the whole of K."""
        matrix = self.radial(points, self.packed(centres))
        add_product(matrix, points[:, self.coordinates :], centres[:, self.coordinates :])
        return matrix

    def diagonal(self, points: Floats) -> Floats:
        """(n,): K between each point and itself, which is the prior variance there."""
        additive = points[:, self.coordinates :]
        radial = self.amplitudes.sum() + self.level_variances.sum()
        variances = float(radial) + row_dots(additive, additive)
        return variances if self.wander is None else variances + self.wander.diagonal(points)

    @cached_property
    def parameters(self) -> CompositeParameters:
        """As the compiled loops take them."""
        laplace = self.laplace or Laplace.neutral(self.coordinates)
        return CompositeParameters(
            scalars=np.append(self.amplitudes, laplace.gaussian_power),
            weights=np.column_stack([self.weights, laplace.weights]),
            numbers=self.numbers,
            short_form=self.short_form,
        )

    def _copy(self) -> "CompositeCovariance":
        return replace(self, amplitudes=self.amplitudes.copy(), weights=self.weights.copy())


@dataclass(frozen=True)
class CompositePilot:
    """S = K (K + penalty / w)^-1, where K is `covariance` between the rows' points."""

    embedding: CompositeEmbedding
    covariance: CompositeCovariance
    penalty: float
    bandwidths: None = None  # its scales are reported by `auto` instead
    landmarks_per_df: float = np.inf  # at no rank does the spectrum's tail stop mattering

    def blind_to(self, columns: list[int]) -> "CompositePilot":
        """The pilot with these numbers held at their centres, so that it cannot depend on them."""
        warp = self.embedding.warp
        is_hidden = np.isin(self.embedding.numbers, columns)
        low = np.where(is_hidden, warp.centre, warp.low)
        high = np.where(is_hidden, warp.centre, warp.high)
        return replace(
            self, embedding=replace(self.embedding, warp=replace(warp, low=low, high=high))
        )
