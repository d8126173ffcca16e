"""MLflow's scoring format."""

from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from app.errors import InvalidError
from app.models.catalog import Served
from app.models.routes import Ref
from app.predictions import inputs
from app.predictions.inputs import Inputs
from app.predictions.schemas import EXAMPLE_ROW, PredictionOptions, Predictions
from app.predictions.service import Outcome, as_answer
from app.predictions.serving import answer, read_for, served_model
from app.tables.table import ReadOptions
from app.web.answers import json_answer
from app.web.bodies import documented, labelled_json, peeked, read_fields
from app.web.context import Context
from app.web.uploads import received

router = APIRouter(prefix="/models/{ref}", tags=["MLflow scoring"])
_FORMS = ("dataframe_split", "dataframe_records", "instances", "inputs")


class SplitFrame(BaseModel):
    columns: list[str | int] | None = None
    data: list[list[Any]]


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
    openapi_extra=documented(Invocation, **{"text/csv": {"schema": {"type": "string"}}}),
)
async def invoke(ref: Ref, request: Request, services: Context) -> Response:
    """The header X-Model-ID says which model answered."""
    served, options = await served_model(services, ref), PredictionOptions()
    start, request = await peeked(request)
    if labelled_json(request) or start.lstrip().startswith((b"{", b"[{", b"[[")):
        invocation = await read_fields(request, Invocation)
        (rows, gather), options = _rows_of(served, invocation), invocation.params or options
    else:
        async with received(request) as upload:
            table = await read_for(services, served, upload, ReadOptions())
        rows, gather = len(table.frame), lambda: inputs.from_table(served, table)

    def render(outcome: Outcome) -> Response:
        whole = as_answer(served, outcome)
        del whole["model_id"]
        if not outcome.flags:
            del whole["flags"]
        return json_answer(whole)

    return await answer(services, served, rows, gather, options, render)


def _rows_of(served: Served, invocation: Invocation) -> tuple[int, Callable[[], Inputs]]:
    given = [form for form in (getattr(invocation, name) for name in _FORMS) if form is not None]
    if len(given) != 1:
        raise InvalidError("invalid_request", f"Send exactly one of {', '.join(_FORMS)}.")
    form = given[0]
    if isinstance(form, SplitFrame):
        return len(form.data), lambda: inputs.from_rows(served, _split_rows(form))
    if isinstance(form, list):
        return len(form), lambda: inputs.from_rows(served, _with_scalars_as_rows(served, form))
    columns = {name: _flat(values) for name, values in form.items()}
    return max(map(len, columns.values()), default=0), lambda: inputs.from_columns(served, columns)


def _split_rows(frame: SplitFrame) -> list[Any]:
    """pandas numbers the columns of a frame that has no names."""
    if frame.columns is None or frame.columns == list(range(len(frame.columns))):
        return frame.data
    names = list(map(str, frame.columns))
    if len(set(names)) < len(names) or any(len(row) != len(names) for row in frame.data):
        raise InvalidError(
            "invalid_row",
            "dataframe_split needs distinct 'columns', and a value for each in every row.",
        )
    return [dict(zip(names, row, strict=True)) for row in frame.data]


def _with_scalars_as_rows(served: Served, values: list[Any]) -> list[Any]:
    if not values or any(isinstance(value, list | dict) for value in values):
        return values
    return [[value] for value in values] if len(served.features) == 1 else [values]


def _flat(values: Any) -> list[Any]:
    """A column given as a scalar, as [n] or as [n, 1]."""
    if not isinstance(values, list):
        return [values]
    return [each[0] if isinstance(each, list) and len(each) == 1 else each for each in values]
