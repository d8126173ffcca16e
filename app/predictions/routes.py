"""Predict from rows of JSON, or from a table file."""

import re

from fastapi import APIRouter, Request, Response

from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions import inputs
from app.predictions.schemas import FileOptions, Predictions, PredictRequest, Rows
from app.predictions.service import Outcome, as_answer
from app.predictions.serving import answer, read_file, served_model
from app.web.answers import json_answer
from app.web.bodies import (
    documented,
    documented_query,
    labelled_json,
    peeked,
    read_fields,
    validated,
)
from app.web.context import services_of
from app.web.services import Services
from app.web.uploads import FILE_BODIES, received

router = APIRouter(tags=["Predictions"])
# Tells a JSON request from a JSON table when the Content-Type does not.
_REQUEST_OPENING = re.compile(rb'\s*\{\s*"(rows"\s*:\s*\[|interval"|slopes")')


@router.post("/predict", response_model=Predictions, openapi_extra=documented(PredictRequest))
async def predict(request: Request) -> Response:
    """S(x)'beta_k at each row. A row that cannot be scored gets null and a flag."""
    services = services_of(request)
    body = await read_fields(request, PredictRequest, has_rows=True)
    return await _answer_rows(services, await served_model(services, body.model), body)


@router.post(
    "/models/{ref}/predict",
    response_model=Predictions,
    openapi_extra=documented(Rows, **FILE_BODIES) | documented_query(FileOptions),
)
async def predict_with_model(ref: Ref, request: Request) -> Response:
    """As /predict. It also takes a table file, with the options in the query."""
    services = services_of(request)
    served = await served_model(services, ref)
    start, request = await peeked(request)
    if _REQUEST_OPENING.match(start) or (labelled_json(request) and start.lstrip()[:1] != b"["):
        return await _answer_rows(services, served, await read_fields(request, Rows, has_rows=True))
    async with received(request) as upload:
        options = validated(FileOptions, upload.fields)
        source = await read_file(services, served, upload, options)

    def render(outcome: Outcome) -> Response:
        warnings = source.notes.warnings + outcome.warnings
        return json_answer(as_answer(served, outcome) | {"warnings": warnings})

    return await answer(
        services,
        served,
        source.notes.rows,
        lambda: inputs.from_source(served, source),
        options,
        render,
    )


async def _answer_rows(services: Services, served: Served, body: Rows) -> Response:
    return await answer(
        services,
        served,
        len(body.rows),
        lambda: inputs.from_rows(served, body.rows),
        body,
        lambda outcome: json_answer(as_answer(served, outcome)),
    )
