"""A composite fit at new points: a sum of kernels in each cell, blended between cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.kernel_loops import Centres
from engine.numerics.parallel import ordered_map, row_blocks
from engine.pilots.composite import CompositeCovariance
from engine.pilots.partition import Membership, Partition

LEAST_WORK_FOR_THREADS = 200_000  # kernel values


@dataclass(frozen=True)
class CellBasis:
    """Each cell has coefficients for the additive terms, the landmarks and its own members.

    An exact fit is one cell with every row, and a low-rank fit one cell with landmarks alone.
    """

    covariance: CompositeCovariance
    partition: Partition
    terms: int  # p, the additive terms
    landmarks: Floats  # (r, D)
    centres: Floats  # (m, D)
    members: Ints  # the centres of each cell in turn
    ends: Ints  # (cells,) where each cell's members end

    @classmethod
    def single(cls, covariance: CompositeCovariance, points: Floats) -> "CellBasis":
        """One cell about these points."""
        count, none = covariance.coordinates, np.empty(0, np.int64)
        return cls(
            covariance,
            Partition.whole(count),
            points.shape[1] - count,
            points[:, :count].copy(),
            np.empty((0, count)),
            none,
            np.zeros(1, np.int64),
        )

    @property
    def size(self) -> int:
        return len(self.members) + self.partition.cells * (self.terms + len(self.landmarks))

    @property
    def width(self) -> int:
        return self.size // self.partition.cells

    def at(self, points: Floats) -> "CellDesign":
        return CellDesign(self, points)

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, None]:
        return self.at(points).times(coefficients), None

    def gradient(self, points: Floats, design: object, coefficients: Floats) -> Floats:
        count, numbers = self.covariance.coordinates, self.covariance.numbers
        weights = self.covariance.weights[:numbers]

        def in_cell(found: Membership) -> Floats:
            assert found.log_gradients is not None
            (additive, *radial), own = self.split(found.cell, coefficients), points[found.rows]
            values, gradient = own[:, count:] @ additive, np.zeros(own.shape)
            gradient[:, count:] = additive
            for centres, part in zip(self._centres_of(found.cell), radial, strict=True):
                planes = self.covariance.radial_parts(own, Centres.of(centres))
                values += planes[0] @ part
                moments = part[:, None] * centres[:, :numbers]
                for plane, weight in zip(planes[1:3], weights.T, strict=False):
                    gradient[:, :numbers] += (
                        2 * weight * ((plane @ part)[:, None] * own[:, :numbers] - plane @ moments)
                    )
            gradient[:, :count] += values[:, None] * found.log_gradients
            return gradient * found.shares[:, None]

        total = np.zeros(points.shape)
        pieces = list(self.pieces(points, gradients=True))
        for found, gradient in zip(
            pieces, ordered_map(in_cell, pieces, parallel=self.worth_threads(points)), strict=True
        ):
            total[found.rows] += gradient
        return total

    def pieces(self, points: Floats, *, gradients: bool = False) -> Iterator[Membership]:
        """Each cell's rows, in blocks that stay in the processor's cache."""
        coordinates = points[:, : self.covariance.coordinates]
        for cell, rows, shares, log_gradients in self.partition.route(
            coordinates, gradients=gradients
        ):
            for part in row_blocks(len(rows), self.width, 64 if gradients else 256):
                yield Membership(
                    cell,
                    rows[part],
                    shares[part],
                    None if log_gradients is None else log_gradients[part],
                )

    def worth_threads(self, points: Floats) -> bool:
        return len(points) * self.width > LEAST_WORK_FOR_THREADS

    def in_cell(self, cell: int, points: Floats, coefficients: Floats) -> Floats:
        additive, *radial = self.split(cell, coefficients)
        values = points[:, self.covariance.coordinates :] @ additive
        for centres, part in zip((self._packed[-1], self._packed[cell]), radial, strict=True):
            if centres.count:
                values += self.covariance.radial_times(points, centres, part)
        return values

    def _start(self, cell: int) -> int:
        return int(self.ends[cell - 1]) if cell else 0

    def _centres_of(self, cell: int) -> tuple[Floats, Floats]:
        return self.landmarks, self.centres[self.members[self._start(cell) : self.ends[cell]]]

    def split(self, cell: int, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        shared = self.terms + len(self.landmarks)
        own = coefficients[
            cell * shared + self._start(cell) : (cell + 1) * shared + self.ends[cell]
        ]
        return own[: self.terms], own[self.terms : shared], own[shared:]

    @cached_property
    def _packed(self) -> list[Centres]:
        """Each cell's members, and last the landmarks."""
        cells = [self._centres_of(cell)[1] for cell in range(self.partition.cells)]
        return [Centres.of(centres) for centres in (*cells, self.landmarks)]


@dataclass(frozen=True)
class CellDesign:
    """The basis at n points. Its values are made block by block, and never held."""

    basis: CellBasis
    points: Floats
    remote: None = None

    def times(self, coefficients: Floats) -> Floats:
        """(size,) -> (n,), or (size, K) -> (n, K)"""
        total = np.zeros((len(self.points), *coefficients.shape[1:]))
        for found, values in self.by_cell(coefficients):
            total[found.rows] += (found.shares * values.T).T
        return total

    def by_cell(self, coefficients: Floats) -> Iterator[tuple[Membership, Floats]]:
        def values(found: Membership) -> tuple[Membership, Floats]:
            return found, self.basis.in_cell(found.cell, self.points[found.rows], coefficients)

        pieces = list(self.basis.pieces(self.points))
        return ordered_map(values, pieces, parallel=self.basis.worth_threads(self.points))
