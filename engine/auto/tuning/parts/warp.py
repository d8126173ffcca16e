"""The warp of the numbers, which sets the coordinates that the radial parts measure distance in.

A number's coordinate mixes the number itself with a smooth version of its rank, which is a sum of
steps at its quantiles. That covers skew, wild values and thresholds with one monotone,
differentiable form.
"""

from dataclasses import replace

import numpy as np

from engine.auto.tuning.parameters import Array, Independent, Values
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.numerics.arrays import Floats
from engine.pilots.composite_embedding import CompositeEmbedding

# The prior standard deviation of the log odds of rank against number. It is wide enough for
# either to take nearly all. Found by trial.
MIX_SPREAD = 1.5
# The same for the log height of one step. More finds sharper thresholds, and also bends the
# coordinate to noise. Found by trial.
HEIGHT_SPREAD = 0.35


class Warp(Part):
    """u = (1 - share) t + share sum_j height_j step_j(t), for a standardised number t.

    It adds no term to C, but moves the points. Its parameters are in units of their spreads, so
    their priors are standard normal. At 0, the share is a half and the steps sum to the rank.
    """

    def __init__(self, base: CompositeEmbedding) -> None:
        self._rank_warp = base.warp
        self._has_rank = base.warp.heights.any(axis=1)
        self.mixes = Array(size=len(base.numbers), start=0.0, prior=Independent(1.0))
        self.heights = Array(size=base.warp.heights.size, start=0.0, prior=Independent(1.0))
        self.parameters = (self.mixes, self.heights)

    def in_embedding(self, embedding: CompositeEmbedding, values: Values) -> CompositeEmbedding:
        shares = self._rank_shares(values)
        factors = np.exp(HEIGHT_SPREAD * values[self.heights])
        heights = self._rank_warp.heights * factors.reshape(self._rank_warp.heights.shape)
        warp = replace(embedding.warp, slope=1 - shares, heights=shares[:, None] * heights)
        return replace(embedding, warp=warp)

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        warp = evaluation.trial.embedding.warp
        terms = evaluation.block.terms
        shares = self._rank_shares(evaluation.trial.values)

        # Components come after the numbers among a row's coordinates, and are not warped.
        by_warped = sensitivity.radial.numbers[:, : len(shares)]
        # u is linear in the slope and in each height. Times their values, these are the
        # gradients by their logarithms.
        by_log_slopes = np.einsum("na,na->a", by_warped, terms.numbers) * warp.slope
        by_log_heights = np.einsum("na,naj->aj", by_warped, terms.bends) * warp.heights

        # The log odds raise each log height at the rate 1 - share, and lower the log slope at
        # the rate share.
        by_log_odds = by_log_heights.sum(axis=1) * (1 - shares) - by_log_slopes * shares
        # The parameters are in units of their spreads.
        gradient[self.mixes] = MIX_SPREAD * by_log_odds
        gradient[self.heights] = HEIGHT_SPREAD * by_log_heights.ravel()

    def _rank_shares(self, values: Values) -> Floats:
        """(a,): the rank's share of each coordinate. It is 0 for a number without steps."""
        shares: Floats = self._has_rank / (1 + np.exp(-MIX_SPREAD * values[self.mixes]))
        return shares
