"""The engine's entry point: arrays in, model out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from engine.assessment.training_fit import TrainingFit
from engine.auto.contest import SELECTION_PILOT, fit_automatically
from engine.errors import DataError, Notice
from engine.inputs.defaults import for_features, resolve
from engine.inputs.sample import Feature, Sample, checked_sample
from engine.inputs.settings import LOSSES, Budget, Selection, Settings
from engine.model import Model
from engine.numerics.parallel import serial_blas
from engine.numerics.progress import SILENT, Progress, ProgressCallback
from engine.pilots.named import named_pilot
from engine.solvers.cost import Shape, check_cost
from engine.stopping.cross_validation import require_nonzero_target
from engine.stopping.path import trace_path
from engine.stopping.selection import select_forward
from engine.stopping.stopped_fit import Problem, StoppedFit, choose_k
from engine.summary import SelectionResult


def check(settings: Settings, rows: int, features: Sequence[Feature], budget: Budget) -> Settings:
    """The resolved settings. Raises all that can be known to be wrong without the data."""
    resolved = resolve(settings, rows, features)
    check_cost(resolved, Shape.of(rows, features), budget)
    return resolved


def fit(
    x: ArrayLike,
    y: ArrayLike,
    settings: Settings | None = None,
    *,
    features: Sequence[Feature | str] | None = None,
    weights: ArrayLike | None = None,
    budget: Budget | None = None,
    progress: ProgressCallback | None = None,
) -> Model:
    """Fit y, (n,), on x, (n, d), by iterative bias reduction.

    `features` names x's columns and marks the categories. `weights` are precisions; only
    their ratios matter. `progress(stage, fraction)` is called often, and an exception that
    it raises cancels the fit. Raises an `EngineError` for what cannot be fitted.
    """
    offered = checked_sample(x, y, weights, features)
    asked, budget, steps = settings or Settings(), budget or Budget(), Progress(callback=progress)
    columns, notices = _varying_columns(offered)
    sample = offered if len(columns) == len(offered.features) else offered.select(columns)
    asked = for_features(asked, offered.features, sample.features)
    resolved = check(asked, sample.rows, sample.features, budget)
    if "mape" in (resolved.criterion, resolved.selection and resolved.selection.criterion):
        require_nonzero_target(sample)
    with serial_blas():
        selection = choice = None
        if resolved.selection is not None:
            chosen, selection = _select(sample, asked, resolved, budget, steps.part(0, 0.8))
            steps, columns = steps.part(0.8, 1), [columns[at] for at in chosen]
            asked = _without_selection(asked, resolved, sample, sample.select(chosen))
            sample = sample.select(chosen)
        if resolved.smoother == "auto":
            stopped, choice = fit_automatically(sample, asked, budget, steps.part(0, 0.92))
        else:
            stopped, pilot_notices = _solve_named(sample, asked, budget, steps.part(0, 0.92))
            notices += pilot_notices
        reported = stopped.problem.settings.model_copy(
            update={"selection": resolved.selection, "cv": resolved.cv}
        )
        training = TrainingFit.of(stopped, steps.part(0.92, 0.98, "finishing"))
        model = Model(
            summary=training.summary(reported, notices, selection, choice),
            path=trace_path(stopped),
            beta=training.beta,
            fitted=training.fitted,
            predictor=training.predictor(_mean_weight(weights)),
            offered=offered.features,
            columns=columns,
        )
    steps.report("finishing", 1)
    return model


def _mean_weight(weights: ArrayLike | None) -> float:
    given = np.asarray(1.0 if weights is None else weights, dtype=float)
    return float((given / given.max()).mean() * given.max())


def _varying_columns(sample: Sample) -> tuple[list[int], list[Notice]]:
    varies = np.ptp(sample.x, axis=0) > 0
    constant = [f.name for f, kept in zip(sample.features, varies, strict=True) if not kept]
    if not varies.any():
        raise DataError(
            "no_features", f"Every feature is constant ({constant}). Add one that varies."
        )
    notices = [
        Notice("constant_feature", f"{name!r} has one value only, and was left out.")
        for name in constant
    ]
    return np.flatnonzero(varies).tolist(), notices


def _solve_named(
    sample: Sample, asked: Settings, budget: Budget, progress: Progress
) -> tuple[StoppedFit, list[Notice]]:
    settings = resolve(asked, sample.rows, sample.features)
    progress.part(0, 0.02, "tuning")
    pilot, notices = named_pilot(sample, settings)
    problem = Problem(sample, settings, budget, pilot, lambda rows: named_pilot(rows, settings)[0])
    return choose_k(problem, progress.part(0.02, 1)), notices


def _without_selection(asked: Settings, resolved: Settings, all_: Sample, part: Sample) -> Settings:
    unused_cv = {} if resolved.criterion in LOSSES else {"cv": None}
    plain = asked.model_copy(update={"selection": None, **unused_cv})
    return for_features(plain, all_.features, part.features)


def _select(
    sample: Sample, asked: Settings, resolved: Settings, budget: Budget, progress: Progress
) -> tuple[list[int], SelectionResult]:
    criterion = (resolved.selection or Selection()).criterion or "gcv"
    if resolved.df_scope == "variable" and not (resolved.cv and resolved.cv.retune):
        # A feature's bandwidth is then the same in any company, so it is found once.
        bandwidths = named_pilot(sample, resolved)[0].bandwidths
        asked = asked.model_copy(update={"bandwidths": bandwidths, "df": None, "df_scope": None})

    def score(part: Sample) -> float:
        settings = _without_selection(asked, resolved, sample, part)
        if resolved.smoother == "auto":
            settings = settings.model_copy(
                update=SELECTION_PILOT | {"criterion": resolved.criterion}
            )
        stopped = _solve_named(part, settings, budget, SILENT)[0]
        stopped.cv = resolved.cv
        return stopped.value(criterion)

    return select_forward(sample, criterion, score, progress.part(0, 1, "selecting"))
