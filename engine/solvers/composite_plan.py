"""Which algorithm solves a composite pilot, at what size, and what that costs.

From the smallest tables to the largest, the algorithms are:

    eigen       one eigendecomposition
    cholesky    one Cholesky factor of all rows, and Lanczos's process
    cells       landmarks, a factor for each cell of rows, and Lanczos's process
    landmarks   landmarks alone
"""

from dataclasses import dataclass

import numpy as np

from engine.inputs.settings import Budget, Settings
from engine.pilots.partition import OVERLAP_FACTOR
from engine.solvers.lanczos import steps_for
from engine.solvers.unit_costs import (
    FLOAT_BYTES,
    FLOPS,
    Cost,
    eigen_cost,
    landmark_cost,
    value_seconds,
)
from engine.summary import Algorithm

# The exact algorithms. Both take time cubic in the rows, but a Cholesky factor takes far less.
# Up to here, an eigendecomposition is cheap. It serves every k, and its df are no estimate.
MOST_EIGEN_ROWS = 1000
# A brief fit needs few Lanczos steps, so the Cholesky factor pays sooner. Found by trial.
MOST_BRIEF_EIGEN_ROWS = 250
# Past this, exactness is not worth its time. Found by trial.
MOST_CHOLESKY_ROWS = 6000
# Past this, landmarks are so much cheaper that they are tried first, and a brief fit takes cells.
MOST_ROWS_WITHOUT_LANDMARKS = 2000
# The Cholesky algorithm needs room for so many n x n matrices.
CHOLESKY_MATRICES = 3
# They may take this share of the job's memory, which leaves the rest for the fit around them.
CHOLESKY_MEMORY_SHARE = 0.5

# The reach is the k that the first run of Lanczos's process must serve. Too long a reach wastes
# steps, and one that k outgrows costs another run. All four were found by trial.
# Cross-validation has the longest (24 steps), since a second run repeats every split.
CROSS_VALIDATED_REACH = 72
# Steps are cheap on a small table (16 steps).
SMALL_TABLE_REACH = 32
# On a large table, each step is a costly pass over all rows (6 steps).
LARGE_TABLE_REACH = 5
# A brief fit needs its own k and no path beyond it (4 steps).
BRIEF_REACH = 3
# The reach is at least this multiple of `min_iterations`, to leave the search some room.
REACH_PER_LEAST_ITERATION = 2

# Each step keeps a vector of n values. This many values in all (400 MB) limit the steps.
MOST_LANCZOS_VALUES = 5e7
# However many the rows, there are steps enough for `CROSS_VALIDATED_REACH`.
ALWAYS_ALLOWED_STEPS = 24
# However few the rows, this bounds a run's time. It serves k up to 1,800. Found by trial.
MOST_LANCZOS_STEPS = 120

# Probes are the random vectors that estimate the df. More of them give a steadier estimate, and
# make each step dearer. The counts were found by trial.
SMALL_TABLE_PROBES = 16
# For a larger table, and for a brief fit.
USUAL_PROBES = 4
# Past so many rows, one probe serves.
MOST_ROWS_FOR_SEVERAL_PROBES = 50_000

# The operations that one factorisation may take, which set the rank: more work buys accuracy
# with time. Found by trial.
REFERENCE_WORK = 1.1e11
# The size of table that gets exactly that allowance.
REFERENCE_ROWS = 12_000
# The allowance grows as this power of the rows, so larger tables get lower ranks. Found by trial.
WORK_EXPONENT = 0.2
# With r landmarks and cells of 2r rows, `cost` counts about this times r^2 operations a row.
WORK_WITH_CELLS = 10
# With landmarks alone, it counts this times r^2.
WORK_ALONE = 2

# However many the rows, so many landmarks hold the broad part. Found by trial.
LEAST_RANK_WITH_CELLS = 128
# Without cells, the landmarks must hold the detail too. Found by trial.
LEAST_RANK_ALONE = 360
# However few the rows, this bounds the r x r matrices. Found by trial.
MOST_RANK = 1200
# A brief fit with cells has at most this many. On tables with fine detail that overstates the
# held-out error by up to 2%, and it halves the time.
MOST_BRIEF_RANK = 500
ROWS_PER_BRIEF_LANDMARK = 10
# The cells being factored must fit in memory too: the job needs this times r^2. Found by trial.
BYTES_PER_SQUARED_RANK = 2000

# Larger cells keep more of what the landmarks miss, and cost more for each row. Found by trial.
CELL_ROWS_PER_LANDMARK = 2
# Where memory allows only smaller cells than this, landmarks serve alone. Found by trial.
LEAST_CELL_ROWS = 64
# A cell's factor takes time cubic in its rows. Found by trial.
MOST_CELL_ROWS = 2500
# The share of the job's memory for the cells' factors, which are all held at once.
FACTOR_MEMORY_SHARE = 0.15
# A factor is a packed triangle, so an entry of the full matrix costs half a float.
FACTOR_BYTES = FLOAT_BYTES / 2
# The share for kernel values between rows and landmarks. What is held is not made again each step.
KERNEL_MEMORY_SHARE = 0.08

# Solving with a cell's factor, for each entry of the full matrix.
CELL_SOLVE_SECONDS = 1e-9
# Each step of Lanczos's process leaves vectors of n values: its own, the Ritz vector, and S times
# that. Each probe needs as many.
VECTORS_PER_STEP = 3


