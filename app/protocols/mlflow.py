"""MLflow's scoring format."""

import re
from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from app.config import Config
from app.errors import InvalidError, MalformedError
from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions import inputs
from app.predictions.inputs import Inputs
from app.predictions.schemas import EXAMPLE_ROW, PredictionOptions, Predictions
from app.predictions.service import Outcome, as_answer
from app.predictions.serving import answer, served_model
from app.protocols.frames import SplitFrame, read_csv
from app.tables.limits import check_predict_rows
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

router = APIRouter(prefix="/models/{ref}", tags=["MLflow scoring"])
_FORMS = ("dataframe_split", "dataframe_records", "instances", "inputs")
_JSON_OPENING = re.compile(rb"(\xef\xbb\xbf)?\s*(\{|\[\s*[\[{])")


class Invocation(BaseModel):
    """Exactly one of the four forms."""

    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"dataframe_records": [EXAMPLE_ROW]}]}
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


@router.get("/ping")
async def ping(ref: Ref, services: Context) -> dict[str, str]:
    return {"model_id": (await served_model(services, ref)).id}


@router.post(
    "/invocations",
    response_model=MlflowPredictions,
    openapi_extra=documented(Invocation, **{"text/csv": {"schema": {"type": "string"}}})
    | documented_query(PredictionOptions),
)
async def invoke(ref: Ref, request: Request, services: Context) -> Response:
    """The header X-Model-ID says which model answered."""
    served, body = await served_model(services, ref), await read_body(request)

    def parse() -> tuple[int, Callable[[], Inputs], PredictionOptions]:
        invocation = _invocation(request, body, served, services.config)
        params = invocation.params.model_dump(exclude_unset=True) if invocation.params else {}
        options = validated(PredictionOptions, dict(request.query_params) | params)
        return *_rows_of(served, invocation, services.config), options

    rows, gather, options = await by_size(len(body), parse)

    def render(outcome: Outcome) -> Response:
        whole = as_answer(served, outcome)
        del whole["model_id"]
        if not outcome.flags:
            del whole["flags"]
        return json_answer(whole)

    return await answer(services, served, rows, gather, options, render)


def _invocation(request: Request, body: bytes, served: Served, config: Config) -> Invocation:
    if labelled_json(request) or _JSON_OPENING.match(body):
        document = parse_body(body, config, has_rows=True)
        if not isinstance(document, dict):
            raise _not_one_form()
        return validated(Invocation, document)
    if request.headers.get("content-encoding", "identity") != "identity":
        raise MalformedError("invalid_encoding", "Send CSV uncompressed, or send JSON.")
    return Invocation(dataframe_split=read_csv(body, served.features, config))


def _not_one_form() -> InvalidError:
    return InvalidError(
        "invalid_request", f"Send an object with exactly one of {', '.join(_FORMS)}."
    )


def _rows_of(
    served: Served, invocation: Invocation, config: Config
) -> tuple[int, Callable[[], Inputs]]:
    given = [form for form in (getattr(invocation, name) for name in _FORMS) if form is not None]
    if len(given) != 1:
        raise _not_one_form()
    form = given[0]
    if isinstance(form, dict):
        columns = {name: _column(values) for name, values in form.items()}
        longest = max(map(len, columns.values()), default=0)
        return longest, lambda: inputs.from_columns(served, columns)
    if isinstance(form, SplitFrame):
        check_predict_rows(config, len(form.data))
        rows = form.rows(served.features)
        return len(rows), lambda: inputs.from_rows(served, rows)
    if len(served.features) > 1 and form and not any(isinstance(v, list | dict) for v in form):
        form = [form]
    return len(form), lambda: inputs.from_rows(served, [_row(served, each) for each in form])


def _row(served: Served, instance: Any) -> Any:
    if isinstance(instance, dict):
        return {name: _scalar(value) for name, value in instance.items()}
    return [instance] if len(served.features) == 1 and not isinstance(instance, list) else instance


def _column(values: Any) -> list[Any]:
    """Given as a scalar, as [n] or as [n, 1]."""
    return list(map(_scalar, values)) if isinstance(values, list) else [values]


def _scalar(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value
