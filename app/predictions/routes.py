"""Predict from rows of JSON, or from a table file."""

import re
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions import inputs
from app.predictions.dispatch import answer, read_file, served_model
from app.predictions.outcome import Outcome, as_answer
from app.predictions.schemas import (
    FileOptions,
    PredictionOptions,
    Predictions,
    PredictRequest,
    Rows,
)
from app.predictions.tabular import answer_as_csv
from app.web.answers import json_answer, prefers
from app.web.bodies import (
    documented,
    documented_query,
    labelled_json,
    peeked,
    read_fields,
    validated,
)
from app.web.context import services_of
from app.web.uploads import FILE_BODIES, received
from engine.service_api import Notice

CSV = "text/csv"
router = APIRouter(tags=["Predictions"])
# Tells a JSON request from a JSON table when the Content-Type does not.
_REQUEST_OPENING = re.compile(rb'\s*\{\s*"(rows"\s*:\s*\[|interval"|slopes"|explain"|quantiles")')
_ANSWERS: dict[str, Any] = {
    "response_model": Predictions,
    "responses": {200: {"content": {CSV: {}}}},
}


@router.post("/predict", openapi_extra=documented(PredictRequest), **_ANSWERS)
async def predict(request: Request) -> Response:
    """S(x)'beta_k at each row. A row that cannot be scored gets null and a flag."""
    services = services_of(request)
    body = await read_fields(request, PredictRequest, has_rows=True)
    return await _answer_rows(request, await served_model(services, body.model), body)


@router.post(
    "/models/{ref}/predict",
    openapi_extra=documented(Rows, **FILE_BODIES) | documented_query(FileOptions),
    **_ANSWERS,
)
async def predict_with_model(ref: Ref, request: Request) -> Response:
    """As /predict. It also takes a table file, with the options in the query."""
    services = services_of(request)
    served = await served_model(services, ref)
    start, request = await peeked(request)
    if _REQUEST_OPENING.match(start) or (labelled_json(request) and start.lstrip()[:1] != b"["):
        return await _answer_rows(request, served, await read_fields(request, Rows, has_rows=True))
    async with received(request) as upload:
        options = validated(FileOptions, upload.fields)
        source = await read_file(services, served, upload, options)
    gather = partial(inputs.from_source, served, source)
    render = partial(_rendered, request, served, options, source.notes.warnings)
    rows = source.notes.rows
    return await answer(services, served, rows, gather, options, render, explain=options.explain)


async def _answer_rows(request: Request, served: Served, body: Rows) -> Response:
    return await answer(
        services_of(request),
        served,
        len(body.rows),
        partial(inputs.from_rows, served, body.rows),
        body,
        partial(_rendered, request, served, body, None),
        explain=body.explain,
    )


def _rendered(
    request: Request,
    served: Served,
    options: PredictionOptions,
    about_file: list[Notice] | None,
    outcome: Outcome,
) -> Response:
    warnings = about_file or []
    if prefers(request, CSV, to="application/json"):
        headers = {"X-Warnings": ", ".join(dict.fromkeys(each.code for each in warnings))}
        return Response(
            answer_as_csv(served, outcome, options), 200, headers if warnings else None, CSV
        )
    found = as_answer(served, outcome)
    return json_answer(found if about_file is None else found | {"warnings": warnings})
