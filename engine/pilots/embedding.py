"""From features in the user's units to the coordinates in which a pilot measures distance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Floats, Ints
from engine.numerics.tanh_loop import overwrite_with_tanh

# A number is clipped this many of its ranges beyond the data. That keeps the arithmetic finite
# for absurd inputs, and is too far out to change a sane one.
FAR_RANGES = 1000.0


@dataclass(frozen=True)
class Embedding:
    """The map from a row to its point: a coordinate for each number, then each category's axes.

    A number x is clipped to [low, high] and standardised, as t = (x - centre) / scale. Its
    coordinate is a line plus J smooth steps, called bends:

        u = slope t + sum_j heights_j tanh((t - knots_j) / widths_j).

    A named smoother has slope 1 and no knots. A category takes its level's row of a table.
    """

    numbers: Ints  # (a,) the columns of x that are numbers
    low: Floats  # (a,)
    high: Floats  # (a,)
    centre: Floats  # (a,)
    scale: Floats  # (a,)
    slope: Floats  # (a,)
    knots: Floats  # (a, J)
    widths: Floats  # (a, J)
    heights: Floats  # (a, J)
    tables: dict[int, Floats]  # column of x -> (levels, axes)

    needs_expansion = False

    @property
    def trend_columns(self) -> Ints:
        return np.empty(0, np.int64)

    def __call__(self, x: Floats) -> Floats:
        """(n, d) -> (n, dimensions)"""
        coordinates = self.standardised(x)
        if self.knots.size:
            bends = np.einsum("naj,aj->na", self.bends(coordinates), self.heights)
            coordinates = coordinates * self.slope + bends
        else:
            coordinates *= self.slope
        if not self.tables:
            return coordinates
        levels = [table[x[:, column].astype(np.intp)] for column, table in self.tables.items()]
        return np.hstack([coordinates, *levels])

    def standardised(self, x: Floats) -> Floats:
        """(n, d) -> (n, a): t for each number."""
        return (self.held(x) - self.centre) / self.scale

    def held(self, x: Floats) -> Floats:
        """(n, d) -> (n, a): each number in the user's units, clipped to its limits."""
        numbers = x[:, self.numbers] if self.tables else x
        clipped: Floats = np.minimum(np.maximum(numbers, self.low), self.high)
        return clipped

    def bends(self, standardised: Floats) -> Floats:
        """(n, a) -> (n, a, J): tanh((t - knots_j) / widths_j)"""
        numbers, steps_each = self.knots.shape
        # As (n, a J), since NumPy is slow along a last axis as short as J.
        steps: Floats = standardised.repeat(steps_each, axis=1)
        steps -= self.knots.ravel()
        steps /= self.widths.ravel()
        overwrite_with_tanh(steps)
        return steps.reshape(len(steps), numbers, steps_each)

    def slopes(self, x: Floats, gradient: Floats) -> Floats:
        """A gradient by the coordinates as one by the columns of x. Categories get NaN."""
        tanh_slopes = 1 - self.bends(self.standardised(x)) ** 2
        stretch = self.slope + np.einsum("naj,aj->na", tanh_slopes, self.heights / self.widths)
        numbers = x[:, self.numbers]
        # Where a number is clipped, the fit is level along it.
        unclipped = (numbers >= self.low) & (numbers <= self.high)
        by_coordinates = gradient[:, : len(self.numbers)]
        slopes = np.full(x.shape, np.nan)
        slopes[:, self.numbers] = by_coordinates * stretch * unclipped / self.scale
        return slopes

    def with_average_levels(self, sample: Sample) -> "Embedding":
        """A copy with one more code for each category, for a level that training did not have.

        That code lies at the mean of the training rows' coordinates.
        """
        tables = {}
        for column, table in self.tables.items():
            counts = np.bincount(sample.x[:, column].astype(np.intp), minlength=len(table))
            shares = counts / sample.rows
            tables[column] = np.vstack([table, shares @ table])
        return replace(self, tables=tables)

    @cached_property
    def dimensions(self) -> int:
        return len(self.numbers) + sum(table.shape[1] for table in self.tables.values())


def level_table(feature: Feature) -> Floats:
    """(levels, axes): coordinates that put any two levels at distance 1."""
    if feature.dimensions == 1:
        return np.arange(feature.levels, dtype=float)[:, None]
    return np.diag(np.full(feature.levels, np.sqrt(0.5)))


def scaled_embedding(sample: Sample, scales: Floats) -> Embedding:
    """Each feature divided by its scale, and clipped within FAR_RANGES ranges of the data."""
    numbers = np.flatnonzero([not feature.levels for feature in sample.features])
    low = sample.x.min(axis=0)[numbers]
    high = sample.x.max(axis=0)[numbers]
    no_knots = np.empty((len(numbers), 0))
    return Embedding(
        numbers=numbers,
        low=low - FAR_RANGES * (high - low),
        high=high + FAR_RANGES * (high - low),
        centre=np.array([np.median(sample.x[:, column]) for column in numbers]),
        scale=scales[numbers],
        slope=np.ones(len(numbers)),
        knots=no_knots,
        widths=no_knots,
        heights=no_knots,
        tables={
            column: level_table(feature) / scales[column]
            for column, feature in enumerate(sample.features)
            if feature.levels
        },
    )


def standard_deviations(sample: Sample) -> Floats:
    """(d,): each feature's standard deviation, or 1 for a constant.

    A category's is that of its coordinates in `level_table`, with their variances summed.
    """
    spreads = np.ones(len(sample.features))
    for column, feature in enumerate(sample.features):
        values = sample.x[:, column]
        if np.ptp(values) == 0:
            continue
        if feature.levels:
            shares = np.bincount(values.astype(np.intp)) / sample.rows
            # A variance is half the mean squared distance between two rows: here 1 if they differ.
            variance = (1 - shares @ shares) / 2
            spreads[column] = np.sqrt(variance * sample.rows / (sample.rows - 1))
        else:
            # Measured from the first value, so that a large offset costs no digits.
            spreads[column] = np.std(values - values[0], ddof=1)
    return spreads
