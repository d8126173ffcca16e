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

# A relative gain in the criterion that is smaller than this is rounding error.
NEGLIGIBLE_GAIN = 1e-9


def select_forward(
    sample: Sample, criterion: Criterion, score: Callable[[Sample], float], progress: Progress
) -> tuple[list[int], SelectionResult]:
    """The chosen columns in their order of entry, and the scores of every stage.

    `score` fits a sample that has only the columns on trial, and gives its criterion.
    """
    names = [feature.name for feature in sample.features]
    chosen: list[int] = []
    stages: list[dict[str, float | None]] = []
    rejected: dict[str, float | None] = {}
    refusals: list[EngineError] = []
    best_so_far = np.inf
    done = 0.0
    side_by_side = sample.rows <= MOST_ROWS_SIDE_BY_SIDE

    def try_adding(column: int) -> float:
        try:
            return score(sample.select([*chosen, column]))
        except CostError:
            raise
        except EngineError as refusal:  # as when a thin plate outgrows the rows
            refusals.append(refusal)
            return np.inf

    while candidates := [column for column in range(len(names)) if column not in chosen]:
        # With c candidates, up to c (c + 1) / 2 fits are left, and this stage makes c of them.
        share = (1 - done) * 2 / (len(candidates) + 1)
        stage_progress = progress.part(done, done + share)
        done += share
        values = list(ordered_map(try_adding, candidates, stage_progress, parallel=side_by_side))
        if not chosen and len(refusals) == len(candidates):
            raise refusals[0]
        scores_by_name = {
            names[column]: finite_or_none(value)
            for column, value in zip(candidates, values, strict=True)
        }
        lowest = min(values)
        improves = lowest + NEGLIGIBLE_GAIN * abs(lowest) < best_so_far
        if chosen and not improves:
            rejected = scores_by_name
            break
        best_so_far = lowest
        chosen.append(candidates[values.index(lowest)])
        stages.append(scores_by_name)
    order = [names[column] for column in chosen]
    return chosen, SelectionResult(
        criterion=criterion, order=order, scores=stages, rejected=rejected
    )
