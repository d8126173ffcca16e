"""The scale on which the target is smoothed, and the way back to means in the user's units.

Each scale is a class. The rest of the engine calls its methods, and never asks which one it has.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit

from engine.errors import DataError
from engine.inputs.settings import ScaleName
from engine.numerics.arrays import Floats

UNLIMITED = float(np.finfo(float).max)
# A fit is held below these before its scale is undone. Both give 1e130, whose square is finite.
LARGEST_LOG = 300.0
LARGEST_ROOT = 1e65
# A share is held this far from 0 and 1 before its logit is taken. Found by trial.
LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class TargetScale(ABC):
    """A transform of the target, with what turns a fit m on that scale into the mean of y.

    Undoing the transform gives a median. `factor` and `offset` correct that to a mean, each scale
    in its own way, and the mean is then held to [low, high].
    """

    name: ClassVar[ScaleName]
    needs: ClassVar[str]  # of the target, in words

    factor: float = 0.0
    offset: float = 0.0
    low: float = -UNLIMITED
    high: float = UNLIMITED

    @staticmethod
    @abstractmethod
    def allows(least: float) -> bool:
        """Whether a target that goes down to `least` can be put on this scale."""

    @abstractmethod
    def transform(self, y: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, fit: Floats) -> Floats: ...

    @abstractmethod
    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> Self:
        """With the `factor` and `offset` that these out-of-sample fits call for."""

    @abstractmethod
    def _undone(self, values: Floats) -> Floats:
        """The inverse of `transform`."""

    @abstractmethod
    def _free_slope(self, fit: Floats, means: Floats) -> Floats:
        """The derivative of `mean`, were there no limits."""

    def log_stretch(self, y: Floats) -> Floats:
        """The logarithm of the derivative of `transform`."""
        return np.zeros(len(y))

    def quantile(self, values: Floats) -> Floats:
        """A quantile on this scale, as one of y. It needs no correction."""
        return self._limited(self._undone(values))

    def median(self, fit: Floats) -> Floats:
        return self.quantile(fit)

    def refitted(self, medians: Floats, least: float) -> Floats:
        """Another fit's medians on this scale. `least` is the lowest target."""
        # A fit on another scale may have predicted a value that has no log or root.
        return self.transform(np.maximum(medians, least / 2))

    def errors(self, y: Floats, fit: Floats, scaled_errors: Floats) -> Floats:
        """In the user's units, given the same errors on this scale."""
        return y - self.mean(fit)

    def slope(self, fit: Floats) -> Floats:
        """The derivative of `mean`."""
        means = self.mean(fit)
        is_free = (means > self.low) & (means < self.high)
        return np.where(is_free, self._free_slope(fit, means), 0.0)

    def deviation(self, fit: Floats, std_errors: Floats) -> Floats:
        """A standard error of the fit as one of the mean."""
        return (self.mean(fit + std_errors) - self.mean(fit - std_errors)) / 2

    def within_limits(self, fit: Floats) -> Floats:
        """A fit far past a limit is wrong, not sure. Its interval is drawn from the limit."""
        return fit

    def limited_like(self, y: Floats) -> Self:
        """Never negative if y never is, and within [0, 1] if y is 0 or 1."""
        is_binary = ((y == 0) | (y == 1)).all()
        low = 0.0 if y.min() >= 0 else self.low
        high = 1.0 if is_binary else self.high
        return replace(self, low=low, high=high)

    def _limited(self, values: Floats) -> Floats:
        return np.minimum(np.maximum(values, self.low), self.high)


class Identity(TargetScale):
    """The target as it is. The mean is m."""

    name = "identity"
    needs = "of any size"

    @staticmethod
    def allows(least: float) -> bool:
        return True

    def transform(self, y: Floats) -> Floats:
        return y

    def mean(self, fit: Floats) -> Floats:
        return fit if self.low == -UNLIMITED else self._limited(fit)

    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> Self:
        return self

    def median(self, fit: Floats) -> Floats:
        return fit

    def refitted(self, medians: Floats, least: float) -> Floats:
        return medians

    def errors(self, y: Floats, fit: Floats, scaled_errors: Floats) -> Floats:
        return scaled_errors

    def deviation(self, fit: Floats, std_errors: Floats) -> Floats:
        return std_errors  # the limits do not make it surer

    def within_limits(self, fit: Floats) -> Floats:
        return self._limited(fit)

    def _undone(self, values: Floats) -> Floats:
        return values

    def _free_slope(self, fit: Floats, means: Floats) -> Floats:
        return np.ones(len(fit))


