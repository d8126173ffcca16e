"""What the flag `extrapolation` says."""

import numpy as np

from app.errors import quoted
from app.models.catalog import Served
from app.models.encoding import decoded, described_span
from app.models.record import Encoding


def outside_message(served: Served, column: int, *, shows_range: bool) -> str:
    """For a row with this feature outside its range or, if `column` is negative, with none."""
    if column < 0:
        return (
            "Each feature is within its training range, but the row is far from all training rows."
        )
    encoding, predictor = served.record.encodings[column], served.predictor
    low = _shown(encoding, predictor.low[column])
    high = _shown(encoding, predictor.high[column])
    ends = f", {low} to {high}{_zone(encoding)}" if shows_range else ""
    message = f"{quoted(encoding.name)} is outside its training range{ends}."
    is_forecasts_time = predictor.forecast is not None and column == predictor.forecast.time
    if served.record.summary.auto is None or is_forecasts_time:
        return message
    if predictor.continues_trend(column):
        return f"{message} This is a forecast: the trend and any cycles go on."
    return f"{message} This model stays level from a tenth of that range beyond it."


def horizon_message(served: Served) -> str:
    """For a forecast that looks further ahead than the backtests did."""
    forecast = served.predictor.forecast
    assert forecast is not None
    encoding = served.record.encodings[forecast.time]
    last = _shown(encoding, served.predictor.high[forecast.time])
    reach = described_span(encoding, forecast.reach, step=forecast.step)
    return (
        f"{quoted(encoding.name)} is further ahead than the model was validated, which is {reach} "
        f"past its last training time, {last}{_zone(encoding)}. The forecast goes on, but its "
        "error and its interval are untested there."
    )


def _shown(encoding: Encoding, number: float) -> str:
    (value,) = decoded(encoding, np.array([number]))
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)[: len("2024-01-31 23:59:59")]


def _zone(encoding: Encoding) -> str:
    return "" if encoding.time_zone is None else f" ({encoding.time_zone})"
