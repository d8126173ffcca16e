"""The scale on which the target is smoothed, and the way back to means in the user's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from engine.errors import DataError
from engine.inputs.settings import ScaleName
from engine.numerics.arrays import Floats

UNLIMITED = float(np.finfo(float).max)
_LARGEST_LOG, _LARGEST_ROOT = 300.0, 1e65  # both give 1e130, so that squares stay finite


@dataclass(frozen=True)
class TargetScale:
    """The mean of y, given the fit m on this scale, is held to [low, high] and is

    identity  m
    log       factor exp(m)
    sqrt      m^2 + factor m + offset, with m at least 0: the last two terms are its variance
    """

    name: ScaleName = "identity"
    factor: float = 0.0
    offset: float = 0.0
    low: float = -UNLIMITED
    high: float = UNLIMITED

    def __call__(self, y: Floats) -> Floats:
        return y if self.name == "identity" else np.log(y) if self.name == "log" else np.sqrt(y)

    def inverse(self, values: Floats) -> Floats:
        """For quantiles, which pass through unchanged."""
        return self._limited(self._undone(values))

    def mean(self, fit: Floats) -> Floats:
        if self.low == -UNLIMITED and self.name == "identity":
            return fit
        means = self._undone(fit)
        if self.name == "log":
            means = self.factor * means
        elif self.name == "sqrt":
            means = means + self.factor * np.maximum(fit, 0) + self.offset
        return self._limited(means)

    def within_limits(self, fit: Floats) -> Floats:
        """A fit far past a limit is wrong, not sure. Its interval is drawn from the limit."""
        return (
            self._limited(fit)
            if self.name == "identity"
            else np.maximum(fit, 0)
            if self.name == "sqrt"
            else fit
        )

    def slope(self, fit: Floats) -> Floats:
        """The derivative of `mean`."""
        means = self.mean(fit)
        slopes = means if self.name == "log" else np.ones(len(fit))
        if self.name == "sqrt":
            slopes = np.where(fit > 0, 2 * fit + self.factor, 0.0)
        return np.where((means > self.low) & (means < self.high), slopes, 0.0)

    def deviation(self, fit: Floats, std_errors: Floats) -> Floats:
        """A standard error of the fit as one of the mean. The limits do not make it surer."""
        if self.name == "identity":
            return std_errors
        centre = np.maximum(fit, std_errors) if self.name == "sqrt" else fit
        return (self.mean(centre + std_errors) - self.mean(centre - std_errors)) / 2

    def corrected(self, y: Floats, fit: Floats, weights: Floats) -> "TargetScale":
        """With the constants that these out-of-sample fits call for."""
        if self.name == "log":
            # Duan's smearing, in the ratio form that keeps the overall mean.
            return replace(self, factor=float(weights @ y / (weights @ self._undone(fit))))
        if self.name == "sqrt":
            root, unit = np.sqrt(weights), float(np.sqrt(y.max())) or 1.0
            terms = np.column_stack([np.maximum(fit, 0) / unit, np.ones(len(fit))])
            found = nnls(terms * root[:, None], root * ((np.sqrt(y) - fit) / unit) ** 2)[0]
            return replace(self, factor=float(found[0] * unit), offset=float(found[1] * unit**2))
        return self

    def limited_like(self, y: Floats) -> "TargetScale":
        """Never negative if y never is, and within [0, 1] if y is 0 or 1."""
        is_binary = ((y == 0) | (y == 1)).all()
        return replace(
            self, low=0.0 if y.min() >= 0 else self.low, high=1.0 if is_binary else self.high
        )

    def _undone(self, values: Floats) -> Floats:
        if self.name == "log":
            return np.exp(np.minimum(values, _LARGEST_LOG))
        return values if self.name == "identity" else np.clip(values, 0, _LARGEST_ROOT) ** 2

    def _limited(self, values: Floats) -> Floats:
        return np.minimum(np.maximum(values, self.low), self.high)


def possible_scales(least: float) -> list[ScaleName]:
    """For a target whose lowest value this is."""
    names: list[ScaleName] = ["identity", "sqrt", "log"]
    return names[: 1 + int(least >= 0) + int(least > 0)]


def require_possible(name: ScaleName, least: float) -> None:
    if name not in possible_scales(least):
        needs = "above 0" if name == "log" else "of 0 or more"
        raise DataError(
            "invalid_target_scale",
            f"'target_scale' is {name}, which needs a target {needs}, and this one goes down to "
            f"{least:g}. Use {' or '.join(possible_scales(least))}, or leave it out.",
        )