class Log(TargetScale):
    """The mean is factor exp(m)."""

    name = "log"
    needs = "above 0"

    @staticmethod
    def allows(least: float) -> bool:
        return least > 0

    def transform(self, y: Floats) -> Floats:
        return np.log(y)

    def log_stretch(self, y: Floats) -> Floats:
        return -np.log(y)

    def mean(self, fit: Floats) -> Floats:
        return self._limited(self.factor * self._undone(fit))

    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> Self:
        """Duan's smearing, in the ratio form that keeps the overall mean."""
        return replace(self, factor=float(weights @ y / (weights @ self._undone(fit))))

    def _undone(self, values: Floats) -> Floats:
        return np.exp(np.minimum(values, LARGEST_LOG))

    def _free_slope(self, fit: Floats, means: Floats) -> Floats:
        return means


class SquareRoot(TargetScale):
    """The mean is m^2 + factor m + offset, with m at least 0. The last two are m's variance."""

    name = "sqrt"
    needs = "of 0 or more"

    @staticmethod
    def allows(least: float) -> bool:
        return least >= 0

    def transform(self, y: Floats) -> Floats:
        return np.sqrt(y)

    def log_stretch(self, y: Floats) -> Floats:
        # The derivative is infinite at 0, which stands for all that is too small to be recorded.
        smallest = y[y > 0].min(initial=y.max() or 1.0)
        return np.asarray(-np.log(2 * np.sqrt(np.maximum(y, smallest / 4))))

    def mean(self, fit: Floats) -> Floats:
        return self._limited(self._undone(fit) + self.factor * np.maximum(fit, 0) + self.offset)

    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> Self:
        """Regresses the squared errors on m and 1, with coefficients of 0 or more."""
        unit = float(np.sqrt(y.max())) or 1.0  # brings both terms to one size
        terms = np.column_stack([np.maximum(fit, 0) / unit, np.ones(len(fit))])
        squares = ((np.sqrt(y) - fit) / unit) ** 2
        root = np.sqrt(weights)
        (factor, offset), _ = nnls(terms * root[:, None], root * squares)
        return replace(self, factor=float(factor * unit), offset=float(offset * unit**2))

    def deviation(self, fit: Floats, std_errors: Floats) -> Floats:
        # The mean is level below 0, which would make a fit near 0 look surer than it is.
        return super().deviation(np.maximum(fit, std_errors), std_errors)

    def within_limits(self, fit: Floats) -> Floats:
        return np.maximum(fit, 0)

    def _undone(self, values: Floats) -> Floats:
        return np.clip(values, 0, LARGEST_ROOT) ** 2

    def _free_slope(self, fit: Floats, means: Floats) -> Floats:
        return np.where(fit > 0, 2 * fit + self.factor, 0.0)


class Logit(TargetScale):
    """The binomial family's link. The mean is the share 1 / (1 + exp(-m)) of the way to `high`."""

    name = "identity"  # as a `target_scale`: a link is no transform of the target
    needs = "between two values"

    @staticmethod
    def allows(least: float) -> bool:
        return False  # it is for that family alone

    def transform(self, y: Floats) -> Floats:
        shares = (y - self.low) / (self.high - self.low)
        return np.asarray(logit(np.clip(shares, LEAST_SHARE, 1 - LEAST_SHARE)))

    def mean(self, fit: Floats) -> Floats:
        return self._limited(self._undone(fit))

    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> Self:
        return self

    def _undone(self, values: Floats) -> Floats:
        return np.asarray(self.low + (self.high - self.low) * expit(values))

    def _free_slope(self, fit: Floats, means: Floats) -> Floats:
        return np.asarray((self.high - self.low) * expit(fit) * expit(-fit))


IDENTITY = Identity()
SQUARE_ROOT = SquareRoot()
# From the mildest transform to the strongest, each with no correction or limits yet.
SCALES: dict[ScaleName, TargetScale] = {
    scale.name: scale for scale in (IDENTITY, SQUARE_ROOT, Log())
}


def possible_scales(least: float) -> list[TargetScale]:
    """For a target whose lowest value this is."""
    return [scale for scale in SCALES.values() if scale.allows(least)]


def require_possible(name: ScaleName, least: float) -> None:
    if not SCALES[name].allows(least):
        others = " or ".join(scale.name for scale in possible_scales(least))
        raise DataError(
            "invalid_target_scale",
            f"'target_scale' is {name}, which needs a target {SCALES[name].needs}, and this one "
            f"goes down to {least:g}. Use {others}, or leave it out.",
        )
