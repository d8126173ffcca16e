"""What the search for k asks of a solver. There is one solver for each kind of pilot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar

from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import Progress
from engine.pilots.base import Pilot
from engine.solvers.cost import Shape, SolveEstimate
from engine.solvers.spectrum import Spectrum

PilotKind_contra = TypeVar("PilotKind_contra", bound=Pilot, contravariant=True)
LikelyK: TypeAlias = Callable[[Spectrum], int]
"""Tells where the iteration would stop on a spectrum, which must then be accurate that far."""


@dataclass(frozen=True, kw_only=True)
class Task:
    """The rows to decompose a pilot on, and the rules for doing it."""

    sample: Sample
    settings: Settings  # resolved
    budget: Budget
    brief: bool = False  # the fit serves only to predict held-out rows


class Solver(Protocol[PilotKind_contra]):
    @property
    def grows_rank(self) -> bool:
        """Whether it adds landmarks until they serve the likely k. If not, its size is planned."""

    def decompose(
        self, pilot: PilotKind_contra, task: Task, likely_k: LikelyK, progress: Progress
    ) -> Spectrum:
        """The pilot's spectrum, by the algorithm that the settings and the budget call for."""

    def decompose_like(
        self, whole: Spectrum, pilot: PilotKind_contra, task: Task, progress: Progress
    ) -> Spectrum:
        """The spectrum of a training set, which serves each k that the `whole` sample's does."""

    def rank_suffices(self, spectrum: Spectrum, k: int) -> bool:
        """Whether iteration k loses few enough df to the landmarks."""

    def estimate(
        self, settings: Settings, shape: Shape, budget: Budget, rank: int | None
    ) -> SolveEstimate:
        """What one decomposition costs. `rank` is the one reached, if known; 0 means exact."""
