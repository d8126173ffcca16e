"""What the plot of a forecast shows: one series's recent rows, and the rows that come next."""

from dataclasses import dataclass

import numpy as np

from app.db.workspace import Workspace
from app.errors import InvalidError
from app.forecasts.history import DOES_NOT_FORECAST, LABEL_SEPARATOR, history_of, series_of
from app.models import store
from app.models.catalog import Served
from app.models.record import Encoding
from app.plots import target_names
from engine import Prediction
from engine.service_api import Floats, Ints

# Eight weeks of days. With more steps and their past, a weekly cycle turns into a smear.
MOST_STEPS_AHEAD = 56
# The past is shown for so many times the steps ahead, and for at least three years of months.
PAST_PER_STEP_AHEAD = 2.5
LEAST_STEPS_BACK = 36


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """Times are encoded as the model's feature is."""

    time: Encoding
    series: str | None  # as in "shop 17"
    past_times: Floats
    observed: Floats
    future_times: Floats
    forecast: Prediction
    step: float
    reach: float  # how far ahead the model was validated
    held: dict[int, float]  # the value that each other feature keeps
    has_moving_dates: bool  # other dates, which keep their distance from the time
    exposure: float | None


def outlook_of(workspace: Workspace, served: Served, asked_series: str | None) -> Outlook:
    """Refuses a model that does not forecast, and a series that it does not have."""
    if not served.forecasts:
        raise InvalidError("plot_not_applicable", DOES_NOT_FORECAST)
    history = history_of(workspace, served)
    record, validation, time = served.record, served.record.summary.validation, history.time
    assert validation is not None
    assert validation.by_horizon is not None
    x, y = store.training_arrays(workspace, served.id, "x", "y")
    x = served.predictor.snapped(x)  # a month is drawn at its start, as its forecast is
    _, series = series_of(x, history.keys)
    chosen = int(np.bincount(series, np.abs(y)).argmax())
    if asked_series is not None:
        (chosen,) = history.find(served, [history.split(asked_series)])
    names = LABEL_SEPARATOR.join(served.features[key] for key in history.keys)
    validated_steps = validation.by_horizon[-1].last_step
    steps = min(validated_steps, MOST_STEPS_AHEAD)

    rows = np.flatnonzero(series == chosen)
    rows = rows[_latest(x[rows, time], max(int(PAST_PER_STEP_AHEAD * steps), LEAST_STEPS_BACK))]

    future_times = history.next_times(chosen, steps)
    future, held = _future_rows(record.encodings, x[rows], time=time, times=future_times)
    exposure = None
    if record.exposure is not None:
        (exposures,) = store.training_arrays(workspace, served.id, "exposure")
        exposure = _median(exposures[rows])
    forecast = served.predictor.predict(
        future,
        # For two values, a prediction interval would just run from one to the other.
        interval="confidence" if target_names.has_two_values(served) else "prediction",
        exposures=None if exposure is None else np.full(len(future), exposure),
    )
    return Outlook(
        time=record.encodings[time],
        series=f"{names} {history.name_of(chosen)}" if names else None,
        past_times=x[rows, time],
        observed=y[rows],
        future_times=served.predictor.snapped(future)[:, time],
        forecast=forecast,
        step=history.step,
        reach=validated_steps * (validation.step or history.step),
        held={column: value for column, value in held.items() if column not in history.keys},
        has_moving_dates=len(held) + 1 < len(record.encodings),
        exposure=exposure,
    )


def _latest(times: Floats, count: int) -> Ints:
    """The rows at the last `count` different times, in the order of time."""
    order = np.argsort(times, kind="stable")
    first = np.unique(times)[-count:][0]
    return order[np.searchsorted(times[order], first) :]


def _future_rows(
    encodings: list[Encoding], past: Floats, *, time: int, times: Floats
) -> tuple[Floats, dict[int, float]]:
    """Rows like the past ones at these times, and the features that keep one value in them."""
    future = np.empty((len(times), len(encodings)))
    held = {}
    for column, encoding in enumerate(encodings):
        are_dates = encoding.origin is not None and encodings[time].origin is not None
        if column == time or are_dates:
            future[:, column] = times + _usual(encoding, past[:, column] - past[:, time])
        else:
            future[:, column] = held[column] = _usual(encoding, past[:, column])
    return future, held


def _usual(encoding: Encoding, values: Floats) -> float:
    """The median, or a category's commonest level. NaN if there are only gaps."""
    if not len(values := values[~np.isnan(values)]):
        return np.nan
    if encoding.levels is not None:
        return float(np.bincount(values.astype(np.intp)).argmax())
    return _median(values)


def _median(values: Floats) -> float:
    """One of the values, so that a count stays whole."""
    return float(np.quantile(values, 0.5, method="lower"))
