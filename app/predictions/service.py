"""Inputs and a model in, predictions and flags out. Every route and protocol ends up here."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.errors import quoted
from app.models.catalog import Served
from app.models.encoding import decoded
from app.predictions.inputs import Inputs
from app.predictions.schemas import Flag, PredictionOptions
from app.tables.missing import MARKS
from engine import Prediction
from engine.service_api import Bools

# Roughly a millisecond of arithmetic, which is as long as the event loop should be held.
QUICK_WORK = 300_000
_EXPECTED = {"number": "a finite number", "datetime": "a clear date (write it as 2024-01-31)"}


@dataclass(frozen=True)
class Outcome:
    prediction: Prediction  # NaN where a row could not be scored
    flags: list[Flag]


def is_quick(served: Served, rows: int, options: PredictionOptions) -> bool:
    predictor = served.predictor
    work = predictor.basis.size * (4 + predictor.embedding.dimensions * (1 + 4 * options.slopes))
    return rows * (work + predictor.variance.factor.size * bool(options.interval)) < QUICK_WORK


def predict(served: Served, inputs: Inputs, options: PredictionOptions) -> Outcome:
    finite = np.isfinite(inputs.x)
    usable = None if finite.all() else np.logical_and.reduce(finite, axis=1)
    x, weights = inputs.x, inputs.weights
    if usable is not None:
        x, weights = x[usable], None if weights is None else weights[usable]
    prediction = served.predictor.predict(
        x, interval=options.interval, level=options.level, slopes=options.slopes, weights=weights
    )
    if usable is not None:
        prediction = _spread(prediction, usable)
    flagged = prediction.extrapolated | np.isnan(prediction.values)
    if not flagged.any():
        return Outcome(prediction, [])
    return Outcome(prediction, _flags(served, inputs, prediction, flagged))


def _spread(prediction: Prediction, usable: Bools) -> Prediction:
    def spread(values: Any) -> Any:
        if values is None:
            return None
        whole = np.full((len(usable), *values.shape[1:]), values.dtype != bool and np.nan)
        whole[usable] = values
        return whole

    return Prediction(**{name: spread(values) for name, values in vars(prediction).items()})


def _flags(served: Served, inputs: Inputs, prediction: Prediction, flagged: Bools) -> list[Flag]:
    """One for each row: the first thing that is wrong with it."""
    rows, predictor = np.flatnonzero(flagged), served.predictor
    x = inputs.x[rows]
    unusable, outside = ~np.isfinite(x), (x < predictor.low) | (x > predictor.high)
    first_unusable = np.where(unusable.any(axis=1), unusable.argmax(axis=1), -1).tolist()
    first_outside = np.where(outside.any(axis=1), outside.argmax(axis=1), -1).tolist()
    ranges = {at: _outside_message(served, at) for at in set(first_outside)}
    flags: list[Flag] = []
    for row, bad, beyond in zip(rows.tolist(), first_unusable, first_outside, strict=True):
        if bad >= 0:
            flags.append(_unusable_flag(served, inputs, row, bad))
        elif math.isnan(prediction.values[row]):
            message = "No training row is within the kernel's reach. Use the gaussian kernel."
            flags.append({"row": row, "code": "no_support", "message": message})
        else:
            flags.append({"row": row, "code": "extrapolation", "message": ranges[beyond]})
    return flags


def _outside_message(served: Served, column: int) -> str:
    if column < 0:
        return "The row is far from all training rows, so the nearest of them answered for it."
    encoding, predictor = served.record.encodings[column], served.predictor
    ends = decoded(encoding, np.array([predictor.low[column], predictor.high[column]]))
    low, high = (f"{end:g}" if isinstance(end, float) else str(end)[:19] for end in ends)
    message = f"{quoted(encoding.name)} is outside its training range, {low} to {high}."
    if served.record.summary.auto is not None:
        message += " This model stays level from a tenth of that range beyond it."
    return message


def _unusable_flag(served: Served, inputs: Inputs, row: int, column: int) -> Flag:
    encoding, value = served.record.encodings[column], inputs.cell(row, column)
    name, code = quoted(encoding.name), "missing_value"
    if row in inputs.misshapen:
        message = (
            f"The row has {inputs.misshapen[row]} values, for {len(served.features)} features."
        )
    elif value is None or value != value or (isinstance(value, str) and value.strip() in MARKS):
        message = f"{name} has no value."
    elif encoding.type == "category":
        code, message = "unknown_category", f"{name} is {quoted(value)}, which no training row had."
    else:
        message = f"{name} is {quoted(value)}, which is not {_EXPECTED[encoding.type]}."
    return {"row": row, "code": code, "message": message}


def as_answer(served: Served, outcome: Outcome) -> dict[str, Any]:
    prediction = outcome.prediction
    answer: dict[str, Any] = {"model_id": served.id, "predictions": prediction.values}
    if prediction.lower is not None:
        answer |= {name: getattr(prediction, name) for name in ("lower", "upper", "std_errors")}
    if prediction.slopes is not None:
        answer["slopes"] = [
            None if math.isnan(value) else dict(zip(served.features, slopes, strict=True))
            for value, slopes in zip(prediction.values, prediction.slopes.tolist(), strict=True)
        ]
    answer["flags"] = outcome.flags
    return answer
