"""The Open Inference Protocol (KServe V2) over REST."""

from importlib.metadata import version as installed_version
from typing import Annotated, Any

import numpy as np
import polars as pl
from fastapi import APIRouter, Depends, Request, Response
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from app.errors import InvalidError, MalformedError, listed, quoted
from app.json_text import parse_json
from app.models import store
from app.models.catalog import Served
from app.operations.routes import ready
from app.predictions import inputs
from app.predictions.inputs import Inputs
from app.predictions.schemas import EXAMPLE_ROW, PredictionOptions
from app.predictions.service import Outcome
from app.predictions.serving import answer, served_model
from app.protocols.tensors import InputTensor, decode
from app.tables.names import matches
from app.web.answers import as_json
from app.web.bodies import by_size, documented, read_body, validated
from app.web.context import Context

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])
HEADER_LENGTH = "Inference-Header-Content-Length"
_OUTPUTS = {"predictions": "values", "lower": "lower", "upper": "upper", "std_errors": "std_errors"}
_EXAMPLE: dict[str, Any] = {
    "name": "x",
    "shape": [1, 8],
    "datatype": "FP64",
    "data": list(EXAMPLE_ROW.values()),
}


class RequestedOutput(BaseModel):
    name: str
    parameters: dict[str, Any] | None = None


class InferenceRequest(BaseModel):
    model_config = ConfigDict(json_schema_extra={"examples": [{"inputs": [_EXAMPLE]}]})

    id: str | None = None
    parameters: dict[str, Any] | None = Field(None, description="May hold interval and level.")
    inputs: list[InputTensor] = Field(min_length=1)
    outputs: list[RequestedOutput] | None = None


async def _model(request: Request, services: Context) -> Served:
    name, version = request.path_params["name"], request.path_params.get("version")
    return await served_model(services, name if version is None else f"{name}@{version}")


Model = Annotated[Served, Depends(_model)]


@router.get("")
async def server_metadata() -> dict[str, Any]:
    version = installed_version("ibr-service")
    return {"name": "ibr-service", "version": version, "extensions": ["binary_tensor_data"]}


@router.get("/health/live")
async def server_live() -> dict[str, bool]:
    return {"live": True}


@router.get("/health/ready")
def server_ready(services: Context) -> dict[str, bool]:
    ready(services)
    return {"ready": True}


def model_metadata(served: Model, services: Context) -> dict[str, Any]:
    versions = store.versions(services.database, served.name) if served.name else []
    return {
        "name": served.name or served.id,
        "versions": list(map(str, versions)),
        "platform": "ibr",
        "inputs": [
            {"name": e.name, "datatype": "FP64" if e.type == "number" else "BYTES", "shape": [-1]}
            for e in served.record.encodings
        ],
        "outputs": [{"name": "predictions", "datatype": "FP64", "shape": [-1]}],
    }


async def model_ready(served: Model) -> dict[str, Any]:
    return {"name": served.name or served.id, "ready": True}


async def infer(served: Model, request: Request, services: Context) -> Response:
    """One [n, d] tensor of any name, or one tensor for each feature."""
    body = await read_body(request)
    length = request.headers.get(HEADER_LENGTH, str(len(body)))
    if not (length.isascii() and length.isdecimal() and len(length) < 12) or int(length) > len(
        body
    ):
        raise MalformedError("invalid_header", f"{HEADER_LENGTH} must be the JSON's size in bytes.")

    def parse() -> InferenceRequest:
        document = parse_json(body[: int(length)], services.config.max_json_depth)
        return validated(InferenceRequest, document)

    asked = await by_size(len(body), parse)
    options, outputs = _options_and_outputs(asked)
    tensors = asked.inputs
    is_one_row = len(tensors) == 1 and len(tensors[0].shape) == 1 and len(served.features) > 1
    rows = 1 if is_one_row else max(tensor.shape[0] if tensor.shape else 1 for tensor in tensors)
    return await answer(
        services,
        served,
        rows,
        lambda: _inputs(served, tensors, decode(tensors, memoryview(body)[int(length) :]), rows),
        options,
        lambda outcome: _render(served, asked, outputs, outcome),
    )


