"""A quick additive fit. Its effects give levels their scores, and its residuals show jumps."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from engine.numerics.arrays import Floats, Ints
from engine.pilots.composite_embedding import Terms

# Every coefficient shrinks as if so many more rows had said that it is 0. It keeps a rare level
# from getting an extreme effect. Found by trial.
SHRINKING_ROWS = 5.0
# Passes over the numbers and the categories in turn. The effects need only be roughly right.
PASSES = 6


@dataclass(frozen=True, kw_only=True)
class AdditiveFit:
    """Ridge regression on the additive terms and the levels, for a target of variance 1."""

    fitted: Floats  # (n,)
    residuals: Floats  # (n,)
    codes: Ints  # (n, c)
    effects: list[Floats]  # for each category, the effect of each code

    @classmethod
    def of(cls, terms: Terms, y: Floats, weights: Floats) -> "AdditiveFit":
        """By backfitting: each part in turn is fitted to what all the others leave."""
        y = (y - y.mean()) / (y.std() or 1.0)
        weights = weights / weights.mean()
        design = terms.additive
        rooted = design * np.sqrt(weights)[:, None]
        factor = cho_factor(rooted.T @ rooted + SHRINKING_ROWS * np.eye(design.shape[1]))
        codes = terms.codes.astype(np.int64)
        masses = [np.bincount(column, weights) for column in codes.T]

        effects = [np.zeros(len(mass)) for mass in masses]
        of_numbers = np.zeros(len(y))
        residuals = y.copy()
        for _ in range(PASSES if effects else 1):
            residuals += of_numbers
            of_numbers = design @ cho_solve(factor, (weights * residuals) @ design)
            residuals -= of_numbers
            for column, effect, mass in zip(codes.T, effects, masses, strict=True):
                residuals += effect[column]
                effect[:] = np.bincount(column, weights * residuals) / (mass + SHRINKING_ROWS)
                residuals -= effect[column]
        return cls(fitted=y - residuals, residuals=residuals, codes=codes, effects=effects)
