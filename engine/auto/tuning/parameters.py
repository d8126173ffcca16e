"""Tuning's parameters: how one is declared, its prior, and its place in the vector that Adam moves.

Starting values are for a target of variance 1. Each is also the mean of its parameter's prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, overload

import numpy as np

from engine.numerics.arrays import Floats

# The prior standard deviation of a part's overall size, as a logarithm. More lets a small table
# chase its noise, and less holds it to the start. Found by trial.
SIZE_SPREAD = 0.8
# The logarithm of a deviation of 0. Its exponential underflows, so the cost has no gradient there.
SWITCHED_OFF = -1000.0


@dataclass(frozen=True)
class Independent:
    """A prior under which each value is normal about its start, with this standard deviation."""

    spread: float

    def gradient(self, offsets: Floats, tightening: float) -> Floats:
        return offsets / self.spread**2


@dataclass(frozen=True)
class Pooled:
    """A prior for logarithms that should be alike, such as the scales of all coordinates.

    Each is normal about the mean of them all, with variance spread^2 / tightening. That mean is
    normal about the start, with standard deviation SIZE_SPREAD.
    """

    spread: float

    def gradient(self, offsets: Floats, tightening: float) -> Floats:
        if not len(offsets):
            return offsets
        mean = offsets.sum() / len(offsets)
        about_mean = (offsets - mean) * tightening / self.spread**2
        gradient: Floats = about_mean + mean / SIZE_SPREAD**2 / len(offsets)
        return gradient


@dataclass(frozen=True, eq=False, kw_only=True)
class Scalar:
    """Declares a parameter that is one number. The declaration is the key to its value."""

    start: float
    prior: Independent


@dataclass(frozen=True, eq=False, kw_only=True)
class Array:
    """Declares `size` numbers, with one start or one for each. It may be empty."""

    size: int
    start: float | Floats
    prior: Independent | Pooled


Parameter: TypeAlias = Scalar | Array


def log_deviation(*, start_variance: float) -> Scalar:
    """Declares the logarithm of one term's standard deviation, under the usual prior."""
    return Scalar(start=np.log(start_variance) / 2, prior=Independent(SIZE_SPREAD))


def log_share(coordinates: int) -> float:
    """log(1 / sqrt(D)). Added to a start, it keeps a sum of D squares the same for any D."""
    return float(-np.log(coordinates) / 2)


@dataclass(frozen=True)
class Values:
    """A vector of parameters, or a gradient, that is read and written by declaration.

    For example: `values[noise.log_deviation] = 0.0`. An array is read as a view of the vector.
    """

    vector: Floats
    places: dict[Parameter, slice]

    @overload
    def __getitem__(self, parameter: Scalar) -> float: ...

    @overload
    def __getitem__(self, parameter: Array) -> Floats: ...

    def __getitem__(self, parameter: Parameter) -> float | Floats:
        entries = self.vector[self.places[parameter]]
        return entries.item() if isinstance(parameter, Scalar) else entries

    def __setitem__(self, parameter: Parameter, value: float | Floats) -> None:
        self.vector[self.places[parameter]] = value


class Layout:
    """Gives each declared parameter its place in one vector."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        # All scalars come first and then all arrays, each in the order given. Tuning draws one
        # random number for each place, so any other order gives every fit another result.
        sizes: dict[Parameter, int] = {each: 1 for each in parameters if isinstance(each, Scalar)}
        sizes |= {each: each.size for each in parameters if isinstance(each, Array)}

        self.places: dict[Parameter, slice] = {}
        end = 0
        for parameter, size in sizes.items():
            self.places[parameter] = slice(end, end + size)
            end += size

        self.start: Floats = np.empty(end)
        for parameter, place in self.places.items():
            self.start[place] = parameter.start

    def values(self, vector: Floats) -> Values:
        """A view, not a copy."""
        return Values(vector, self.places)

    def prior_gradient(self, vector: Floats, tightening: float) -> Floats:
        """The gradient of minus the log prior. `Pooled` says what `tightening` does."""
        offsets = vector - self.start
        gradient = np.empty(len(vector))
        for parameter, place in self.places.items():
            gradient[place] = parameter.prior.gradient(offsets[place], tightening)
        return gradient
