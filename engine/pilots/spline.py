"""Thin-plate, Duchon and Matérn pilots: a free polynomial plus a penalised radial part.

With e the eigenvalues of the radial kernel on the complement of the polynomials, the pilot
has eigenvalue 1 for each polynomial and e / (e + penalty) for the rest.
"""

from dataclasses import dataclass

from engine.inputs.defaults import DEFAULT_DF
from engine.pilots.embedding import Embedding
from engine.pilots.spline_basis import Radial


@dataclass(frozen=True)
class SplinePilot:
    """A smoothing spline: S y holds the values of the function m that minimises

        sum_i w_i (y_i - m(u_i))^2 + penalty |m|^2

    Here u = embedding(x), and |m| is the roughness that belongs to the radial function.
    """

    embedding: Embedding
    radial: Radial
    order: int  # polynomials of a degree below this are not penalised
    # While the penalty is None, a solver finds the one that gives S this trace for each
    # polynomial term.
    df: float = DEFAULT_DF
    penalty: float | None = None
    bandwidths: dict[str, float] | None = None
    # A spline's spectrum has a long tail of components that are each barely kept. They add
    # up to many df but hardly move the fit, so it is enough to stay well clear of the rank.
    landmarks_per_df: float = 5.0
