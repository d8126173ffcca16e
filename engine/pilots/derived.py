"""Coordinates that the composite pilot derives from a row: ratios, jumps and scores of levels.

Each makes rows near, or far apart, in a way that no scale on a single column could. They are found
before tuning, which then gives each a scale like any other coordinate. In shapes, `held` is the
(n, a) numbers in the user's units and within their limits, and `codes` is the (n, c) categories.
"""

from dataclasses import dataclass, field

import numpy as np

from engine.numerics.arrays import Floats, Ints

# A standardised ratio levels off at this size, so that a denominator near 0 makes no wild point.
LARGEST_RATIO = 3.0


@dataclass(frozen=True)
class Ratios:
    """For R pairs of positive numbers u and v: p log u + q log v - offset, levelled off by tanh."""

    numbers: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))  # (R, 2) u and v
    floors: Floats = field(default_factory=lambda: np.empty((0, 2)))  # lower values count as these
    powers: Floats = field(default_factory=lambda: np.empty((0, 2)))  # p and q
    offsets: Floats = field(default_factory=lambda: np.empty(0))  # (R,)

    def __call__(self, held: Floats) -> Floats:
        """(n, R)"""
        logs = np.log(np.maximum(held[:, self.numbers], self.floors))
        ratios = np.einsum("nrs,rs->nr", logs, self.powers) - self.offsets
        return np.asarray(LARGEST_RATIO * np.tanh(ratios / LARGEST_RATIO))

    def slopes(self, held: Floats) -> Floats:
        """(n, R, 2): of each ratio, by its two numbers."""
        pairs = held[:, self.numbers]
        by_logs = (1 - (self(held) / LARGEST_RATIO) ** 2)[:, :, None] * self.powers
        return np.asarray(by_logs * (pairs >= self.floors) / np.maximum(pairs, self.floors))


@dataclass(frozen=True)
class Jumps:
    """For K thresholds: tanh((number - knot) / width), which is -1 below one and 1 above it."""

    numbers: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # (K,)
    knots: Floats = field(default_factory=lambda: np.empty(0))
    widths: Floats = field(default_factory=lambda: np.empty(0))

    def __call__(self, held: Floats) -> Floats:
        """(n, K)"""
        return np.asarray(np.tanh((held[:, self.numbers] - self.knots) / self.widths))

    def slopes(self, held: Floats) -> Floats:
        """(n, K): of each jump, by its number."""
        return (1 - self(held) ** 2) / self.widths


@dataclass(frozen=True)
class LevelScores:
    """For G categories: a number for each level, so that levels with like effects are near."""

    categories: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # (G,)
    # (G, codes). The last column is 0, and also serves any higher code, such as a new level's.
    scores: Floats = field(default_factory=lambda: np.zeros((0, 1)))

    def __call__(self, codes: Floats) -> Floats:
        """(n, G)"""
        count, width = self.scores.shape
        places = np.clip(codes[:, self.categories], 0, width - 1).astype(np.intp)
        return self.scores[np.arange(count), places]


@dataclass(frozen=True)
class Derived:
    """All the derived coordinates: the ratios, then the jumps, and then the scores."""

    ratios: Ratios = field(default_factory=Ratios)
    jumps: Jumps = field(default_factory=Jumps)
    scores: LevelScores = field(default_factory=LevelScores)

    @property
    def count(self) -> int:
        return len(self.ratios.numbers) + len(self.jumps.numbers) + len(self.scores.categories)

    def __call__(self, held: Floats, codes: Floats) -> list[Floats]:
        """The (n, .) coordinates of each kind that there is."""
        coordinates = []
        if len(self.ratios.numbers):
            coordinates.append(self.ratios(held))
        if len(self.jumps.numbers):
            coordinates.append(self.jumps(held))
        if len(self.scores.categories):
            coordinates.append(self.scores(codes))
        return coordinates

    def by_numbers(self, held: Floats, gradient: Floats) -> Floats:
        """Turns an (n, count) gradient by the coordinates into an (n, a) one by the numbers."""
        sizes = [len(self.ratios.numbers), len(self.jumps.numbers)]
        by_ratios, by_jumps, _ = np.hsplit(gradient, np.cumsum(sizes))
        through_ratios = by_ratios[:, :, None] * self.ratios.slopes(held)
        through_jumps = by_jumps * self.jumps.slopes(held)
        total = np.zeros(held.shape)
        # One number may serve several coordinates, so the shares are added and not assigned.
        np.add.at(total.T, self.ratios.numbers, through_ratios.transpose(1, 2, 0))
        np.add.at(total.T, self.jumps.numbers, through_jumps.T)
        return total
