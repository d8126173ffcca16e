"""The smooth fit m_k itself, on the scale that was smoothed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.inputs.sample import LARGEST
from engine.monotone import MonotonePart
from engine.numerics.arrays import Bools, Floats
from engine.numerics.parallel import ordered_map, row_blocks
from engine.pilots.basis import Basis, Coordinates, Variance

# Rows are evaluated in blocks. Larger blocks take fewer calls, and more memory.
LEAST_BLOCK_ROWS = 512
# Variances and slopes hold the whole basis at a block's rows, so their blocks are smaller.
LEAST_DESIGN_BLOCK_ROWS = 256
# A cell shares its work among the rows that meet it, so there a block is as large as memory
# allows: this many coordinates, or 32 MiB.
CELL_BLOCK_VALUES = 2**22


class Evaluation(NamedTuple):
    """A surface at n rows. What was not asked for is None."""

    values: Floats  # (n,)
    remote: Bools  # (n,) answered from the nearest landmark
    variances: Floats | None  # (n,) in units of the noise variance
    slopes: Floats | None  # (n, e)


@dataclass(frozen=True)
class Surface:
    """The fit as a function of a row's e columns.

    m(x) = mean + basis(embedding(x)) . coefficients + any monotone curves
    """

    embedding: Coordinates
    basis: Basis
    coefficients: Floats  # (basis.size,)
    mean: float
    variance: Variance
    monotone: MonotonePart = field(default_factory=MonotonePart)

    def at(self, x: Floats, *, variances: bool = False, slopes: bool = False) -> Evaluation:
        """At finite rows x, (n, e), in blocks of bounded size."""
        values = np.empty(len(x))
        remote = np.zeros(len(x), dtype=bool)
        fit_variances = np.empty(len(x)) if variances else None
        fit_slopes = np.empty(x.shape) if slopes else None
        needs_design = variances or slopes

        def fill(rows: slice) -> None:
            points = self.embedding(x[rows])
            design = self.basis.at(points) if needs_design else None
            if design is None:
                centred, is_remote = self.basis.times(points, self.coefficients)
            else:
                centred = design.times(self.coefficients)
                is_remote = design.remote
            values[rows] = centred + self.mean
            if is_remote is not None:
                remote[rows] = is_remote
            if fit_variances is not None:
                fit_variances[rows] = self.variance.at(points, design)
            if fit_slopes is not None:
                gradient = self.basis.gradient(points, design, self.coefficients)
                fit_slopes[rows] = self.embedding.slopes(x[rows], gradient)

        # The values of a lone cell share no work, so threads can embed the rows too.
        is_lone_cell = self.basis.width == self.basis.size
        in_cells = self.basis.is_in_cells and (needs_design or not is_lone_cell)
        if in_cells:
            least_rows = CELL_BLOCK_VALUES // self.embedding.dimensions
        elif needs_design:
            least_rows = LEAST_DESIGN_BLOCK_ROWS
        else:
            least_rows = LEAST_BLOCK_ROWS
        blocks = row_blocks(len(x), self.basis.size, least_rows)
        if len(blocks) == 1:
            fill(blocks[0])
        else:
            # Cells use the threads themselves.
            for _ in ordered_map(fill, blocks, parallel=not in_cells):
                pass
        if self.monotone.curves:
            values += self.monotone.values(x)
            if fit_variances is not None:
                fit_variances += self.monotone.variances(x)
            if fit_slopes is not None:
                self.monotone.add_slopes(fit_slopes, x)
        return Evaluation(values, remote, fit_variances, fit_slopes)

    def unfollowed_trend(self, x: Floats) -> Floats:
        """How far the fit would have moved, had it kept its slope where it is held level.

        The embedding holds each number within bounds, so the fit is level beyond them. The result,
        (n,), is the sum over a row's numbers of |slope at the bound times distance past it|.
        """
        embedding = self.embedding
        distances = np.zeros(len(x))
        numbers = np.clip(x[:, embedding.numbers], -LARGEST, LARGEST)
        within = np.clip(numbers, *self._bounds)
        rows = np.flatnonzero((numbers != within).any(axis=1))
        if len(rows):
            held = x[rows]
            held[:, embedding.numbers] = within[rows]
            slopes = self.at(held, slopes=True).slopes
            assert slopes is not None
            rises = np.nan_to_num(slopes[:, embedding.numbers]) * (numbers - within)[rows]
            distances[rows] = np.abs(rises).sum(axis=1)
        return distances

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """For each number, the range beyond which the fit is level."""
        low = self.embedding.low.copy()
        high = self.embedding.high.copy()
        for curve in self.monotone.curves:
            is_own = self.embedding.numbers == curve.column
            low[is_own] = curve.knots[0]
            high[is_own] = curve.knots[-1]
        return low, high
