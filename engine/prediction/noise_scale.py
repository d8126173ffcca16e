"""How the size of the errors changes from row to row.

A row's spread is sqrt(1 + v), with v the fit's variance there in units of the noise variance. It
is the size of error to expect there, in units of the noise, if the noise is the same everywhere.
"""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import row_blocks

# Predictors are held within this, so that subtracting a ramp's start cannot overflow.
LARGEST_PREDICTOR = 1e150
# After the columns, `predictors` has the fit and the log of the spread.
EXTRA_PREDICTORS = 2


def predictors(x: Floats, fit: Floats, spreads: Floats) -> Floats:
    """What the scale may depend on, (n, e + 2): the columns, the fit, and the log of the spread."""
    return np.column_stack([x, fit, np.log(spreads)])


@dataclass(frozen=True)
class Ramps:
    """Functions of the `predictors` u, each of which rises from 0 to 1 along one column.

    A ramp is (u[column] - start) / width, held to [0, 1]. One of width 0 marks a category's level:
    it is 1 where u[column] equals its start, and 0 elsewhere.
    """

    columns: Ints  # (z,)
    starts: Floats  # (z,)
    widths: Floats  # (z,)

    def at(self, u: Floats) -> Floats:
        """Every ramp at every row, (n, z)."""
        beyond = np.clip(u[:, self.columns], -LARGEST_PREDICTOR, LARGEST_PREDICTOR) - self.starts
        has_width = self.widths > 0
        divisors = np.where(has_width, self.widths, 1)
        rising = np.minimum(np.maximum(beyond, 0), self.widths) / divisors
        return np.where(has_width, rising, beyond == 0)


@dataclass(frozen=True)
class NoiseScale(Ramps):
    """An error's size is multiplied by exp(ramps . coefficients + intercept), within bounds."""

    coefficients: Floats
    intercept: float
    least: float  # the bounds of that exponent
    most: float
    widest_spread: float  # among the rows that it was learned from

    def multipliers(self, x: Floats, fit: Floats, spreads: Floats) -> Floats:
        """How much larger than usual the errors are at these rows, (n,)."""
        u = predictors(x, fit, spreads)
        exponents = np.empty(len(x))
        for rows in row_blocks(len(x), len(self.columns)):
            exponents[rows] = self.at(u[rows]) @ self.coefficients + self.intercept
        return self.beyond_experience(np.exp(np.clip(exponents, self.least, self.most)), spreads)

    def beyond_experience(self, multipliers: Floats, spreads: Floats) -> Floats:
        """The multipliers, made cautious where the fit is less sure than at any held-out row.

        A multiplier below 1 shrinks only the share of the variance that is within `widest_spread`.
        Nothing has shown that the rest is smaller where the noise is.
        """
        seen_share = np.minimum(self.widest_spread / spreads, 1) ** 2
        seen = seen_share * multipliers**2
        unseen = (1 - seen_share) * np.maximum(multipliers, 1) ** 2
        return np.asarray(np.sqrt(seen + unseen))
