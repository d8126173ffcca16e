"""How the size of the errors changes from row to row."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import row_blocks


def predictors(x: Floats, fit: Floats, spreads: Floats) -> Floats:
    """What the scale may depend on: the columns, the fit, and log sqrt(1 + its variance)."""
    return np.column_stack([x, fit, np.log(spreads)])


@dataclass(frozen=True)
class Ramps:
    """(u[column] - start) / width, held to [0, 1]; or, where the width is 0, u[column] == start."""

    columns: Ints
    starts: Floats
    widths: Floats

    def at(self, u: Floats) -> Floats:
        beyond = np.clip(u[:, self.columns], -1e150, 1e150) - self.starts
        rising = np.minimum(np.maximum(beyond, 0), self.widths) / np.where(
            self.widths > 0, self.widths, 1
        )
        return np.where(self.widths > 0, rising, beyond == 0)


@dataclass(frozen=True)
class NoiseScale(Ramps):
    """An error's size is multiplied by exp(ramps . coefficients + intercept), within bounds."""

    coefficients: Floats
    intercept: float
    least: float  # of that exponent
    most: float
    widest_spread: float  # among the rows that it was learned from

    def multipliers(self, x: Floats, fit: Floats, spreads: Floats) -> Floats:
        u, exponents = predictors(x, fit, spreads), np.empty(len(x))
        for rows in row_blocks(len(x), len(self.columns)):
            exponents[rows] = self.at(u[rows]) @ self.coefficients + self.intercept
        return self.beyond_experience(np.exp(np.clip(exponents, self.least, self.most)), spreads)

    def beyond_experience(self, multipliers: Floats, spreads: Floats) -> Floats:
        """A quiet region may shrink only as much variance as held-out rows have vouched for."""
        known = np.minimum(self.widest_spread / spreads, 1) ** 2
        return np.asarray(
            np.sqrt(known * multipliers**2 + (1 - known) * np.maximum(multipliers, 1) ** 2)
        )
