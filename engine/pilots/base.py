"""What the rest of the engine asks of a pilot."""

from typing import Protocol

from engine.pilots.basis import Coordinates


class Pilot(Protocol):
    """The smoother S that the iteration starts from.

    A pilot only says what S is. A solver in `engine.solvers` decomposes it.
    """

    @property
    def embedding(self) -> Coordinates:
        """The map from a row to the point at which the pilot measures distances."""

    @property
    def bandwidths(self) -> dict[str, float] | None:
        """Each feature's bandwidth or length scale in its own units, if the pilot has them."""

    @property
    def penalty(self) -> float | None:
        """The weight of the roughness penalty. None if there is none, or it is yet to be found."""

    @property
    def landmarks_per_df(self) -> float:
        """A low-rank solver may stop at this many landmarks for each of the fit's df.

        It is infinite where no such rule holds, and only the bound on the lost df counts.
        """
