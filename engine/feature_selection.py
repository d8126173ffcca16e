"""Forward selection of features, with one quick fit for each candidate set."""

import numpy as np

from engine.columns.column_choice import PLAIN_COLUMNS, expand, settings_for_columns
from engine.inputs.defaults import resolve
from engine.inputs.feature_settings import without_selection
from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Selection, Settings
from engine.named import stop_named
from engine.numerics.progress import SILENT, Progress
from engine.pilots.from_settings import named_pilot
from engine.procedure import Procedure
from engine.stopping.selection import select_forward
from engine.summary import SelectionResult


def select_features(
    procedure: Procedure,
    sample: Sample,
    *,
    asked: Settings,
    resolved: Settings,
    budget: Budget,
    progress: Progress,
) -> tuple[list[int], SelectionResult]:
    """The positions of the chosen features, in the order chosen, and the scores that chose them."""
    criterion = (resolved.selection or Selection()).criterion or "gcv"
    if _bandwidths_are_independent(sample, asked, resolved):
        pilot, _ = named_pilot(sample, resolved)
        asked = asked.model_copy(
            update={"bandwidths": pilot.bandwidths, "df": None, "df_scope": None}
        )

    def score(candidate: Sample) -> float:
        settings = without_selection(asked, resolved, sample.features, candidate.features)
        settings = procedure.for_selection(settings, resolved)
        expansion, columns = expand(candidate, settings.cyclic or {}, PLAIN_COLUMNS)
        settings = settings_for_columns(settings, candidate.features, expansion, columns)
        settings = resolve(settings, candidate.rows, columns.features, candidate.scheme)
        stopped, _ = stop_named(columns, settings, budget, SILENT)
        stopped.cv = resolved.cv
        return stopped.value(criterion)

    return select_forward(sample, criterion, score, progress.part(0, 1, "selecting"))


def _bandwidths_are_independent(sample: Sample, asked: Settings, resolved: Settings) -> bool:
    """Whether a feature's bandwidth is the same in any company, so that it is found once."""
    if resolved.df_scope != "variable" or (resolved.cv and resolved.cv.retune):
        return False
    _, columns = expand(sample, asked.cyclic or {}, PLAIN_COLUMNS)
    return columns.features == sample.features and not np.isnan(sample.x).any()
