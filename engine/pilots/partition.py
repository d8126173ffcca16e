"""Overlapping cells: a binary tree of splits, each blended across a narrow band.

A point inside a split's band belongs to both sides, with shares that sum to 1. The shares change
smoothly across the band, so a fit that is blended by them is smooth at the cells' borders.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Floats, Ints

# Through their overlaps, the cells together hold about this many times the rows. More overlap
# blends them more gently, but costs time and memory in proportion.
OVERLAP_FACTOR = 1.4
# A band takes at most this share of a node's rows on each side of its split. It binds in a tree
# of few levels, where OVERLAP_FACTOR would allow very wide bands. Found by trial.
MOST_BAND_SHARE = 0.08
# A node is split again, beyond the plan, if it has this many times the rows wanted in a cell.
# Some slack avoids halving a cell that is only a little too large.
MOST_OVERSIZE = 1.25
# A split's direction is found from at most this many rows, since any wide direction will do.
DESCRIBED_ROWS = 1000
# For the same reason, the power method takes only this many steps.
POWER_STEPS = 4
# Positions that differ by less than this share of the largest are equal but for rounding.
TIE_TOLERANCE = 1e-12
# Codes are whole numbers, so a band this narrow about a threshold between two holds no level.
HALF_WIDTH_BETWEEN_LEVELS = 0.25
# A point this near a band's edge, in half widths, is left out of the side where its share is all
# but 0. The share is divided by, in gradients and in a cell's noise.
EDGE_MARGIN = 1e-6

# The columns of `Partition.children`: the sides below and above the threshold.
_BELOW = 0
_ABOVE = 1
# Each side, with the sign that makes a position on it positive. A stack visits the last first.
_SIDES = ((_ABOVE, 1.0), (_BELOW, -1.0))


class Membership(NamedTuple):
    """The points that one cell serves. Over all cells, a point's shares sum to 1."""

    cell: int
    rows: Ints  # the points' places among those that were routed
    shares: Floats  # (rows,)
    log_gradients: Floats | None  # (rows, D): the gradient of log(share), if it was asked for

    def part(self, block: slice) -> "Membership":
        """The same for a run of its points."""
        log_gradients = None if self.log_gradients is None else self.log_gradients[block]
        return Membership(self.cell, self.rows[block], self.shares[block], log_gradients)


class _Split(NamedTuple):
    direction: Floats  # (D,)
    threshold: float
    half_width: float  # of the band


class _Pending(NamedTuple):
    """A node that is yet to be split or made a cell."""

    rows: Ints
    cells: int  # how many it is meant to yield
    parent: list[int]  # its parent's pair of children, in which its number is to be written
    side: int


@dataclass(frozen=True)
class Partition:
    """A tree of s splits, which divides points of D coordinates among s + 1 cells.

    At each node, a point u has the position t = (direction . u - threshold) / half_width, clipped
    to [-1, 1]. It passes the share (2 + 3t - t^3) / 4 to the second child, and the rest to the
    first. Its share of a cell is the product of those on the way there.
    """

    directions: Floats  # (s, D)
    thresholds: Floats  # (s,)
    half_widths: Floats  # (s,)
    children: Ints  # (s, 2): the number of a later node, or -1 - cell for a cell

    @property
    def cells(self) -> int:
        return len(self.thresholds) + 1

    @classmethod
    def whole(cls, dimensions: int) -> "Partition":
        """A single cell, with no splits."""
        return cls(
            directions=np.empty((0, dimensions)),
            thresholds=np.empty(0),
            half_widths=np.empty(0),
            children=np.empty((0, 2), np.int64),
        )

    @classmethod
    def of(cls, coordinates: Floats, weights: Floats, numbers: int, cell_rows: int) -> "Partition":
        """Splits (n, D) points along their widest directions, into cells of about `cell_rows`.

        The first `numbers` coordinates are numbers, and the others are codes. `weights`, (D,),
        multiply each coordinate's squared differences in judging what is widest.
        """
        if len(coordinates) <= cell_rows:
            return cls.whole(coordinates.shape[1])
        planned_cells = int(np.ceil(OVERLAP_FACTOR * len(coordinates) / cell_rows))
        # Each level of the tree multiplies the rows by 1 + 2 band. All levels together multiply
        # them by OVERLAP_FACTOR.
        growth_per_level = OVERLAP_FACTOR ** (1 / np.log2(planned_cells))
        band = min((growth_per_level - 1) / 2, MOST_BAND_SHARE)

        splits: list[_Split] = []
        children: list[list[int]] = []
        next_cell = 0
        # The root has no parent, so its number goes to a list that nothing reads.
        pending = [_Pending(np.arange(len(coordinates)), planned_cells, parent=[0], side=0)]
        while pending:
            rows, cells, parent, side = pending.pop()
            if len(rows) > MOST_OVERSIZE * cell_rows:
                cells = max(cells, 2)
            split = None
            if cells > 1:
                split = _split(coordinates[rows], weights, numbers=numbers, cells=cells, band=band)
            if split is None:
                parent[side] = -1 - next_cell
                next_cell += 1
                continue
            parent[side] = len(splits)
            splits.append(split)
            pair = [0, 0]
            children.append(pair)
            offsets = coordinates[rows] @ split.direction - split.threshold
            cells_below = int(np.clip(round(cells * np.mean(offsets < 0)), 1, cells - 1))
            above = rows[offsets > -split.half_width]
            below = rows[offsets < split.half_width]
            pending.append(_Pending(above, cells - cells_below, parent=pair, side=_ABOVE))
            pending.append(_Pending(below, cells_below, parent=pair, side=_BELOW))

        if not splits:
            return cls.whole(coordinates.shape[1])
        return cls(
            directions=np.array([split.direction for split in splits]),
            thresholds=np.array([split.threshold for split in splits]),
            half_widths=np.array([split.half_width for split in splits]),
            children=np.array(children),
        )

    def route(self, coordinates: Floats, *, gradients: bool = False) -> list[Membership]:
        """The membership of each cell that serves any of these (n, D) points, in cell order."""
        count = len(coordinates)
        root = 0 if self.cells > 1 else -1  # numbered as in `children`
        root_gradients = np.zeros(coordinates.shape) if gradients else None
        # Each entry is a node, and the rows, shares and gradients with which points reach it.
        pending = [(root, np.arange(count), np.ones(count), root_gradients)]
        memberships = []
        while pending:
            node, rows, shares, log_gradients = pending.pop()
            if node < 0:
                cell = -1 - node
                memberships.append(Membership(cell, rows, shares, log_gradients))
                continue
            half_width = self.half_widths[node]
            direction = self.directions[node] / half_width
            positions = coordinates[rows] @ direction - self.thresholds[node] / half_width
            for side, sign in _SIDES:
                inside = np.flatnonzero(sign * positions > -1 + EDGE_MARGIN)
                if not len(inside):
                    continue
                t = np.minimum(sign * positions[inside], 1)
                share = (1 + t) ** 2 * (2 - t) / 4  # factored, to stay accurate near 0
                child_gradients = None
                if log_gradients is not None:
                    log_slopes = 0.75 * sign * (1 - t * t) / share
                    child_gradients = log_gradients[inside] + np.outer(log_slopes, direction)
                child = int(self.children[node, side])
                pending.append((child, rows[inside], shares[inside] * share, child_gradients))
        return memberships


