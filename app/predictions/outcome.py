"""Inputs and a model in, predictions and flags out. Every route and protocol ends up here."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from app.errors import quoted
from app.models.catalog import Served
from app.predictions.exposure import add_own_slope, are_usable, exposure_flag, with_own_contribution
from app.predictions.extrapolation import horizon_message, outside_message
from app.predictions.inputs import Inputs
from app.predictions.schemas import Flag, PredictionOptions
from app.tables.values.numbers import has_other_unit
from engine import Prediction
from engine.service_api import NEW_LEVEL, Bools, Floats

_EXPECTED = {"number": "a finite number", "datetime": "a clear date (write it as 2024-01-31)"}
_ANSWERED = " The prediction does without it, and is less sure."
_UNANSWERED = " A model fitted with 'missing' set to 'learn' answers such rows."
_NEW_SERIES = " It is forecast as a new series, from what the others share, and is far less sure."
_UNSEEN_PHASE = "No training row was at this time of the day or the week."
# Rough operations for one quantile of one row, most of them in Student's t.
QUANTILE_WORK = 1000


@dataclass(frozen=True)
class Outcome:
    prediction: Prediction  # NaN where a row could not be scored
    flags: list[Flag]
    contributions: Floats | None = None  # one for each of the model's inputs


def work_for_a_row(served: Served, options: PredictionOptions) -> int:
    quantiles = len(options.quantiles or ())
    work = served.predictor.work(
        interval=bool(options.interval or quantiles), slopes=options.slopes
    )
    return work + QUANTILE_WORK * quantiles


def predict(
    served: Served, inputs: Inputs, options: PredictionOptions, *, shows_ranges: bool = True
) -> Outcome:
    """A range's ends are cells of the training table, which not every caller may see."""
    finite = np.isfinite(inputs.x)
    answered_gaps = inputs.gaps if served.record.missing == "learn" else None
    if answered_gaps is not None:
        finite |= answered_gaps
    if inputs.exposures is not None:
        finite &= are_usable(inputs.exposures)[:, None]
    # Counting is several times quicker than any() and all() on the usual single row.
    usable = (
        None if np.count_nonzero(finite) == finite.size else np.logical_and.reduce(finite, axis=1)
    )
    x, weights, exposures = inputs.x, inputs.weights, inputs.exposures
    if usable is not None:
        x = x[usable]
        weights = None if weights is None else weights[usable]
        exposures = None if exposures is None else exposures[usable]
    prediction = served.predictor.predict(
        x,
        interval=options.interval,
        level=options.level,
        slopes=options.slopes,
        weights=weights,
        exposures=exposures,
        quantiles=options.quantiles,
    )
    if exposures is not None:
        add_own_slope(served, prediction, exposures)
    if usable is not None:
        prediction = _spread(prediction, usable)
    flagged = prediction.extrapolated | np.isnan(prediction.values)
    if answered_gaps is not None:
        flagged |= answered_gaps.any(axis=1)
    flags = []
    if np.count_nonzero(flagged):
        flags = _flags(served, inputs, prediction, flagged, shows_ranges=shows_ranges)
    return Outcome(prediction, flags)


def explained(served: Served, inputs: Inputs, outcome: Outcome) -> Outcome:
    means = outcome.prediction.values
    scored = np.isfinite(means)
    found = served.explainer.contributions(inputs.x[scored])
    if inputs.exposures is not None:
        found = with_own_contribution(
            served, found, amounts=means[scored], exposures=inputs.exposures[scored]
        )
    contributions = np.full((len(means), len(served.inputs)), np.nan)
    contributions[scored] = found
    return replace(outcome, contributions=contributions)


def _spread(prediction: Prediction, usable: Bools) -> Prediction:
    def spread(values: Any) -> Any:
        if values is None:
            return None
        whole = np.full((len(usable), *values.shape[1:]), values.dtype != bool and np.nan)
        whole[usable] = values
        return whole

    return Prediction(**{name: spread(values) for name, values in vars(prediction).items()})


