"""MLflow's scoring format."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from app.config import Config
from app.errors import InvalidError, listed, quoted
from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions import inputs
from app.predictions.dispatch import answer, read_file, served_model
from app.predictions.inputs import Gathered
from app.predictions.outcome import Outcome, as_answer
from app.predictions.schemas import EXAMPLE_ROW, PredictionOptions, Predictions
from app.protocols.frames import SplitFrame, read_csv
from app.scratch import scratch_folder
from app.tables.limits import check_predict_rows
from app.tables.table import ReadOptions, Source
from app.web.answers import json_answer
from app.web.bodies import (
    by_size,
    documented,
    documented_query,
    labelled_json,
    parse_body,
    read_body,
    validated,
)
from app.web.context import Context
from app.web.query import query_fields
from app.web.services import Services
from app.web.uploads import FILE_BODIES, Upload

router = APIRouter(tags=["MLflow scoring"])
MLFLOW_VERSION = "3.18.2"
PARQUET = "application/vnd.apache.parquet"
_FORMS = ("dataframe_split", "dataframe_records", "instances", "inputs")
_JSON_OPENING = re.compile(rb"(\xef\xbb\xbf)?\s*(\{|\[\s*[\[{])")


class Invocation(BaseModel):
    """Exactly one of the four forms. Other keys are ignored, as by MLflow's own server."""

    model_config = ConfigDict(
        extra="allow", json_schema_extra={"examples": [{"dataframe_records": [EXAMPLE_ROW]}]}
    )

    dataframe_split: SplitFrame | None = None
    dataframe_records: list[Any] | None = None
    instances: list[Any] | dict[str, Any] | None = None
    inputs: list[Any] | dict[str, Any] | None = None
    params: PredictionOptions | None = Field(None, description="As for /predict.")


class MlflowPredictions(Predictions):
    """`predictions` always. The rest only when there is something to say."""

    model_id: str | None = None  # type: ignore[assignment]
    flags: list[Any] | None = None  # type: ignore[assignment]


@router.get("/models/{ref}/health", name="model_health")
@router.get("/models/{ref}/ping")
async def ping(ref: Ref, services: Context) -> dict[str, str]:
    return {"model_id": (await served_model(services, ref)).id}


@router.get("/models/{ref}/version", response_class=PlainTextResponse)
async def mlflow_version(ref: Ref, services: Context) -> str:
    """The version of MLflow whose scoring server this one stands in for."""
    await served_model(services, ref)
    return MLFLOW_VERSION


_BODIES = {
    "text/csv": {"schema": {"type": "string"}},
    PARQUET: FILE_BODIES["application/octet-stream"],
}
_ROUTE: dict[str, Any] = {
    "response_model": MlflowPredictions,
    "openapi_extra": documented(Invocation, **_BODIES) | documented_query(PredictionOptions),
}


@router.post("/endpoints/{ref}/invocations", name="invoke_endpoint", **_ROUTE)
@router.post("/models/{ref}/invocations", **_ROUTE)
async def invoke(ref: Ref, request: Request, services: Context) -> Response:
    """The header X-Model-ID says which model answered."""
    served, body = await served_model(services, ref), await read_body(request)

    def parse() -> tuple[int, Callable[[], Gathered], PredictionOptions]:
        invocation = _invocation(request, body, served, services.config)
        params = invocation.params.model_dump(exclude_unset=True) if invocation.params else {}
        options = validated(PredictionOptions, query_fields(request) | params)
        return *_rows_of(served, invocation, services.config), options

    gather: Callable[[], Gathered]
    if body.startswith(b"PAR1") and body.endswith(b"PAR1"):
        options = validated(PredictionOptions, query_fields(request))
        source = await _parquet_source(services, served, body)
        rows, gather = source.notes.rows, partial(inputs.from_source, served, source)
    else:
        rows, gather, options = await by_size(len(body), parse)

    def render(outcome: Outcome) -> Response:
        whole = as_answer(served, outcome)
        del whole["model_id"]
        if not outcome.flags:
            del whole["flags"]
        return json_answer(whole)

    return await answer(services, served, rows, gather, options, render)


async def _parquet_source(services: Services, served: Served, body: bytes) -> Source:
    with scratch_folder() as folder:
        await run_in_threadpool((folder / "body").write_bytes, body)
        return await read_file(services, served, Upload(folder / "body"), ReadOptions())


def _invocation(request: Request, body: bytes, served: Served, config: Config) -> Invocation:
    if labelled_json(request) or _JSON_OPENING.match(body):
        document = parse_body(body, config, has_rows=True)
        if not isinstance(document, dict):
            raise _not_one_form()
        return validated(Invocation, document)
    return Invocation(dataframe_split=read_csv(body, served.inputs, config))


def _not_one_form(unknown: Sequence[str] = ()) -> InvalidError:
    ignored = f" {listed(list(map(quoted, unknown[:9])))} is none of them." if unknown else ""
    return InvalidError(
        "invalid_request", f"Send an object with exactly one of {', '.join(_FORMS)}.{ignored}"
    )


def _rows_of(
    served: Served, invocation: Invocation, config: Config
) -> tuple[int, Callable[[], Gathered]]:
    given = [form for form in (getattr(invocation, name) for name in _FORMS) if form is not None]
    if len(given) != 1:
        raise _not_one_form(list(invocation.model_extra or ()))
    form = given[0]
    if isinstance(form, dict):
        columns = {name: _column(values) for name, values in form.items()}
        longest = max(map(len, columns.values()), default=0)
        return longest, lambda: inputs.from_columns(served, columns)
    if isinstance(form, SplitFrame):
        check_predict_rows(config, len(form.data))
        rows = form.rows(served.inputs)
        return len(rows), lambda: inputs.from_rows(served, rows)
    if len(served.inputs) > 1 and form and not any(isinstance(v, list | dict) for v in form):
        form = [form]
    return len(form), lambda: inputs.from_rows(served, [_row(served, each) for each in form])


def _row(served: Served, instance: Any) -> Any:
    if isinstance(instance, dict):
        return {name: _scalar(value) for name, value in instance.items()}
    return [instance] if len(served.inputs) == 1 and not isinstance(instance, list) else instance


def _column(values: Any) -> list[Any]:
    """Given as a scalar, as [n] or as [n, 1]."""
    return list(map(_scalar, values)) if isinstance(values, list) else [values]


def _scalar(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value
