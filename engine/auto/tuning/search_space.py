"""The composite pilots that tuning searches, as a function of one vector of parameters."""

from engine.auto.tuning.latent import Latent
from engine.auto.tuning.parameters import Layout, Values
from engine.auto.tuning.parts.additive import Additive
from engine.auto.tuning.parts.group_effect import GroupEffect
from engine.auto.tuning.parts.laplace import LaplaceFactor
from engine.auto.tuning.parts.long_range import LongRange
from engine.auto.tuning.parts.part import Block, Part, Trial
from engine.auto.tuning.parts.row_noise import RowNoise
from engine.auto.tuning.parts.short_range import ShortRange
from engine.auto.tuning.parts.wandering import Wandering
from engine.auto.tuning.parts.warp import Warp
from engine.auto.tuning.time_columns import Shift, TimeColumns
from engine.numerics.arrays import Floats, Ints
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding


class SearchSpace:
    """The parts of the covariance for one table, and the layout of their parameters.

    `base` is the embedding before any tuning. `gap_codes` is as `Expansion.gap_codes`.
    Only a fit with `time` has `time_columns`.
    """

    def __init__(
        self,
        base: CompositeEmbedding,
        gap_codes: dict[int, int],
        time_columns: TimeColumns | None,
        *,
        has_laplace: bool = True,
        latent: Latent | None = None,
    ) -> None:
        self.base = base
        self.latent = latent
        self.time_columns = time_columns
        self._gap_codes = gap_codes
        self.laplace: LaplaceFactor | None = None
        optional_parts: list[Part] = []
        if has_laplace:
            self.laplace = LaplaceFactor(base, is_linked=latent is not None)
            optional_parts.append(self.laplace)
        # A time with wild values is no trend, and a walk would spend itself on reaching them.
        if time_columns is not None and time_columns.time in base.trend_columns:
            optional_parts.append(Wandering(base, time_columns))
        # A part needs a name here only if code outside it reads its parameters.
        self.long_range = LongRange(base, has_laplace=has_laplace, is_linked=latent is not None)
        self.short_range = ShortRange(base, time_columns)
        self.noise = RowNoise(gap_codes, is_weighted=latent is None)
        self.group_effect = GroupEffect()
        self.parts: tuple[Part, ...] = (
            self.long_range,
            self.short_range,
            Additive(base),
            self.noise,
            self.group_effect,
            *optional_parts,
            Warp(base),
        )
        parameters = [parameter for part in self.parts for parameter in part.parameters]
        self.layout = Layout([*parameters, latent.log_noise] if latent else parameters)

    def with_shifts(self, shifts: list[Shift]) -> "SearchSpace":
        """With jumps of the level at these times. The layout stays the same."""
        assert self.time_columns is not None
        shifted = self.time_columns._replace(shifts=tuple(shifts))
        has_laplace = self.laplace is not None
        return SearchSpace(
            self.base, self._gap_codes, shifted, has_laplace=has_laplace, latent=self.latent
        )

    def trial(self, vector: Floats) -> Trial:
        """The embedding and covariance that these parameters stand for."""
        values = self.layout.values(vector)
        embedding = self.base
        covariance = CompositeCovariance.zero(self.base)
        for part in self.parts:
            embedding = part.in_embedding(embedding, values)
            covariance = part.in_covariance(covariance, values)
        return Trial(values, embedding, covariance)

    def noise_variance(self, values: Values) -> float:
        """Of a row with weight 1 and no gaps. Under a link, the family adds its own."""
        variance = self.noise.variance(values)
        return variance if self.latent is None else self.latent.noise(values, variance)

    def block(self, x: Floats, weights: Floats, groups: Ints | None) -> Block:
        """These rows, in the form that the parts read."""
        return Block(
            terms=self.base.terms(x), weights=weights, gaps=self.noise.gaps(x), groups=groups
        )

    def prior_gradient(self, vector: Floats, rows: int) -> Floats:
        """The gradient of minus the log prior, for a table of so many rows."""
        # With fewer rows than coordinates, the data cannot single any coordinate out. The prior
        # then holds their parameters closer together.
        worth = rows / max(self.latent.rows_per_row, 1) if self.latent else rows
        tightening = max(self.base.coordinates / worth, 1) ** 2
        return self.layout.prior_gradient(vector, tightening)
