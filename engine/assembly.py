"""Puts a model together from a finished fit: its predictor, its intervals and its summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from engine.columns.idle_rows import IdleRows
from engine.diagnostics.summarising import summarise
from engine.diagnostics.warnings import diagnose
from engine.explanations.background import background_rows
from engine.inputs.request import Request
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened
from engine.inputs.settings import Settings
from engine.model import Model
from engine.numerics.arrays import Floats
from engine.prediction.forecast import Forecast
from engine.prediction.predictor import Doubt, Exposure, Predictor
from engine.prediction.support import Support
from engine.procedure import Columns, Fitted, Procedure
from engine.stopping.path import trace_path
from engine.summary import SelectionResult
from engine.targets.families import LinkedFamily
from engine.uncertainty.gaps import GapInputs
from engine.uncertainty.intervals import Intervals, calibrate
from engine.uncertainty.linked_intervals import calibrate_linked
from engine.uncertainty.series import forecast_of
from engine.validation.training_fit import LinkedFit, TrainingFit


def assemble(
    procedure: Procedure,
    fitted: Fitted,
    *,
    request: Request,
    resolved: Settings,
    screened: Screened,
    idle: IdleRows,
    columns: Columns,
    selection: SelectionResult | None,
) -> Model:
    """`resolved` are the settings for the user's features, before any selection."""
    training = fitted.training
    if len(screened.extreme):
        training = training.judged_by(screened.sample.y)
    held_out = fitted.held_out
    sample = request.sample
    gapped = GapInputs(columns.expansion, screened.sample.x) if request.answers_gaps else None
    if isinstance(training, LinkedFit):
        assert held_out is not None
        intervals = calibrate_linked(
            training, held_out, precisions=screened.precisions, gapped=gapped
        )
    else:
        intervals = calibrate(
            training,
            held_out,
            precisions=screened.precisions,
            gapped=gapped,
            # That would stretch the shift too, which is the same for all rows.
            learns_noise_scale=procedure.learns_noise_scale and not screened.is_shifted,
        )
    predictor = _predictor(fitted, intervals, columns, request, idle)
    beta, rates = _at_every_row(training, predictor, screened, sample, idle)
    predictor = replace(predictor, background=sample.x[background_rows(rates)])
    means = sample.amounts(rates)

    diagnosed = diagnose(training, held_out, screened, sample, procedure.advice)
    summary = summarise(
        training,
        sample,
        means,
        _for_users_features(fitted.settings, asked=request.asked, resolved=resolved),
        validation=intervals.validation,
        selection=selection,
        auto=fitted.choice,
        warnings=[*request.notices, *idle.notices, *fitted.notices, *diagnosed],
    )
    return Model(
        summary=summary,
        path=trace_path(training.stopped),
        beta=beta,
        fitted=means,
        predictor=predictor,
        offered=request.offered,
        columns=request.in_use,
        wild_rows=screened.wild,
        held_out=None if held_out is None else held_out.observed_and_predicted(training.sample),
    )


def _predictor(
    fitted: Fitted, intervals: Intervals, columns: Columns, request: Request, idle: IdleRows
) -> Predictor:
    training = fitted.training
    forecast = _forecast(fitted, intervals, columns, request.sample, idle)
    family = training.family
    x = request.sample.x
    needs_expansion = (
        training.surface.embedding.needs_expansion
        or columns.answers_gaps
        or columns.sample.features != columns.features
    )
    return Predictor(
        surface=training.surface,
        low=np.fmin.reduce(x),
        high=np.fmax.reduce(x),
        noise=intervals.noise,
        freedom=intervals.freedom,
        calibration=intervals.calibration,
        mean_weight=request.mean_weight,
        background=x[:0],  # chosen once the rows have their fitted values
        target=training.target,
        expansion=columns.expansion if needs_expansion else None,
        support=_support(training, columns, forecast),
        noise_scale=intervals.noise_scale,
        gaps=intervals.gaps,
        shapes=intervals.shapes,
        zeros=intervals.zeros,
        outcomes=intervals.outcomes,
        exposure=_exposure(request.sample),
        forecast=forecast,
        trend=fitted.trend,
        doubt=Doubt(family.link_spread) if isinstance(family, LinkedFamily) else None,
    )


def _forecast(
    fitted: Fitted, intervals: Intervals, columns: Columns, whole: Sample, idle: IdleRows
) -> Forecast | None:
    """None unless the fit goes on along the feature that `time` names."""
    timeline = columns.sample.timeline
    if timeline is None or timeline.feature is None or fitted.held_out is None:
        return None
    trends = columns.expansion.sources[fitted.training.surface.embedding.trend_columns]
    if timeline.feature not in trends:
        return None
    return forecast_of(
        whole,
        idle,
        fitted=columns.sample,
        held_out=fitted.held_out,
        series_noise=intervals.series_noise,
    )


def _support(training: TrainingFit, columns: Columns, forecast: Forecast | None) -> Support | None:
    """None if there is no number to measure distance in.

    A forecast's time does not count. Every future row would be compared with the last few alone,
    and the walks already make the fit less sure away from the training times.
    """
    sample = training.stopped.smoothed
    if forecast is None:
        return Support.of(sample, training.fitted, ignoring=np.empty(0, np.int64))
    of_time = columns.expansion.sources == forecast.time
    is_number = np.array([not feature.levels for feature in sample.features])
    if not (is_number & ~of_time).any():
        return None
    return Support.of(sample, training.fitted, ignoring=np.flatnonzero(of_time))


def _exposure(sample: Sample) -> Exposure | None:
    if sample.exposures is None:
        return None
    return Exposure(
        mean=float(np.average(sample.exposures, weights=sample.in_users_units().weights))
    )


def _at_every_row(
    training: TrainingFit, predictor: Predictor, screened: Screened, sample: Sample, idle: IdleRows
) -> tuple[Floats, Floats]:
    """beta_k and the fitted means. A copy has its original's, and a row left out a beta of 0."""
    beta = np.zeros(sample.rows)
    beta[screened.rows] = training.beta
    means = np.empty(sample.rows)
    means[screened.rows] = training.target.mean(training.fitted)
    unfitted = np.union1d(screened.wild, np.flatnonzero(idle.is_idle))
    if len(unfitted):
        means[unfitted] = predictor.predict(sample.x[unfitted]).values
    means[idle.is_idle & (sample.y == 0)] = 0.0
    if len(screened.rows) + len(unfitted) == sample.rows:  # no copies were merged
        return beta, means
    assert sample.originals is not None
    _, first_of_each = np.unique(sample.originals, return_index=True)
    original = first_of_each[sample.originals]
    return beta[original], means[original]


def _for_users_features(settings: Settings, *, asked: Settings, resolved: Settings) -> Settings:
    """The fit's settings were written for its columns, after selection. A summary undoes both."""
    update: dict[str, Any] = {
        "selection": resolved.selection,
        "cv": resolved.cv if settings.cv or resolved.selection else None,
        "cyclic": asked.cyclic,
        "bandwidths": asked.bandwidths,
    }
    if isinstance(asked.df, dict):
        update["df"] = asked.df
    return settings.model_copy(update=update)
