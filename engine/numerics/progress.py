"""One callback reports progress, and cancels the work by raising."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

# Called with the name of the stage, and the share of the whole job that is done.
ProgressCallback: TypeAlias = Callable[[str, float], None]


@dataclass(frozen=True)
class Progress:
    """The stretch from `start` to `end` of the whole job's progress.

    A step calls it with the share of its own work that is done, from 0 to 1, and need not know
    where it lies in the job. Nothing is reported until a stage has been named.
    """

    callback: ProgressCallback | None = None
    stage: str = ""
    start: float = 0.0
    end: float = 1.0

    def __call__(self, done: float) -> None:
        self.report(self.stage, done)

    def report(self, stage: str, done: float) -> None:
        if self.callback is not None and stage:
            self.callback(stage, self._overall(done))

    def part(self, start: float, end: float, stage: str | None = None) -> "Progress":
        """The stretch between two shares of this one. Making it reports that it has begun."""
        part = replace(
            self, stage=stage or self.stage, start=self._overall(start), end=self._overall(end)
        )
        part(0.0)
        return part

    def as_one_stage(self) -> "Progress":
        """The same stretch, whose parts all report this stage, whatever stages they name."""
        return Progress(lambda _, done: self(done), self.stage)

    def _overall(self, done: float) -> float:
        return self.start + done * (self.end - self.start)


SILENT = Progress()
