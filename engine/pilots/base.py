"""What the rest of the engine asks of a pilot."""

from typing import Protocol

from engine.pilots.basis import Coordinates


class Pilot(Protocol):
    @property
    def embedding(self) -> Coordinates: ...

    @property
    def bandwidths(self) -> dict[str, float] | None: ...

    @property
    def penalty(self) -> float | None: ...

    @property
    def landmarks_per_df(self) -> float:
        """The rank for each df at which the spectrum's tail stops mattering, if there is one."""