@dataclass(frozen=True)
class CompositePlan:
    """An algorithm and its sizes. A size that the algorithm has no use for is 0."""

    algorithm: Algorithm
    rank: int = 0  # the number of landmarks
    cell_rows: int = 0  # the rows in one cell; "cholesky" has one cell of all rows
    steps: int = 0  # of the first run of Lanczos's process
    probes: int = 0  # random vectors, from which the df are estimated
    spare_bytes: float = 0.0  # for holding kernel values between the steps
    rank_alone: int = (
        0  # at least so many landmarks are tried first, and used alone if they suffice
    )
    brief: bool = False

    @classmethod
    def of(
        cls, rows: int, settings: Settings, budget: Budget, *, brief: bool = False
    ) -> "CompositePlan":
        """A `brief` fit serves only to predict held-out rows, so it needs no long path."""
        if settings.rank is not None:
            return cls("landmarks", rank=settings.rank)
        steps = steps_for(_reach(rows, settings, brief=brief))
        too_many_steps = steps > most_steps(rows)
        probes = _probes(rows, brief=brief)

        tries_landmarks = settings.solver == "auto" and rows > MOST_ROWS_WITHOUT_LANDMARKS
        if _is_exact(rows, settings, budget) and not (brief and tries_landmarks):
            most_eigen_rows = MOST_BRIEF_EIGEN_ROWS if brief else MOST_EIGEN_ROWS
            if rows <= most_eigen_rows or too_many_steps:
                return cls("eigen")
            alone = LEAST_RANK_ALONE if tries_landmarks else 0
            return cls("cholesky", rank_alone=alone, cell_rows=rows, steps=steps, probes=probes)

        work_per_row = REFERENCE_WORK * (rows / REFERENCE_ROWS) ** WORK_EXPONENT / rows
        # Cells overlap, so they have OVERLAP_FACTOR times as many members as there are rows.
        factor_memory = FACTOR_MEMORY_SHARE * budget.memory_bytes
        affordable_cell_rows = int(factor_memory / (FACTOR_BYTES * OVERLAP_FACTOR * rows))
        if too_many_steps or affordable_cell_rows < LEAST_CELL_ROWS:
            rank = int(np.clip(np.sqrt(work_per_row / WORK_ALONE), LEAST_RANK_ALONE, MOST_RANK))
            return cls("landmarks", rank=rank)

        rank = int(
            np.clip(np.sqrt(work_per_row / WORK_WITH_CELLS), LEAST_RANK_WITH_CELLS, MOST_RANK)
        )
        rank = min(rank, int(np.sqrt(budget.memory_bytes / BYTES_PER_SQUARED_RANK)))
        if brief:
            rank = min(rank, MOST_BRIEF_RANK, rows // ROWS_PER_BRIEF_LANDMARK)
        return cls(
            "cells",
            rank=rank,
            rank_alone=LEAST_RANK_ALONE,
            brief=brief,
            cell_rows=min(CELL_ROWS_PER_LANDMARK * rank, affordable_cell_rows, MOST_CELL_ROWS),
            steps=steps,
            probes=probes,
            spare_bytes=KERNEL_MEMORY_SHARE * budget.memory_bytes,
        )

    def cost(self, rows: int, features: int) -> Cost:
        """One solve, with r landmarks and m rows a cell."""
        if self.algorithm == "eigen":
            return eigen_cost(rows, features)
        r = min(self.rank, rows)
        m = min(self.cell_rows, rows)
        members = rows * OVERLAP_FACTOR if self.algorithm == "cells" else rows

        # A member meets half of its cell. The cell's products with the landmarks' features take
        # 2 m r operations for it, and the Cholesky factor m^2 / 3.
        factoring = m / 2 * value_seconds(features) + (2 * m * r + m * m / 3) / FLOPS
        # A product with S meets the landmarks twice, and solves with the cell's factor.
        stepping = self.steps * (2 * r * value_seconds(features) + m * CELL_SOLVE_SECONDS)
        held = FACTOR_BYTES * members * m + self.spare_bytes
        # A cell's matrix and its factor exist together for a moment.
        working = 2 * m * (m + r) + VECTORS_PER_STEP * rows * (self.steps + self.probes)
        of_cells = Cost(members * (factoring + stepping), held + FLOAT_BYTES * working)
        return landmark_cost(members, r, features) + of_cells


def most_steps(rows: int) -> int:
    """The longest run of Lanczos's process that is allowed on so many rows."""
    return int(np.clip(MOST_LANCZOS_VALUES / rows, ALWAYS_ALLOWED_STEPS, MOST_LANCZOS_STEPS))


def _is_exact(rows: int, settings: Settings, budget: Budget) -> bool:
    """Whether an exact solve was asked for, or is open to choice and cheap enough."""
    if settings.solver != "auto":
        return settings.solver == "exact"
    if rows <= MOST_EIGEN_ROWS:
        return True
    needed_bytes = CHOLESKY_MATRICES * FLOAT_BYTES * rows**2
    fits_in_memory = needed_bytes <= CHOLESKY_MEMORY_SHARE * budget.memory_bytes
    return rows <= MOST_CHOLESKY_ROWS and fits_in_memory


def _reach(rows: int, settings: Settings, *, brief: bool) -> int:
    """The largest k that the first run of Lanczos's process must serve."""
    if settings.cross_validates:
        reach = CROSS_VALIDATED_REACH
    elif brief or (settings.iterations and rows > MOST_CHOLESKY_ROWS):
        reach = BRIEF_REACH
    elif rows <= MOST_CHOLESKY_ROWS:
        reach = SMALL_TABLE_REACH
    else:
        reach = LARGE_TABLE_REACH
    return max(reach, REACH_PER_LEAST_ITERATION * (settings.min_iterations or 1))


def _probes(rows: int, *, brief: bool) -> int:
    if rows <= MOST_CHOLESKY_ROWS and not brief:
        return SMALL_TABLE_PROBES
    return USUAL_PROBES if rows <= MOST_ROWS_FOR_SEVERAL_PROBES else 1