def _split(
    coordinates: Floats, weights: Floats, *, numbers: int, cells: int, band: float
) -> _Split | None:
    """The split of a node that is to yield `cells` cells, or None if its points all tie.

    `band` is the share of the points, on each side of the threshold, that both sides get.
    """
    stride = len(coordinates) // DESCRIBED_ROWS + 1
    direction = _widest_direction(coordinates[::stride], weights, numbers)
    positions = np.sort(coordinates @ direction)
    count = len(positions)

    # The threshold lies between two distinct values, so that ties go one way.
    largest = max(abs(positions[0]), abs(positions[-1]))
    possible_cuts = 1 + np.flatnonzero(np.diff(positions) > TIE_TOLERANCE * largest)
    if not len(possible_cuts):
        return None
    ideal_cut = count * (cells // 2) / cells
    cut = int(possible_cuts[np.abs(possible_cuts - ideal_cut).argmin()])
    threshold = float(positions[cut - 1] + positions[cut]) / 2

    is_category = direction[numbers:].any()
    if is_category:
        return _Split(direction, threshold, HALF_WIDTH_BETWEEN_LEVELS)
    band_rows = int(band * count)
    lowest = positions[max(cut - 1 - band_rows, 0)]
    highest = positions[min(cut + band_rows, count - 1)]
    half_width = float(min(threshold - lowest, highest - threshold))
    return _Split(direction, threshold, half_width)


def _widest_direction(coordinates: Floats, weights: Floats, numbers: int) -> Floats:
    """(D,): the numbers' first principal axis, or the axis of a category if that varies more."""
    dimensions = len(weights)
    direction = np.zeros(dimensions)
    largest_variance = -1.0
    if numbers:
        axis, largest_variance = _principal_axis(coordinates[:, :numbers], weights[:numbers])
        direction[:numbers] = axis
    for column in range(numbers, dimensions):
        shares = np.bincount(coordinates[:, column].astype(np.intp)) / len(coordinates)
        # Half the mean squared distance between two rows, which is the weight if they differ.
        variance = weights[column] * (1 - shares @ shares) / 2
        if variance > largest_variance:
            direction = _unit_vector(dimensions, column)
            largest_variance = variance
    return direction


def _principal_axis(values: Floats, weights: Floats) -> tuple[Floats, float]:
    """Roughly the direction in which weighted numbers vary most, and their variance along it."""
    scales = np.sqrt(weights)
    centred = (values - values.mean(axis=0)) * scales
    axis = _unit_vector(len(weights), int(centred.var(axis=0).argmax()))
    for _ in range(POWER_STEPS):
        stretched = (centred @ axis) @ centred
        axis = stretched / (np.linalg.norm(stretched) or 1.0)
    return axis * scales, float(np.var(centred @ axis))


def _unit_vector(dimensions: int, axis: int) -> Floats:
    vector = np.zeros(dimensions)
    vector[axis] = 1.0
    return vector
