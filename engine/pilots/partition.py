"""Overlapping cells: a binary tree of splits, each blended across a narrow band."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Floats, Ints

GROWTH = 1.4  # of the rows in all cells, over the rows, through the overlaps
MOST_BAND_SHARE = 0.08  # of a node's rows, on each side of its split
DESCRIBED_ROWS = 1000


class Membership(NamedTuple):
    """The points that one cell serves. Over all cells, a point's shares sum to 1."""

    cell: int
    rows: Ints
    shares: Floats
    log_gradients: Floats | None  # (rows, D) of the shares


@dataclass(frozen=True)
class Partition:
    """At each node, with t = (direction . u - threshold) / half_width held to [-1, 1], a point
    passes the share (2 + 3t - t^3) / 4 to the second child, and the rest to the first."""

    directions: Floats  # (s, D)
    thresholds: Floats  # (s,)
    half_widths: Floats  # (s,)
    children: Ints  # (s, 2): a later node, or -1 - cell

    @property
    def cells(self) -> int:
        return len(self.thresholds) + 1

    @classmethod
    def whole(cls, dimensions: int) -> "Partition":
        return cls(np.empty((0, dimensions)), np.empty(0), np.empty(0), np.empty((0, 2), np.int64))

    @classmethod
    def of(cls, coordinates: Floats, weights: Floats, numbers: int, cell_rows: int) -> "Partition":
        """Splits along the widest direction, under `weights`, into cells of about so many rows."""
        if len(coordinates) <= cell_rows:
            return cls.whole(coordinates.shape[1])
        cells = int(np.ceil(GROWTH * len(coordinates) / cell_rows))
        band = min((GROWTH ** (1 / np.log2(cells)) - 1) / 2, MOST_BAND_SHARE)
        splits: list[tuple[Floats, float, float]] = []
        children: list[list[int]] = []
        pending, leaves = [(np.arange(len(coordinates)), cells, [0], 0)], 0
        while pending:
            rows, wanted, parent, side = pending.pop()
            wanted = max(wanted, 1 + (len(rows) > 1.25 * cell_rows))
            split = (
                None if wanted == 1 else _split(coordinates[rows], weights, numbers, wanted, band)
            )
            if split is None:
                parent[side], leaves = -1 - leaves, leaves + 1
                continue
            direction, threshold, half_width = split
            parent[side] = len(splits)
            splits.append(split)
            children.append([0, 0])
            along = coordinates[rows] @ direction - threshold
            first = int(np.clip(round(wanted * np.mean(along < 0)), 1, wanted - 1))
            pending.append((rows[along > -half_width], wanted - first, children[-1], 1))
            pending.append((rows[along < half_width], first, children[-1], 0))
        if not splits:
            return cls.whole(coordinates.shape[1])
        directions, thresholds, half_widths = map(np.array, zip(*splits, strict=True))
        return cls(directions, thresholds, half_widths, np.array(children))

    def route(self, coordinates: Floats, *, gradients: bool = False) -> list[Membership]:
        """For each cell that serves any of these points, in the cells' order."""
        count, found = len(coordinates), []
        start = np.zeros(coordinates.shape) if gradients else None
        pending = [Membership(0 if self.cells > 1 else -1, np.arange(count), np.ones(count), start)]
        while pending:
            node, rows, shares, log_gradients = pending.pop()
            if node < 0:
                found.append(Membership(-1 - node, rows, shares, log_gradients))
                continue
            direction = self.directions[node] / self.half_widths[node]
            along = coordinates[rows] @ direction - self.thresholds[node] / self.half_widths[node]
            for side, sign in ((1, 1.0), (0, -1.0)):
                inside = np.flatnonzero(sign * along > -1 + 1e-6)
                if len(inside):
                    t = np.minimum(sign * along[inside], 1)
                    share, passed = (1 + t) ** 2 * (2 - t) / 4, None
                    if log_gradients is not None:
                        passed = log_gradients[inside] + np.outer(
                            0.75 * sign * (1 - t * t) / share, direction
                        )
                    child = int(self.children[node, side])
                    pending.append(Membership(child, rows[inside], shares[inside] * share, passed))
        return found


def _split(
    coordinates: Floats, weights: Floats, numbers: int, cells: int, band: float
) -> tuple[Floats, float, float] | None:
    direction = _widest_direction(
        coordinates[:: len(coordinates) // DESCRIBED_ROWS + 1], weights, numbers
    )
    ordered = np.sort(coordinates @ direction)
    # The threshold lies between two distinct values, so that ties go one way.
    rises = 1 + np.flatnonzero(np.diff(ordered) > 1e-12 * np.abs(ordered[[0, -1]]).max())
    if not len(rises):
        return None
    at = int(rises[np.abs(rises - len(ordered) * (cells // 2) / cells).argmin()])
    threshold = float(ordered[at - 1] + ordered[at]) / 2
    if direction[numbers:].any():  # nothing lies between two levels
        return direction, threshold, 0.25
    reach = int(band * len(ordered))
    below, above = ordered[max(at - 1 - reach, 0)], ordered[min(at + reach, len(ordered) - 1)]
    return direction, threshold, float(min(threshold - below, above - threshold))


def _widest_direction(coordinates: Floats, weights: Floats, numbers: int) -> Floats:
    """The numbers' first principal axis, or a category if it varies more."""
    direction, widest = np.zeros(len(weights)), -1.0
    if numbers:
        roots = np.sqrt(weights[:numbers])
        centred = (coordinates[:, :numbers] - coordinates[:, :numbers].mean(axis=0)) * roots
        axis = np.eye(1, numbers, int(centred.var(axis=0).argmax()))[0]
        for _ in range(4):  # the power method, roughly: any wide direction will do
            pulled = (centred @ axis) @ centred
            axis = pulled / (np.linalg.norm(pulled) or 1.0)
        direction[:numbers], widest = axis * roots, float(np.var(centred @ axis))
    for column in range(numbers, len(weights)):
        shares = np.bincount(coordinates[:, column].astype(np.intp)) / len(coordinates)
        if (variance := weights[column] * (1 - shares @ shares) / 2) > widest:
            direction, widest = np.eye(1, len(weights), column)[0], variance
    return direction
