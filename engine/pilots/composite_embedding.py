"""Turns a row into the point at which the composite pilot sees it.

In shapes, n rows have a numbers, each with J smooth steps, and c categories. There are q
components: the numbers' principal components, and then those that `derived.py` describes. That
makes D = a + q + c coordinates. There are p additive terms.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints
from engine.pilots.derived import Derived
from engine.pilots.embedding import Embedding

# A number's smooth rank is the mean of its steps times this, which gives it about unit variance.
RANK_WEIGHT = 2.0


class Terms(NamedTuple):
    """What is computed from rows before any tuned value applies. A point is linear in these."""

    numbers: Floats  # (n, a) standardised
    bends: Floats  # (n, a, J) the value of each smooth step, from -1 to 1
    components: Floats  # (n, q)
    codes: Floats  # (n, c)
    additive: Floats  # (n, p) before each is multiplied by its standard deviation


class AdditiveTerms(NamedTuple):
    """A value for every additive term, active or not, along the last axis."""

    constant: Floats  # (..., 1)
    lines: Floats  # (..., a)
    ranks: Floats  # (..., a)
    steps: Floats  # (..., a J)
    components: Floats  # (..., q)


@dataclass(frozen=True)
class CompositeEmbedding:
    """Turns a row into a point: [warped numbers, components, codes, additive terms].

    The first three are the coordinates, in which the radial parts measure distance. With t the
    standardised numbers and b their steps, the additive terms are the `active` ones of
    [1, t, 2 mean b, b, components], times `deviations`. Their dot product is their covariance.
    """

    numbers: Ints  # (a,) columns of x
    categories: Ints  # (c,) columns of x
    warp: Embedding  # of the numbers alone
    trends: Ints  # which numbers are times: they have no steps, and their line goes on
    loadings: Floats  # (a, .) from the standardised numbers to the principal components
    component_low: Floats  # principal components are held to these limits
    component_high: Floats
    active: Ints  # (p,) positions among all additive terms
    deviations: Floats  # (p,) the prior standard deviation of each term's coefficient
    derived: Derived = field(default_factory=Derived)

    needs_expansion = True

    @property
    def tables(self) -> dict[int, Floats]:
        return {}  # it compares codes

    @property
    def trend_columns(self) -> Ints:
        return self.numbers[self.trends]

    def with_average_levels(self, sample: Sample) -> "CompositeEmbedding":
        return self  # a new code is simply unlike all the others

    def __call__(self, x: Floats) -> Floats:
        """(n, columns) -> (n, D + p)"""
        return self.points(self.terms(x))

    def terms(self, x: Floats) -> Terms:
        """The half of the embedding that tuning does not change."""
        numbers = self.warp.standardised(x[:, self.numbers])
        bends = self.warp.bends(numbers)
        components = np.maximum(numbers @ self.loadings, self.component_low)
        components = np.minimum(components, self.component_high)
        codes = x[:, self.categories]
        if self.derived.count:
            derived = self.derived(self.warp.held(x[:, self.numbers]), codes)
            components = np.concatenate([components, *derived], axis=1)

        steps_each = bends.shape[-1]
        ranks = bends @ np.full(steps_each, RANK_WEIGHT / steps_each)
        steps = bends.reshape(len(x), self.warp.knots.size)
        additive = np.concatenate([np.ones((len(x), 1)), numbers, ranks, steps, components], axis=1)
        if len(self.active) < additive.shape[1]:
            additive = additive.take(self.active, axis=1)
        return Terms(
            numbers=numbers,
            bends=bends,
            components=components,
            codes=codes,
            additive=additive,
        )

    def points(self, terms: Terms) -> Floats:
        """The half that tuning does change: the warp, and the additive terms' deviations."""
        warped = terms.numbers * self.warp.slope
        warped += np.einsum("naj,aj->na", terms.bends, self.warp.heights)
        pieces = [warped, terms.components, terms.codes, terms.additive * self.deviations]
        return np.concatenate(pieces, axis=1)

    def by_kind(self, values: Floats) -> AdditiveTerms:
        """Sorts (..., p) values of the active terms by kind. An inactive term gets 0."""
        numbers = len(self.numbers)
        *starts, total = np.cumsum([1, numbers, numbers, self.warp.knots.size, self.components])
        padded = np.zeros((*values.shape[:-1], total))
        padded[..., self.active] = values
        return AdditiveTerms(*np.split(padded, starts, axis=-1))

    def slopes(self, x: Floats, gradient: Floats) -> Floats:
        """Turns a gradient by the points into one by the columns of x. Categories get NaN.

        This is the chain rule. Each `by_` name is the gradient with respect to that quantity.
        """
        warp = self.warp
        terms = self.terms(x)
        by_warped, by_components, _, by_active = np.hsplit(
            gradient, np.cumsum([len(self.numbers), self.components, len(self.categories)])
        )
        by_additive = self.by_kind(by_active * self.deviations)

        # A step acts through the warp, through the rank, and as an additive term of its own.
        share_of_rank = RANK_WEIGHT / warp.knots.shape[-1]
        by_bends = by_warped[:, :, None] * warp.heights
        by_bends += by_additive.ranks[:, :, None] * share_of_rank
        by_bends += by_additive.steps.reshape(by_bends.shape)

        # A number acts through its line, the warp's slope, its steps and the components.
        bend_slopes = (1 - terms.bends**2) / warp.widths
        by_numbers = by_additive.lines + by_warped * warp.slope
        by_numbers += (by_bends * bend_slopes).sum(axis=2)
        first_derived = [self.components - self.derived.count]
        principal, _ = np.hsplit(terms.components, first_derived)
        by_principal, by_derived = np.hsplit(by_components + by_additive.components, first_derived)
        # Whatever is held at a limit has no slope.
        is_free: Bools = (principal > self.component_low) & (principal < self.component_high)
        by_numbers += (by_principal * is_free) @ self.loadings.T
        numbers = x[:, self.numbers]
        by_numbers += self.derived.by_numbers(warp.held(numbers), by_derived) * warp.scale

        in_range = (numbers >= warp.low) & (numbers <= warp.high)
        slopes = np.full(x.shape, np.nan)
        slopes[:, self.numbers] = by_numbers * in_range / warp.scale
        return slopes

    @property
    def low(self) -> Floats:
        return self.warp.low

    @property
    def high(self) -> Floats:
        return self.warp.high

    @cached_property
    def components(self) -> int:
        """q"""
        return len(self.component_low) + self.derived.count

    @cached_property
    def coordinates(self) -> int:
        """D"""
        return len(self.numbers) + self.components + len(self.categories)

    def with_derived(self, derived: Derived) -> "CompositeEmbedding":
        """With these in place of its own. Each gets an additive term, of deviation 1."""
        first = 1 + 2 * len(self.numbers) + self.warp.knots.size + len(self.component_low)
        others = self.active < first
        return replace(
            self,
            derived=derived,
            active=np.append(self.active[others], first + np.arange(derived.count)),
            deviations=np.append(self.deviations[others], np.ones(derived.count)),
        )

    @cached_property
    def dimensions(self) -> int:
        """D + p, the length of a point."""
        return self.coordinates + len(self.active)
