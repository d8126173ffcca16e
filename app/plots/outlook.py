"""What the plot of a forecast shows: one series's recent rows, and the rows that come next."""

import difflib
from dataclasses import dataclass

import numpy as np

from app.db.workspace import Workspace
from app.errors import InvalidError, listed, quoted
from app.models import store
from app.models.catalog import Served
from app.models.record import Encoding
from app.plots import target_names
from engine import Prediction
from engine.service_api import NO_SERIES, Bools, Floats, Ints

# Eight weeks of days. With more steps and their past, a weekly cycle turns into a smear.
MOST_STEPS_AHEAD = 56
# The past is shown for so many times the steps ahead, and for at least three years of months.
PAST_PER_STEP_AHEAD = 2.5
LEAST_STEPS_BACK = 36
WEEK_DAYS = 7
DAY_HOURS = 24
# Rounding to so many decimals of a day keeps a sum of steps from falling just short of midnight.
DAY_DECIMALS = 9
# In fewer weeks than this, an hour of the week may have no row by chance.
LEAST_WEEKS_FOR_PATTERN = 2
# Bounds the cost of suggesting a series, and the message.
COMPARED_LETTERS = 40
SUGGESTED_SERIES = 5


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
    record, validation = served.record, served.record.summary.validation
    if record.time not in served.features or not (validation and validation.by_horizon):
        raise InvalidError(
            "plot_not_applicable",
            "This model does not forecast. Fit it with 'time', and with that column as a feature.",
        )
    assert record.time is not None
    assert validation.step is not None
    time = served.features.index(record.time)
    x, y = store.training_arrays(workspace, served.id, "x", "y")
    if served.predictor.expansion is not None:  # a month is drawn at its start, as its forecast is
        x = served.predictor.expansion.snapped(x)
    validated_steps = validation.by_horizon[-1].last_step
    steps = min(validated_steps, MOST_STEPS_AHEAD)
    future_times = _next_times(served, time, x[:, time], step=validation.step, steps=steps)

    rows, name = np.arange(len(y)), None
    if (series := _series_column(served, asked_series)) is not None:
        encoding = record.encodings[series]
        code = _series_code(served, series, asked_series, codes=x[:, series], y=y)
        rows = np.flatnonzero(x[:, series] == code)
        name = f"{encoding.name} {(encoding.levels or [])[code]}"
    rows = rows[_latest(x[rows, time], max(int(PAST_PER_STEP_AHEAD * steps), LEAST_STEPS_BACK))]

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
        series=name,
        past_times=x[rows, time],
        observed=y[rows],
        future_times=future_times,
        forecast=forecast,
        step=validation.step,
        reach=validated_steps * validation.step,
        held={column: value for column, value in held.items() if column != series},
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


def _series_column(served: Served, asked: str | None) -> int | None:
    """The feature that names a panel's series. The engine may have found one without `groups`."""
    forecast, groups = served.predictor.forecast, served.record.groups
    if groups is not None and groups in served.features:
        return served.features.index(groups)
    if forecast is not None and forecast.series != NO_SERIES:
        return forecast.series
    if asked is not None:
        raise InvalidError("invalid_request", "This model has only one series. Remove 'series'.")
    return None


def _series_code(
    served: Served, column: int, asked: str | None, *, codes: Floats, y: Floats
) -> int:
    """Of the series that was asked for, or else of the one with the largest total."""
    if asked is None:
        is_named = ~np.isnan(codes)
        return int(np.bincount(codes[is_named].astype(np.intp), np.abs(y[is_named])).argmax())
    reader = served.readers[column]
    (code,), _ = reader.read([asked])
    if code in codes:
        return int(code)
    levels = [level[:COMPARED_LETTERS] for level in reader.encoding.levels or ()]
    close = difflib.get_close_matches(asked[:COMPARED_LETTERS], levels, SUGGESTED_SERIES, cutoff=0)
    raise InvalidError(
        "unknown_series",
        f"series: no training row had {quoted(asked)} as its {quoted(reader.encoding.name)}. The "
        f"nearest are {listed(list(map(quoted, close)))}.",
    )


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


def _next_times(served: Served, column: int, times: Floats, *, step: float, steps: int) -> Floats:
    """The times after the last one, at the training rows' pace."""
    ahead = np.arange(1, steps + 1)
    origin, expansion = served.record.encodings[column].origin, served.predictor.expansion
    if origin is None:
        return np.asarray(times.max() + step * ahead)
    if expansion is not None and column in expansion.date_periods:
        # Months differ in length, so each step aims at the middle of its period.
        middles = times.max() + expansion.origins[column] + step * (ahead + 0.5)
        return np.asarray(
            expansion.date_periods[column].snapped(middles) - expansion.origins[column]
        )
    future: Floats = np.round(times.max() + step * ahead, DAY_DECIMALS)
    is_worked = _in_worked_hours(future, times) if step < WEEK_DAYS else None
    return future[is_worked] if is_worked is not None and is_worked.any() else future


def _in_worked_hours(future: Floats, times: Floats) -> Bools:
    """Leaves out the hours of the week that no row had, such as weekends among working days."""
    if np.ptp(times) < LEAST_WEEKS_FOR_PATTERN * WEEK_DAYS:
        return np.ones(len(future), bool)

    def hours_of_week(days: Floats) -> Floats:
        return np.round(days * DAY_HOURS) % (WEEK_DAYS * DAY_HOURS)

    return np.isin(hours_of_week(future), hours_of_week(times))
