"""A composite fit at new points: a sum of kernels in each cell, blended between cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from engine.numerics.arrays import Floats, Ints
from engine.numerics.centres import Centres
from engine.numerics.composite_gradients import slopes_of_sums
from engine.numerics.parallel import ordered_map, row_blocks
from engine.pilots.composite import CompositeCovariance
from engine.pilots.partition import Membership, Partition

# For fewer kernel values than this, handing blocks to threads costs more than it saves.
LEAST_WORK_FOR_THREADS = 200_000
# A block has at least this many points, so that the cost of its calls stays small beside it.
LEAST_BLOCK_POINTS = 512
# Blocks go to the threads in about so many tasks. More share out evenly, but each wakes a thread.
LEAST_TASKS = 24


@dataclass(frozen=True)
class CellBasis:
    """The composite pilot's basis. The fit at a point blends the fits of the cells that serve it.

    A point has D coordinates, and then p additive terms. A cell's fit is linear in those terms,
    plus the radial covariance about each of r landmarks and about each of the cell's own members.
    The coefficients come cell by cell, and within a cell in that order.

    An exact fit is one cell with every row, and a low-rank fit one cell with landmarks alone.
    """

    covariance: CompositeCovariance
    partition: Partition
    terms: int  # p, the additive terms
    landmarks: Floats  # (r, D)
    centres: Floats  # (m, D)
    members: Ints  # the centres of each cell in turn
    ends: Ints  # (cells,) where each cell's members end

    is_in_cells = True

    @classmethod
    def single(cls, covariance: CompositeCovariance, points: Floats) -> "CellBasis":
        """One cell, with these points as its landmarks and no members."""
        coordinates = covariance.coordinates
        return cls(
            covariance=covariance,
            partition=Partition.whole(coordinates),
            terms=points.shape[1] - coordinates,
            landmarks=points[:, :coordinates].copy(),
            centres=np.empty((0, coordinates)),
            members=np.empty(0, np.int64),
            ends=np.zeros(1, np.int64),
        )

    @property
    def size(self) -> int:
        return len(self.members) + self.partition.cells * (self.terms + len(self.landmarks))

    @property
    def width(self) -> int:
        return self.size // self.partition.cells

    @property
    def derived_numbers(self) -> int:
        """Each centre, and its packed copy."""
        return 2 * (len(self.members) + len(self.landmarks)) * self.covariance.coordinates

    def at(self, points: Floats) -> "CellDesign":
        return CellDesign(self, points)

    def times(self, points: Floats, coefficients: Floats) -> tuple[Floats, None]:
        return self.at(points).times(coefficients), None

    def gradient(self, points: Floats, design: object, coefficients: Floats) -> Floats:
        def gradient_of(piece: Membership) -> Floats:
            return self._blended_gradient(piece, points[piece.rows], coefficients)

        total = np.zeros(points.shape)
        pieces = list(self.pieces(points, gradients=True))
        gradients = ordered_map(gradient_of, pieces, parallel=self.worth_threads(points))
        for piece, gradient in zip(pieces, gradients, strict=True):
            total[piece.rows] += gradient
        return total

    def _blended_gradient(self, piece: Membership, points: Floats, coefficients: Floats) -> Floats:
        """The gradient of one cell's fit times its share, at the piece's own points."""
        assert piece.log_gradients is not None
        coordinates = self.covariance.coordinates
        additive, of_landmarks, of_members = self.split(piece.cell, coefficients)
        gradient = np.zeros(points.shape)
        gradient[:, coordinates:] = additive
        members = self._packed_members[piece.cell]
        for centres, radial in (self._packed_landmarks, of_landmarks), (members, of_members):
            gradient[:, : self.covariance.numbers] += slopes_of_sums(
                points[:, :coordinates], centres, self.covariance.parameters, radial
            )

        values = self.in_cell(piece.cell, points, coefficients)
        # The product rule: (share fit)' = share (fit' + fit log(share)').
        gradient[:, :coordinates] += values[:, None] * piece.log_gradients
        return gradient * piece.shares[:, None]

    def pieces(self, points: Floats, *, gradients: bool = False) -> Iterator[Membership]:
        """The points that each cell serves, in blocks that stay in the processor's cache."""
        coordinates = points[:, : self.covariance.coordinates]
        for membership in self.partition.route(coordinates, gradients=gradients):
            for block in row_blocks(len(membership.rows), self.width, LEAST_BLOCK_POINTS):
                yield membership.part(block)

    def worth_threads(self, points: Floats) -> bool:
        return len(points) * self.width > LEAST_WORK_FOR_THREADS

    def in_cell(self, cell: int, points: Floats, coefficients: Floats) -> Floats:
        """One cell's fit at these points, before it is blended."""
        additive, of_landmarks, of_members = self.split(cell, coefficients)
        values = points[:, self.covariance.coordinates :] @ additive
        landmarks = self._packed_landmarks
        if landmarks.count:
            values += self.covariance.radial_times(points, landmarks, of_landmarks)
        members = self._packed_members[cell]
        if members.count:
            values += self.covariance.radial_times(points, members, of_members)
        return values

    def split(self, cell: int, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Views of one cell's coefficients: of the additive terms, landmarks and members."""
        in_every_cell = self.terms + len(self.landmarks)
        start = cell * in_every_cell + self._start(cell)
        end = (cell + 1) * in_every_cell + self.ends[cell]
        own = coefficients[start:end]
        return own[: self.terms], own[self.terms : in_every_cell], own[in_every_cell:]

    def _start(self, cell: int) -> int:
        """Where the cell's members begin."""
        return int(self.ends[cell - 1]) if cell else 0

    def _members_of(self, cell: int) -> Floats:
        """The coordinates of the cell's members."""
        return self.centres[self.members[self._start(cell) : self.ends[cell]]]

    @cached_property
    def _packed_landmarks(self) -> Centres:
        return Centres.of(self.landmarks)

    @cached_property
    def _packed_members(self) -> list[Centres]:
        return [Centres.of(self._members_of(cell)) for cell in range(self.partition.cells)]


@dataclass(frozen=True)
class CellDesign:
    """The basis at n points. Its values are made block by block, and never stored."""

    basis: CellBasis
    points: Floats
    remote: None = None

    def times(self, coefficients: Floats) -> Floats:
        """(size,) -> (n,), or (size, K) -> (n, K)"""
        total = np.zeros((len(self.points), *coefficients.shape[1:]))
        for piece, values in self.by_cell(coefficients):
            # Transposed, so that the shares scale the rows of a vector or a matrix alike.
            total[piece.rows] += (piece.shares * values.T).T
        return total

    def by_cell(self, coefficients: Floats) -> Iterator[tuple[Membership, Floats]]:
        """Each of the basis's `pieces`, with its cell's fit there before blending."""

        def with_values(piece: Membership) -> tuple[Membership, Floats]:
            return piece, self.basis.in_cell(piece.cell, self.points[piece.rows], coefficients)

        pieces = list(self.basis.pieces(self.points))
        step = max(len(pieces) // LEAST_TASKS, 1)
        tasks = [pieces[start : start + step] for start in range(0, len(pieces), step)]
        done = ordered_map(
            lambda task: list(map(with_values, task)),
            tasks,
            parallel=self.basis.worth_threads(self.points),
        )
        return chain.from_iterable(done)
