"""What a part of the covariance is, and what it is given to work with.

Tuning takes the target on a block of rows to be normal, with a covariance C that is the sum of
the parts. The *sensitivity* of a cost is the symmetric matrix A for which a change dC changes the
cost by sum(A * dC) / 2. It is found once, and each part then needs only its own dC.

Most parameters are the logarithm of a term's standard deviation. For those, dC is twice the term,
so the gradient is sum(A * term).

C and A are symmetric, and only their lower triangles hold values.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from engine.auto.tuning.parameters import Parameter, Values
from engine.numerics.arrays import Bools, Floats, Ints
from engine.numerics.centres import Centres
from engine.numerics.composite_gradients import CompositeGradient
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding, Terms


class Block(NamedTuple):
    """What tuning knows of n rows, apart from their target. No parameter changes it."""

    terms: Terms
    weights: Floats  # (n,)
    gaps: Bools  # (n, g) which row lacks which of the g features that have gaps
    groups: Ints | None  # (n,)

    def take(self, rows: Ints) -> "Block":
        return Block(
            terms=Terms(*(term.take(rows, axis=0) for term in self.terms)),
            weights=self.weights[rows],
            gaps=self.gaps[rows],
            groups=None if self.groups is None else self.groups[rows],
        )


class Trial(NamedTuple):
    """One vector of parameters, and the embedding and covariance that it stands for."""

    values: Values
    embedding: CompositeEmbedding
    covariance: CompositeCovariance


class Evaluation(NamedTuple):
    """A trial on a block."""

    trial: Trial
    block: Block
    points: Floats  # (n, D + p) the rows, embedded
    packed: Centres  # their coordinates, as the compiled loops read them


class Sensitivity(NamedTuple):
    """A cost's sensitivity, and what the compiled loop has already made of it."""

    matrix: Floats  # (n, n) A
    radial: CompositeGradient  # the cost's gradient by what that loop reads


class Part(ABC):
    """One part of C: its parameters, its values and its gradient.

    A part declares each parameter as an attribute, and lists them all in `parameters`. It holds no
    values itself, so threads share it. Of the first four methods it overrides those that it needs.
    """

    parameters: tuple[Parameter, ...]

    def in_embedding(self, embedding: CompositeEmbedding, values: Values) -> CompositeEmbedding:
        """The pilot's embedding, with what this part stores there."""
        return embedding

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        """The pilot's covariance, with what this part stores there."""
        return covariance

    def add_to(self, matrix: Floats, evaluation: Evaluation) -> None:
        """Adds the part to C, (n, n), which already holds all of the pilot's covariance K."""
        return

    def row_variances(self, evaluation: Evaluation) -> Floats | float:
        """(n,): variance that no two rows share. It joins the diagonal of C after all `add_to`."""
        return 0.0

    @abstractmethod
    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        """Writes the cost's gradient by each of this part's parameters. They start at 0."""
