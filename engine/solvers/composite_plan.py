"""Which algorithm solves a composite pilot, at what size, and what that costs."""

from dataclasses import dataclass

import numpy as np

from engine.inputs.settings import Budget, Settings
from engine.pilots.partition import GROWTH
from engine.solvers.lanczos import steps_for
from engine.summary import Algorithm

FLOPS, KERNEL_SECONDS = 5e10, 2.5e-9
MOST_EIGEN_ROWS, MOST_CHOLESKY_ROWS = 1000, 6000
MOST_STEPS, MOST_LANCZOS_VALUES = 120, 5e7
LEAST_CELL_ROWS, MOST_CELL_ROWS = 64, 2500
LEAST_RANK, LEAST_RANK_ALONE, MOST_RANK = 128, 360, 1200
WORK = 1.1e11  # operations in one factorisation of 12,000 rows
FACTOR_SHARE, KERNEL_SHARE = 0.15, 0.08  # of the job's memory, for the cells' factors and kernels


@dataclass(frozen=True)
class CompositePlan:
    algorithm: Algorithm  # under "cells", landmarks alone are used where they suffice
    rank: int = 0
    cell_rows: int = 0
    steps: int = 0
    probes: int = 0
    spare_bytes: float = 0.0

    @property
    def rank_alone(self) -> int:
        """Without cells to pay for, there can be more landmarks."""
        return max(self.rank, LEAST_RANK_ALONE) if self.algorithm == "cells" else self.rank

    @classmethod
    def of(
        cls, rows: int, settings: Settings, budget: Budget, *, brief: bool = False
    ) -> "CompositePlan":
        """A `brief` fit serves only to predict held-out rows, so it needs no long path."""
        if settings.rank is not None:
            return cls("landmarks", settings.rank)
        affordable = rows <= MOST_CHOLESKY_ROWS and 24 * rows**2 <= budget.memory_bytes / 2
        exact = settings.solver == "exact" or (
            settings.solver == "auto" and (affordable or rows <= MOST_EIGEN_ROWS)
        )
        small = rows <= MOST_CHOLESKY_ROWS and not brief
        reach = 72 if settings.cross_validates else 32 if small else 3 if brief else 5
        steps = steps_for(max(reach, 2 * (settings.min_iterations or 1)))
        too_many_steps = steps > most_steps(rows)
        if exact and (rows <= MOST_EIGEN_ROWS / (4 if brief else 1) or too_many_steps):
            return cls("eigen")
        probes = 16 if small else 4 if rows <= 50_000 else 1
        if exact:
            return cls("cholesky", 0, rows, steps, probes)
        # The work of one factorisation grows slowly with the rows, until the least sizes.
        work = WORK * (rows / 12_000) ** 0.2 / rows
        rank = int(np.clip(np.sqrt(work / 10), LEAST_RANK, MOST_RANK))
        room = int(FACTOR_SHARE * budget.memory_bytes / (4 * GROWTH * rows))
        if too_many_steps or room < LEAST_CELL_ROWS:
            return cls("landmarks", int(np.clip(np.sqrt(work / 2), LEAST_RANK_ALONE, MOST_RANK)))
        rank = min(rank, int(np.sqrt(budget.memory_bytes / 2000)))  # the cells at work must fit too
        cell_rows = min(2 * rank, room, MOST_CELL_ROWS)
        return cls("cells", rank, cell_rows, steps, probes, KERNEL_SHARE * budget.memory_bytes)

    def cost(self, rows: int, features: int) -> tuple[float, float]:
        """The seconds and the bytes of one solve."""
        n, terms = float(rows), 9 * features + 40
        pair = KERNEL_SECONDS + 1e-10 * features + 2 * terms / FLOPS
        r, m = (
            min(self.rank, rows),
            rows if self.algorithm == "eigen" else min(self.cell_rows, rows),
        )
        if self.algorithm == "eigen":
            return 2e-10 * n**3 + n * n * pair, 8 * n * (6 * n + 3 * terms)
        placed = n * (GROWTH if self.algorithm == "cells" else 1)
        factoring = (2 * r * r + 2 * m * r + m * m / 3) / FLOPS + (r + m / 2) * pair
        stepping = (self.steps + 1) * (2 * r * pair + 1e-9 * m)
        held = 4 * placed * m + 16 * m * (m + 2 * r + terms) + self.spare_bytes
        streamed = 8 * n * (3 * self.steps + 6 * self.probes) + 8 * (4 * r + 4000) * (
            3 * r + 3 * terms
        )
        return placed * (factoring + stepping), held + streamed


def most_steps(rows: int) -> int:
    return int(np.clip(MOST_LANCZOS_VALUES / rows, 24, MOST_STEPS))
