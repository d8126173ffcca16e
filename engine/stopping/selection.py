"""Forward selection: add the feature whose model scores lowest, until none improves."""

from collections.abc import Callable

import numpy as np

from engine.errors import CostError, EngineError
from engine.inputs.sample import Sample
from engine.inputs.settings import Criterion
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import Progress
from engine.stopping.criteria import finite_or_none
from engine.stopping.cross_validation import MOST_ROWS_SIDE_BY_SIDE
from engine.summary import SelectionResult

# A gain in the criterion that is smaller than this is rounding error.
LEAST_GAIN = 1e-9


def select_forward(
    sample: Sample, criterion: Criterion, score: Callable[[Sample], float], progress: Progress
) -> tuple[list[int], SelectionResult]:
    """The chosen columns in their order of entry, and the scores of every stage."""
    names = [feature.name for feature in sample.features]
    chosen: list[int] = []
    stages: list[dict[str, float | None]] = []
    rejected: dict[str, float | None] = {}
    refusals: list[EngineError] = []
    best, done = np.inf, 0.0

    def try_adding(column: int) -> float:
        try:
            return score(sample.select([*chosen, column]))
        except CostError:
            raise
        except EngineError as refusal:  # as when a thin plate outgrows the rows
            refusals.append(refusal)
            return np.inf

    while candidates := [column for column in range(len(names)) if column not in chosen]:
        share = (1 - done) * 2 / (len(candidates) + 1)
        side_by_side = sample.rows <= MOST_ROWS_SIDE_BY_SIDE
        stretch, done = progress.part(done, done + share), done + share
        values = list(ordered_map(try_adding, candidates, stretch, parallel=side_by_side))
        if not chosen and len(refusals) == len(candidates):
            raise refusals[0]
        table = {names[c]: finite_or_none(v) for c, v in zip(candidates, values, strict=True)}
        if chosen and not min(values) + LEAST_GAIN * abs(min(values)) < best:
            rejected = table
            break
        best = min(values)
        chosen.append(candidates[values.index(best)])
        stages.append(table)
    order = [names[column] for column in chosen]
    return chosen, SelectionResult(
        criterion=criterion, order=order, scores=stages, rejected=rejected
    )