def _flags(
    served: Served, inputs: Inputs, prediction: Prediction, flagged: Bools, *, shows_ranges: bool
) -> list[Flag]:
    """One for each row: the first thing that is wrong with it."""
    rows, predictor = np.flatnonzero(flagged), served.predictor
    x = inputs.x[rows]
    unusable, outside = ~np.isfinite(x), predictor.outside_range(x)
    wrong = unusable.copy()
    if inputs.gaps is not None and served.record.missing == "learn":
        wrong &= ~inputs.gaps[rows]
    categories = list(predictor.levels)
    unusable[:, categories] |= x[:, categories] == NEW_LEVEL
    # What leaves a row unanswered comes before what was made up for.
    unusable = np.where(wrong.any(axis=1, keepdims=True), wrong, unusable)
    is_too_late = np.zeros(len(rows), bool)
    if (forecast := predictor.forecast) is not None:
        # A far horizon is the one thing that the caller knows of, so it hides no other feature.
        is_too_late = outside[:, forecast.time] & (
            x[:, forecast.time] > predictor.high[forecast.time]
        )
        outside[is_too_late, forecast.time] = False
    first_unusable = np.where(unusable.any(axis=1), unusable.argmax(axis=1), -1).tolist()
    first_outside = np.where(outside.any(axis=1), outside.argmax(axis=1), -1).tolist()
    ranges = {
        at: outside_message(served, at, shows_range=shows_ranges) for at in set(first_outside)
    }
    too_late = set(rows[is_too_late & ~outside.any(axis=1)].tolist())
    on_calendar = {}
    if forecast is not None:
        horizon = horizon_message(served)
        unseen = rows[forecast.are_unseen(predictor.snapped(x))].tolist()
        on_calendar = dict.fromkeys(too_late, horizon) | dict.fromkeys(unseen, _UNSEEN_PHASE)
    unexposed: set[int] = set()
    if inputs.exposures is not None:
        unexposed = set(np.flatnonzero(~are_usable(inputs.exposures)).tolist())
    flags: list[Flag] = []
    for row, bad, beyond in zip(rows.tolist(), first_unusable, first_outside, strict=True):
        if row in unexposed and row not in inputs.misshapen:
            flags.append(exposure_flag(served, inputs, row))
        elif bad >= 0:
            flags.append(
                _value_flag(served, inputs, row, bad, not math.isnan(prediction.values[row]))
            )
        elif math.isnan(prediction.values[row]):
            message = "No training row is within the kernel's reach. Use the gaussian kernel."
            flags.append({"row": row, "code": "no_support", "message": message})
        else:
            message = on_calendar.get(row, ranges[beyond])
            flags.append({"row": row, "code": "extrapolation", "message": message})
    return flags


def _value_flag(served: Served, inputs: Inputs, row: int, column: int, answered: bool) -> Flag:
    reader, is_gap = served.readers[column], inputs.gaps is not None and inputs.gaps[row, column]
    encoding, unit = reader.encoding, reader.spelling.unit
    value = None if is_gap and not reader.spelling.strays else inputs.cell(row, column)
    name, code = quoted(encoding.name), "missing_value"
    remedy = _ANSWERED if answered else "" if served.record.missing == "learn" else _UNANSWERED
    if row in inputs.misshapen:
        wanted = f"{len(served.features)} features"
        if served.inputs != served.features:
            wanted += " and the exposure"
        message = f"The row has {inputs.misshapen[row]} values, for {wanted}."
    elif value is None or value != value or (is_gap and reader.is_gap(value)):
        message = f"{name} has no value.{remedy}"
    elif is_gap:
        message = f"{name} is {quoted(value)}. As in training, that counts as missing.{remedy}"
    elif encoding.type == "category":
        code = "unknown_category"
        forecast = served.predictor.forecast
        if answered and forecast is not None and column in forecast.series_features:
            remedy = _NEW_SERIES
        message = f"{name} is {quoted(value)}, which no training row had.{remedy}"
    elif has_other_unit(str(value), unit):
        code = "unit_mismatch"
        known = "as a plain number" if unit is None else f"in {quoted(unit)}"
        message = f"{name} is {quoted(value)}, and the model knows it {known}. Write it so."
    else:
        message = f"{name} is {quoted(value)}, which is not {_EXPECTED[encoding.type]}."
    return {"row": row, "code": code, "message": message}


def as_answer(served: Served, outcome: Outcome) -> dict[str, Any]:
    prediction = outcome.prediction
    answer: dict[str, Any] = {"model_id": served.id, "predictions": prediction.values}
    if prediction.lower is not None:
        answer |= {name: getattr(prediction, name) for name in ("lower", "upper", "std_errors")}
    if prediction.quantiles is not None:
        answer["quantiles"] = [
            None if math.isnan(value) else row
            for value, row in zip(prediction.values, prediction.quantiles.tolist(), strict=True)
        ]
    for name, keys, by_feature in (
        ("slopes", served.features, prediction.slopes),
        ("contributions", served.inputs, outcome.contributions),
    ):
        if by_feature is not None:
            answer[name] = [
                None if math.isnan(value) else dict(zip(keys, row.tolist(), strict=True))
                for value, row in zip(prediction.values, by_feature, strict=True)
            ]
    if outcome.contributions is not None:
        answer["baseline"] = served.explainer.baseline
    answer["flags"] = outcome.flags
    return answer
