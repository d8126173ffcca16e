"""What the rest of the engine asks of a pilot."""

from dataclasses import dataclass
from typing import Protocol

from engine.inputs.sample import Sample
from engine.numerics.progress import Progress
from engine.pilots.embedding import Embedding
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum


@dataclass(frozen=True)
class RankRequest:
    most: int
    seed: int
    enough_trace: float = 0.0  # stop early once no more than this is lost
    guide: LowRankSpectrum | None = None  # an earlier try, which shows the rows served worst


class Pilot(Protocol):
    @property
    def embedding(self) -> Embedding: ...

    @property
    def bandwidths(self) -> dict[str, float] | None: ...

    @property
    def penalty(self) -> float | None: ...

    @property
    def landmarks_per_df(self) -> float:
        """The rank for each df at which the spectrum's tail stops mattering, if there is one."""

    def exact(self, sample: Sample) -> ExactSpectrum: ...

    def low_rank(
        self, sample: Sample, request: RankRequest, progress: Progress
    ) -> LowRankSpectrum: ...
