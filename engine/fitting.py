"""The engine's entry point: arrays in, model out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from engine.assessment.background import background_rows
from engine.assessment.intervals import Intervals, calibrate
from engine.assessment.summarising import summarise
from engine.assessment.training_fit import TrainingFit
from engine.assessment.validation import HeldOutRows
from engine.assessment.warnings import diagnose
from engine.auto.automatic import fit_automatically
from engine.auto.report import report
from engine.errors import DataError, Notice, SettingsError
from engine.inputs.column_choice import expand, kept_levels
from engine.inputs.defaults import for_features, resolve, without_selection
from engine.inputs.expansion import Expansion
from engine.inputs.sample import Feature, Sample, checked_sample, with_structure
from engine.inputs.screening import Screened, with_copies_marked
from engine.inputs.settings import Budget, Scheme, Settings
from engine.inputs.target_scale import require_possible
from engine.model import Model
from engine.named import fit_named, for_columns, select_features
from engine.numerics.arrays import Floats
from engine.numerics.parallel import serial_blas
from engine.numerics.progress import Progress, ProgressCallback
from engine.prediction.predictor import Predictor
from engine.prediction.support import Support
from engine.solvers.cost import Cost, Shape, check_cost
from engine.stopping.cross_validation import require_nonzero_target
from engine.stopping.path import trace_path


def check(
    settings: Settings,
    rows: int,
    features: Sequence[Feature],
    budget: Budget,
    scheme: Scheme = "rows",
) -> tuple[Settings, Cost]:
    """The resolved settings and the estimate. Raises all that is known to be wrong without data."""
    pooled = [replace(feature, levels=kept_levels(feature, auto=False)) for feature in features]
    resolved = resolve(settings, rows, pooled, scheme)
    return resolved, check_cost(resolved, Shape.of(rows, pooled, resolved), budget)


def fit(
    x: ArrayLike,
    y: ArrayLike,
    settings: Settings | None = None,
    *,
    features: Sequence[Feature | str] | None = None,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    time: ArrayLike | None = None,
    missing: Literal["error", "learn"] = "error",
    budget: Budget | None = None,
    progress: ProgressCallback | None = None,
) -> Model:
    """Fit y, (n,), on x, (n, d), by iterative bias reduction.

    `features` names x's columns and marks the categories and dates. `weights` are precisions;
    only their ratios matter. With `groups`, a label for each row, whole groups are held out;
    with `time`, a number for each row, later rows are. With `missing="learn"`, x may hold NaN,
    here and in predictions. `progress(stage, fraction)` is called often, and an exception that
    it raises cancels the fit. Raises an `EngineError` for what cannot be fitted.
    """
    if missing not in ("error", "learn"):
        raise SettingsError(f"'missing' is {missing!r}. Set it to 'error' or 'learn'.")
    offered = with_structure(
        checked_sample(x, y, weights, features, gaps=missing == "learn"), groups, time
    )
    asked, budget, steps = settings or Settings(), budget or Budget(), Progress(callback=progress)
    columns, notices = _varying_columns(offered)
    sample = offered if len(columns) == len(offered.features) else offered.select(columns)
    asked = for_features(asked, offered.features, sample.features)
    resolved, _ = check(asked, sample.rows, sample.features, budget, sample.scheme)
    require_possible(asked.target_scale or "identity", sample.y.min())
    if "mape" in (*resolved.criteria, resolved.selection and resolved.selection.criterion):
        require_nonzero_target(sample)
    is_auto, sample = resolved.smoother == "auto", with_copies_marked(sample)
    screened = Screened.of(sample) if is_auto else Screened.whole(sample)
    with serial_blas():
        selection = choice = None
        if resolved.selection is not None:
            chosen, selection = select_features(
                screened.sample, asked, resolved, budget, steps.part(0, 0.8)
            )
            steps, columns = steps.part(0.8, 1), [columns[at] for at in chosen]
            asked = without_selection(
                asked, resolved, sample.features, sample.select(chosen).features
            )
            sample = sample.select(chosen)
            screened = replace(screened, sample=screened.sample.select(chosen))
        expansion, expanded = expand(screened.sample, asked.cyclic or {}, auto=is_auto)
        for_pilot = for_columns(asked, sample.features, expansion, expanded)
        held_out: HeldOutRows | None
        if is_auto:
            found = fit_automatically(expanded, expansion, for_pilot, budget, steps.part(0, 0.94))
            training, held_out = found.training, found.held_out
            choice = report(found, expansion, sample.features)
        else:
            training, held_out, pilot_notices = fit_named(
                expanded, for_pilot, budget, steps.part(0, 0.94)
            )
            notices += pilot_notices
        steps.report("finishing", 0.94)
        if missing == "learn" and not is_auto:
            training = replace(training, answers_new_levels=True)
        gapped = (expansion, screened.sample.x) if missing == "learn" else None
        intervals = calibrate(training, held_out, screened.precisions, gapped)
        needed = is_auto or missing == "learn" or expanded.features != sample.features
        predictor = _predictor(
            training, intervals, expansion if needed else None, sample, _mean_weight(weights)
        )
        beta, fitted = _at_every_row(training, predictor, screened, sample)
        predictor = replace(predictor, background=sample.x[background_rows(fitted)])
        in_users_terms = {name: getattr(resolved, name) for name in ("selection", "cv")}
        in_users_terms |= {"cyclic": asked.cyclic, "bandwidths": asked.bandwidths}
        in_users_terms |= {"df": asked.df} if isinstance(asked.df, dict) else {}
        if not is_auto or training.scale != "identity":  # under auto, that name lifts the limits
            in_users_terms["target_scale"] = training.scale
        summary = summarise(
            training,
            sample,
            fitted,
            training.stopped.problem.settings.model_copy(update=in_users_terms),
            validation=intervals.validation,
            selection=selection,
            auto=choice,
            warnings=notices + diagnose(training, held_out, screened, sample),
        )
        model = Model(
            summary,
            trace_path(training.stopped),
            beta,
            fitted,
            predictor,
            offered.features,
            columns,
            screened.wild,
            None if held_out is None else held_out.beside(training.sample.y),
        )
    steps.report("finishing", 1)
    return model


def _predictor(
    training: TrainingFit,
    intervals: Intervals,
    expansion: Expansion | None,
    sample: Sample,
    mean_weight: float,
) -> Predictor:
    return Predictor(
        surface=training.surface,
        low=np.fmin.reduce(sample.x),
        high=np.fmax.reduce(sample.x),
        noise=intervals.noise,
        freedom=intervals.freedom,
        calibration=intervals.calibration,
        mean_weight=mean_weight,
        background=sample.x[:0],  # chosen once the rows have their fitted values
        target=training.target,
        expansion=expansion,
        support=Support.of(training.stopped.spectrum.sample, training.fitted),
        noise_scale=intervals.noise_scale,
        gaps=intervals.gaps,
    )


def _at_every_row(
    training: TrainingFit, predictor: Predictor, screened: Screened, sample: Sample
) -> tuple[Floats, Floats]:
    """beta_k and the fitted means. A copy has its original's, and a wild row a beta of 0."""
    beta, fitted = np.zeros(sample.rows), np.empty(sample.rows)
    beta[screened.rows], fitted[screened.rows] = (
        training.beta,
        training.target.mean(training.fitted),
    )
    if len(screened.wild):
        fitted[screened.wild] = predictor.predict(sample.x[screened.wild]).values
    if sample.originals is not None and len(screened.rows) < sample.rows:
        first = np.unique(sample.originals, return_index=True)[1][sample.originals]
        beta, fitted = beta[first], fitted[first]
    return beta, fitted


def _mean_weight(weights: ArrayLike | None) -> float:
    given = np.asarray(1.0 if weights is None else weights, dtype=float)
    return float((given / given.max()).mean() * given.max())


def _varying_columns(sample: Sample) -> tuple[list[int], list[Notice]]:
    """One value beside gaps varies too."""
    gaps = np.isnan(sample.x)
    varies = (np.fmax.reduce(sample.x) > np.fmin.reduce(sample.x)) | (
        gaps.any(axis=0) & ~gaps.all(axis=0)
    )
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
