"""Fits with a named smoother: one alone, one for each validation fold, or many for selection."""

from dataclasses import replace

import numpy as np

from engine.assessment.training_fit import TrainingFit
from engine.assessment.validation import HeldOutRows, ValidationPlan
from engine.errors import Notice
from engine.inputs.column_choice import expand
from engine.inputs.defaults import resolve, resolve_for_fold, without_selection
from engine.inputs.expansion import Expansion, Kind
from engine.inputs.sample import Feature, Sample
from engine.inputs.settings import Budget, Selection, Settings
from engine.inputs.target_scale import TargetScale
from engine.numerics.progress import SILENT, Progress
from engine.pilots.from_settings import named_pilot
from engine.stopping.selection import select_forward
from engine.stopping.stopped_fit import Problem, StoppedFit, choose_k
from engine.summary import SelectionResult

GAP_BANDWIDTH = 0.5  # between "missing" and "present", which are 1 apart


def for_columns(
    asked: Settings, features: tuple[Feature, ...], expansion: Expansion, columns: Sample
) -> Settings:
    """Settings for the features, as settings for the columns that they were expanded to."""
    update: dict[str, object] = {"cyclic": None}
    if isinstance(asked.bandwidths, dict):
        given = np.array([asked.bandwidths[features[source].name] for source in expansion.sources])
        is_wave = np.isin(expansion.kinds, [Kind.SINE, Kind.COSINE])
        given[is_wave] *= 2 * np.pi / expansion.periods[is_wave]
        given[expansion.kinds == Kind.GAP] = GAP_BANDWIDTH
        update["bandwidths"] = columns.by_name(given)
    if isinstance(asked.df, dict):
        update["df"] = columns.by_name(
            np.array([asked.df[features[at].name] for at in expansion.sources])
        )
    return asked.model_copy(update=update)


def stop_named(
    sample: Sample, settings: Settings, budget: Budget, progress: Progress
) -> tuple[StoppedFit, list[Notice]]:
    """`settings` are resolved."""
    scaled = replace(sample, y=TargetScale(settings.target_scale or "identity")(sample.y))
    progress.part(0, 0.02, "tuning")
    pilot, notices = named_pilot(scaled, settings)
    problem = Problem(scaled, settings, budget, pilot, lambda rows: named_pilot(rows, settings)[0])
    return choose_k(problem, progress.part(0.02, 1)), notices


def fit_named(
    sample: Sample, asked: Settings, budget: Budget, progress: Progress
) -> tuple[TrainingFit, HeldOutRows | None, list[Notice]]:
    resolved = resolve(asked, sample.rows, sample.features, sample.scheme)
    scale, fitted = asked.target_scale or "identity", 1.0 if sample.scheme == "rows" else 0.25
    stopped, notices = stop_named(sample, resolved, budget, progress.part(0, 0.94 * fitted))
    training = TrainingFit.of(
        stopped, sample, scale, progress.part(0.94 * fitted, fitted, "finishing")
    )
    if sample.scheme == "rows":
        return training, None, notices
    folds, held_out = ValidationPlan.of(sample, asked.seed).folds, []
    for number, (train, test, _) in enumerate(folds):
        progress.report("validating", fitted + (1 - fitted) * number / len(folds))
        part = sample.take(train)
        stopped = stop_named(part, resolve_for_fold(asked, resolved, part), budget, SILENT)[0]
        held_out.append(
            HeldOutRows.of(TrainingFit.of(stopped, part, scale, SILENT), sample, test, number)
        )
    return training, HeldOutRows.joined(held_out), notices


def select_features(
    sample: Sample, asked: Settings, resolved: Settings, budget: Budget, progress: Progress
) -> tuple[list[int], SelectionResult]:
    criterion = (resolved.selection or Selection()).criterion or "gcv"
    plain = (
        expand(sample, asked.cyclic or {}, auto=False)[1].features == sample.features
        and not np.isnan(sample.x).any()
    )
    if plain and resolved.df_scope == "variable" and not (resolved.cv and resolved.cv.retune):
        # A feature's bandwidth is then the same in any company, so it is found once.
        bandwidths = named_pilot(sample, resolved)[0].bandwidths
        asked = asked.model_copy(update={"bandwidths": bandwidths, "df": None, "df_scope": None})

    def score(part: Sample) -> float:
        settings = without_selection(asked, resolved, sample.features, part.features)
        if resolved.smoother == "auto":
            # Tuning for every candidate set of features would cost too much; this pilot needs none.
            settings = settings.model_copy(
                update={"smoother": "matern", "criterion": resolved.criterion}
            )
        expansion, columns = expand(part, settings.cyclic or {}, auto=False)
        settings = for_columns(settings, part.features, expansion, columns)
        settings = resolve(settings, part.rows, columns.features, part.scheme)
        stopped = stop_named(columns, settings, budget, SILENT)[0]
        stopped.cv = resolved.cv
        return stopped.value(criterion)

    return select_forward(sample, criterion, score, progress.part(0, 1, "selecting"))
