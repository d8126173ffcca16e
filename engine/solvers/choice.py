"""The solver for each kind of pilot. Outside a pilot's own solver, only this table names it."""

from typing import Any

from engine.numerics.progress import Progress
from engine.pilots.base import Pilot
from engine.pilots.composite import CompositePilot
from engine.pilots.kernel import KernelPilot
from engine.pilots.spline import SplinePilot
from engine.solvers.composite_solver import CompositeSolver
from engine.solvers.dense_kernel import dense_kernel
from engine.solvers.dense_spline import dense_spline
from engine.solvers.growing_rank import GrowingRankSolver
from engine.solvers.low_rank_kernel import low_rank_kernel
from engine.solvers.low_rank_spline import low_rank_spline
from engine.solvers.solver import Solver, Task
from engine.solvers.spectrum import Spectrum

_SOLVERS: dict[type[Pilot], Solver[Any]] = {
    KernelPilot: GrowingRankSolver(dense=dense_kernel, low_rank=low_rank_kernel),
    SplinePilot: GrowingRankSolver(dense=dense_spline, low_rank=low_rank_spline),
    CompositePilot: CompositeSolver(),
}


def solver_for(pilot: Pilot) -> Solver[Pilot]:
    return _SOLVERS[type(pilot)]


def decompose_like(
    whole: Spectrum, task: Task, progress: Progress, *, retuned: Pilot | None
) -> Spectrum:
    """A training set's spectrum, with the `whole` sample's pilot unless one was retuned for it."""
    pilot = retuned or whole.pilot
    return solver_for(pilot).decompose_like(whole, pilot, task, progress)
