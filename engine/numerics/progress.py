"""One callback reports progress, and cancels the work by raising."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

ProgressCallback: TypeAlias = Callable[[str, float], None]


@dataclass(frozen=True)
class Progress:
    """A stretch of the whole job's progress, so that each step counts from 0 to 1."""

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
        part = replace(
            self, stage=stage or self.stage, start=self._overall(start), end=self._overall(end)
        )
        part(0.0)
        return part

    def as_one_stage(self) -> "Progress":
        """Whatever stages its parts name, they are reported as this one."""
        return Progress(lambda _, done: self(done), self.stage)

    def _overall(self, done: float) -> float:
        return self.start + done * (self.end - self.start)


SILENT = Progress()
