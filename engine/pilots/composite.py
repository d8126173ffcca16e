"""The pilot of `auto`: S = K (K + penalty / w)^-1, for a covariance K that is a sum.

    K = additive part + long-range part + short-range part

The additive part carries trends, main effects and levels. The other two are radial, each with
its own scale for every coordinate. `kernel_loops.composite` states them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.numerics import kernel_loops
from engine.numerics.arrays import Bools, Floats, Ints, row_dots
from engine.numerics.kernel_loops import LEAST_SUMMED_POINTS, Centres, KernelSums
from engine.numerics.lapack import add_product
from engine.pilots.embedding import Embedding

RANK_WEIGHT = 2.0  # gives the mean of a number's steps about unit variance


class Terms(NamedTuple):
    """What a row's point is linear in."""

    numbers: Floats  # (n, a) standardised
    bends: Floats  # (n, a, J)
    components: Floats  # (n, q)
    codes: Floats  # (n, c)
    additive: Floats  # (n, p), before each is multiplied by its standard deviation


@dataclass(frozen=True)
class CompositeEmbedding:
    """A row's point is [warped numbers, principal components, codes, additive terms].

    With t the standardised numbers and b their steps, the additive terms are the `active` ones
    of [1, t, 2 mean b, b, components], times `deviations`.
    """

    numbers: Ints  # (a,) columns
    categories: Ints  # (c,)
    warp: Embedding  # of the numbers alone
    trends: Ints  # positions among the numbers of times, which have no steps and go on
    loadings: Floats  # (a, q)
    component_low: Floats  # (q,) components are held to these
    component_high: Floats
    active: Ints  # (p,)
    deviations: Floats  # (p,)

    def __call__(self, x: Floats) -> Floats:
        return self.points(self.terms(x))

    def terms(self, x: Floats) -> Terms:
        numbers = self.warp.standardised(x[:, self.numbers])
        bends = self.warp.bends(numbers)
        components = np.minimum(
            np.maximum(numbers @ self.loadings, self.component_low), self.component_high
        )
        ranks = bends @ np.full(bends.shape[2], RANK_WEIGHT / bends.shape[2])
        flat = bends.reshape(len(x), self.warp.knots.size)
        additive = np.concatenate([np.ones((len(x), 1)), numbers, ranks, flat, components], axis=1)
        if len(self.active) < additive.shape[1]:
            additive = additive.take(self.active, axis=1)
        return Terms(numbers, bends, components, x[:, self.categories], additive)

    def points(self, terms: Terms) -> Floats:
        warped = terms.numbers * self.warp.slope + np.einsum(
            "naj,aj->na", terms.bends, self.warp.heights
        )
        parts = [warped, terms.components, terms.codes, terms.additive * self.deviations]
        return np.concatenate(parts, axis=1)

    def slopes(self, x: Floats, gradient: Floats) -> Floats:
        """A gradient by the points as one by the columns of x. Categories get NaN."""
        warp, terms, count = self.warp, self.terms(x), len(self.numbers)
        by_warped, by_components, _, by_active = np.hsplit(
            gradient, np.cumsum([count, self.loadings.shape[1], len(self.categories)])
        )
        by_terms = np.zeros((len(x), 1 + 2 * count + warp.knots.size + self.loadings.shape[1]))
        by_terms[:, self.active] = by_active * self.deviations
        _, by_linear, by_ranks, by_steps, by_added = np.hsplit(
            by_terms, np.cumsum([1, count, count, warp.knots.size])
        )
        bend_slopes = (1 - terms.bends**2) / warp.widths
        by_bends = by_warped[:, :, None] * warp.heights + by_ranks[:, :, None] * (
            RANK_WEIGHT / warp.knots.shape[1]
        )
        by_bends += by_steps.reshape(by_bends.shape)
        by_numbers = by_linear + by_warped * warp.slope + (by_bends * bend_slopes).sum(axis=2)
        free: Bools = (terms.components > self.component_low) & (
            terms.components < self.component_high
        )
        by_numbers += ((by_components + by_added) * free) @ self.loadings.T
        slopes, numbers = np.full(x.shape, np.nan), x[:, self.numbers]
        slopes[:, self.numbers] = (
            by_numbers * ((numbers >= warp.low) & (numbers <= warp.high)) / warp.scale
        )
        return slopes

    @property
    def low(self) -> Floats:
        return self.warp.low

    @property
    def high(self) -> Floats:
        return self.warp.high

    @cached_property
    def dimensions(self) -> int:
        return (
            sum(self.loadings.shape[1:])
            + len(self.numbers)
            + len(self.categories)
            + len(self.active)
        )


@dataclass(frozen=True)
class CompositeCovariance:
    """Between points whose first D entries are coordinates, and whose others are additive terms."""

    amplitudes: Floats  # (3,) variances: long-range Matérn, long-range Gaussian, short-range Matérn
    weights: Floats  # (D, 3): 1 / long scale^2, 1 / short scale^2, a category's additive variance
    numbers: int  # the coordinates that are not codes

    @cached_property
    def _parameters(self) -> Floats:
        return np.concatenate([self.amplitudes, self.weights.ravel()])

    @property
    def coordinates(self) -> int:
        return len(self.weights)

    def packed(self, centres: Floats) -> Centres:
        return Centres.of(centres[:, : self.coordinates])

    def radial(self, points: Floats, centres: Centres) -> Floats:
        """K without the additive terms."""
        return kernel_loops.composite(
            points[:, : self.coordinates], centres, self.numbers, self._parameters
        )

    def radial_times(self, points: Floats, centres: Centres, coefficients: Floats) -> Floats:
        if coefficients.ndim > 1 or len(points) < LEAST_SUMMED_POINTS:
            return self.radial(points, centres) @ coefficients
        sums = KernelSums(
            "composite", centres, coefficients[:, None], self.numbers, self._parameters
        )
        return sums(points[:, : self.coordinates])[0][:, 0]

    def radial_parts(self, points: Floats, centres: Centres) -> Floats:
        coordinates = points[:, : self.coordinates]
        return kernel_loops.composite_parts(coordinates, centres, self.numbers, self._parameters)

    def between(self, points: Floats, centres: Floats) -> Floats:
        matrix = self.radial(points, self.packed(centres))
        add_product(matrix, points[:, self.coordinates :], centres[:, self.coordinates :])
        return matrix

    def diagonal(self, points: Floats) -> Floats:
        additive = points[:, self.coordinates :]
        radial = self.amplitudes.sum() + self.weights[self.numbers :, 2].sum()
        return float(radial) + row_dots(additive, additive)


@dataclass(frozen=True)
class CompositePilot:
    embedding: CompositeEmbedding
    covariance: CompositeCovariance
    penalty: float
    bandwidths: None = None
    landmarks_per_df: float = np.inf
