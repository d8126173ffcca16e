"""A way to fit that has been tuned and validated, and can now be used on all rows."""

from typing import Protocol

from engine.auto.job import Job
from engine.auto.tuning.tune import Tuning
from engine.inputs.settings import Settings
from engine.numerics.progress import Progress
from engine.validation.held_out import HeldOutRows
from engine.validation.training_fit import TrainingFit

# The share of one fit's progress that is done once k is chosen. It only paces the progress bar.
K_CHOSEN_PROGRESS = 0.95


class Candidate(Protocol):
    @property
    def tunings(self) -> list[Tuning]:
        """The last is the final fit's."""

    @property
    def held_out(self) -> HeldOutRows: ...

    @property
    def settings(self) -> Settings:
        """Resolved, and such that asking for them again would repeat the fit."""

    def validated_for(self, job: Job, progress: Progress) -> "Candidate":
        """The same family and tunings, validated again under that job's settings."""

    def fit_all_rows(self, progress: Progress) -> TrainingFit: ...