def _options_and_outputs(asked: InferenceRequest) -> tuple[PredictionOptions, dict[str, bool]]:
    """The options, and for each output whether it is wanted in binary."""
    parameters = asked.parameters or {}
    given = {name: parameters[name] for name in ("interval", "level") if name in parameters}
    binary = parameters.get("binary_data_output") is True
    outputs = {
        output.name: (output.parameters or {}).get("binary_data", binary) is True
        for output in asked.outputs or ()
    } or dict.fromkeys(_OUTPUTS if given.get("interval") else ["predictions"], binary)
    if unknown := [quoted(name) for name in outputs if name not in _OUTPUTS]:
        raise InvalidError(
            "unknown_output",
            f"There is no output {listed(unknown)}. Ask for {listed([*_OUTPUTS])}.",
        )
    if set(outputs) != {"predictions"} and not given.get("interval"):
        given["interval"] = "prediction"
    return validated(PredictionOptions, given), outputs


def _inputs(
    served: Served, tensors: list[InputTensor], arrays: list[NDArray[Any]], rows: int
) -> Inputs:
    width, first = len(served.features), tensors[0]
    if len(tensors) == 1 and (width == 1 or not matches(first.name, served.features)):
        if first.shape not in ([rows, width], [rows * width]):
            raise first.fault(
                f"has the shape {first.shape}. Send [n, {width}], in this order: "
                f"{listed(list(map(quoted, served.features)), 30)}; or one tensor for each of them"
            )
        named = dict(zip(served.features, arrays[0].reshape(rows, width).T, strict=True))
    else:
        named = {}
        for tensor, array in zip(tensors, arrays, strict=True):
            if tensor.name in named or tensor.shape[1:] not in ([], [1]):
                raise tensor.fault("must be sent once, with the shape [n] or [n, 1]")
            named[tensor.name] = array.ravel()
    return inputs.from_columns(served, {name: _column(values) for name, values in named.items()})


def _column(values: NDArray[Any]) -> Any:
    if values.dtype.kind in "Ob" or len(values) <= 100:
        return values.tolist()
    return pl.Series(values.astype(float))


def _render(
    served: Served, asked: InferenceRequest, outputs: dict[str, bool], outcome: Outcome
) -> Response:
    described, tail = [], b""
    for name, binary in outputs.items():
        values = np.asarray(getattr(outcome.prediction, _OUTPUTS[name]), "<f8")
        tensor: dict[str, Any] = {"name": name, "datatype": "FP64", "shape": [len(values)]}
        if binary:
            tensor["parameters"], tail = (
                {"binary_data_size": values.nbytes},
                tail + values.tobytes(),
            )
        else:
            tensor["data"] = values
        described.append(tensor)
    document: dict[str, Any] = {"model_name": served.name or served.id, "outputs": described}
    document["parameters"] = {"model_id": served.id, "flagged_rows": len(outcome.flags)}
    if outcome.flags:
        document["parameters"]["first_flag"] = "Row {row}: {message}".format(**outcome.flags[0])
    if served.version is not None:
        document["model_version"] = str(served.version)
    if asked.id is not None:
        document["id"] = asked.id
    head = as_json(document)
    if not any(outputs.values()):
        return Response(head, media_type="application/json")
    return Response(head + tail, 200, {HEADER_LENGTH: str(len(head))}, "application/octet-stream")


def _add_model_routes(prefix: str, suffix: str, *names: str) -> None:
    examples = {"name": "ozone", "version": "1"}
    path = {
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            | {"example": examples[name]}
            for name in names
        ]
    }
    router.get(prefix, name=f"model_metadata{suffix}", openapi_extra=path)(model_metadata)
    router.get(f"{prefix}/ready", name=f"model_ready{suffix}", openapi_extra=path)(model_ready)
    router.post(
        f"{prefix}/infer",
        name=f"infer{suffix}",
        openapi_extra=path | documented(InferenceRequest),
        responses={200: {"content": {"application/octet-stream": {}}}},
    )(infer)


_add_model_routes("/models/{name}", "", "name")
_add_model_routes("/models/{name}/versions/{version}", "_at_version", "name", "version")
