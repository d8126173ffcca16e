"""What `engine.fit` asks of a way to fit. There are two: a named smoother's, and `auto`'s."""

from dataclasses import dataclass, field
from typing import Protocol

from engine.columns.column_choice import ColumnRules
from engine.columns.expansion import Expansion
from engine.diagnostics.advice import Advice
from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.inputs.screening import Screened
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import Progress
from engine.prediction.trend import Trend
from engine.solvers.cost import Shape, SolveEstimate
from engine.summary import AutoChoice
from engine.validation.held_out import HeldOutRows
from engine.validation.training_fit import TrainingFit


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The training rows as a pilot sees them: without gaps, and with cycles spelled out."""

    sample: Sample
    settings: Settings  # as asked, with no defaults filled in, but written for these columns
    expansion: Expansion  # which made them
    features: tuple[Feature, ...]  # that they came from
    answers_gaps: bool  # whether the model must answer gaps and new levels


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What a procedure found."""

    training: TrainingFit
    settings: Settings  # resolved, and such that asking for them again would repeat the fit
    held_out: HeldOutRows | None  # None if the procedure validated nothing
    notices: list[Notice] = field(default_factory=list)  # about the pilot
    choice: AutoChoice | None = None
    trend: Trend | None = None


class Procedure(Protocol):
    """The methods are in the order in which a fit calls them."""

    @property
    def column_rules(self) -> ColumnRules:
        """How features become columns."""

    @property
    def learns_noise_scale(self) -> bool:
        """Whether intervals may widen where held-out errors are larger."""

    @property
    def advice(self) -> Advice:
        """The warnings whose wording depends on who chose the pilot."""

    def estimate(self, settings: Settings, shape: Shape, budget: Budget) -> SolveEstimate:
        """What one solve would cost, before there is a pilot. `settings` are resolved."""

    def screen(self, sample: Sample, settings: Settings) -> Screened:
        """The rows to fit."""

    def for_selection(self, settings: Settings, resolved: Settings) -> Settings:
        """The settings of the named smoother that scores each candidate set of features."""

    def fit(self, columns: Columns, budget: Budget, progress: Progress) -> Fitted:
        """Finds the pilot, k and beta_k."""
