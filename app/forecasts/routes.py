"""Forecast from a JSON request, or from a table file of future values."""

from collections.abc import Callable
from functools import partial

from fastapi import APIRouter, Request, Response

from app.forecasts.answer import Tables, prediction_options
from app.forecasts.future_rows import FutureRows, Given, given_in_file, given_in_rows
from app.forecasts.history import History, history_of
from app.forecasts.schemas import Forecast, ForecastFileOptions, ForecastOptions, ForecastRequest
from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions.dispatch import answer, read_file, served_model
from app.predictions.outcome import Outcome
from app.predictions.routes import CSV
from app.tables.limits import check_predict_rows
from app.web.answers import json_answer, prefers
from app.web.bodies import (
    documented,
    documented_query,
    labelled_json,
    peeked,
    read_fields,
    validated,
)
from app.web.capacity import LARGE_REQUESTS, PREDICTIONS
from app.web.context import services_of
from app.web.uploads import FILE_BODIES, received
from engine.service_api import Notice

router = APIRouter(tags=["Predictions"])


@router.post(
    "/models/{ref}/forecast",
    openapi_extra=documented(ForecastRequest, **FILE_BODIES)
    | documented_query(ForecastFileOptions),
    response_model=Forecast,
    responses={200: {"content": {CSV: {}}}},
)
async def forecast(ref: Ref, request: Request) -> Response:
    """The next periods of each series, and their totals.

    The future values of other features may also be a table file, with the options in the query.
    """
    services = services_of(request)
    served = await served_model(services, ref)
    start, request = await peeked(request)
    if start.lstrip()[:1] == b"{" or (labelled_json(request) and start.lstrip()[:1] != b"["):
        body = await read_fields(request, ForecastRequest, has_rows=True)
        return await _answer(request, served, body, partial(given_in_rows, served, body.rows), [])
    async with received(request) as upload:
        options = validated(ForecastFileOptions, upload.fields)
        source = await read_file(services, served, upload, options)
    given = partial(given_in_file, served, source)
    return await _answer(request, served, options, given, source.notes.warnings)


async def _answer(
    request: Request,
    served: Served,
    asked: ForecastOptions,
    given: Callable[[], dict[int, Given]],
    warnings: list[Notice],
) -> Response:
    services = services_of(request)
    history = await PREDICTIONS.run(history_of, services.workspace, served)

    def future_rows() -> FutureRows:
        series = _chosen(served, history, asked)
        check_predict_rows(services.config, len(series) * asked.horizon)
        return FutureRows.of(served, history, series, asked.horizon, given())

    def render(outcome: Outcome) -> Response:
        tables = Tables(served, history, future, outcome)
        if prefers(request, CSV, to="application/json"):
            return Response(tables.as_csv(asked), media_type=CSV)
        return json_answer(tables.as_json() | {"warnings": warnings})

    future = await LARGE_REQUESTS.run(future_rows)
    options = prediction_options(asked)
    return await answer(services, served, len(future.times), lambda: future.inputs, options, render)


def _chosen(served: Served, history: History, asked: ForecastOptions) -> list[int]:
    if asked.series is None or asked.series == []:
        return list(range(len(history.times)))
    given = asked.series if isinstance(asked.series, list) else [asked.series]
    levels = [each if isinstance(each, list) else history.split(each) for each in given]
    if len(given) == len(history.keys) > 1 and all(len(each) == 1 for each in levels):
        levels = [given]  # those of a single series
    return history.find(served, levels)
