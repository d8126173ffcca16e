"""The Open Inference Protocol (KServe V2) over REST."""

import math
from typing import Annotated, Any

import numpy as np
import polars as pl
from fastapi import APIRouter, Depends, Request, Response
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from app import __version__
from app.errors import InvalidError, MalformedError, listed, quoted
from app.models import store
from app.models.catalog import Served
from app.operations.routes import ready
from app.predictions import inputs
from app.predictions.dispatch import QUICK_ROWS, answer, served_model
from app.predictions.outcome import Outcome
from app.predictions.schemas import EXAMPLE_ROW, PredictionOptions
from app.protocols.tensors import InputTensor, decode
from app.tables.limits import check_predict_rows, check_values
from app.tables.names import matches
from app.web.answers import as_json
from app.web.bodies import by_size, documented, parse_body, read_body, validated
from app.web.context import Context

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])
HEADER_LENGTH = "Inference-Header-Content-Length"
_INTERVAL_OUTPUTS = ("lower", "upper", "std_errors")
_OUTPUTS = ("predictions", *_INTERVAL_OUTPUTS, "quantiles", "slopes")
# Other extensions' parameters, which would change what an output is or where it goes.
_UNSUPPORTED = ("classification", "shared_memory_region")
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
    parameters: dict[str, Any] | None = Field(None, description="May hold the options of /predict.")
    inputs: list[InputTensor] = Field(min_length=1, fail_fast=True)
    outputs: Annotated[list[RequestedOutput], Field(fail_fast=True)] | None = None


async def _model(request: Request, services: Context) -> Served:
    name, version = request.path_params["name"], request.path_params.get("version")
    return await served_model(services, name if version is None else f"{name}@{version}")


Model = Annotated[Served, Depends(_model)]


@router.get("")
async def server_metadata() -> dict[str, Any]:
    return {"name": "ibr-service", "version": __version__, "extensions": ["binary_tensor_data"]}


@router.get("/health/live")
async def server_live() -> dict[str, bool]:
    return {"live": True}


@router.get("/health/ready")
async def server_ready(services: Context) -> dict[str, bool]:
    await ready(services)
    return {"ready": True}


def model_metadata(served: Model, services: Context) -> dict[str, Any]:
    versions = store.versions(services.workspace, served.name) if served.name else []
    encodings = [reader.encoding for reader in served.readers]
    return {
        "name": served.name or served.id,
        "versions": list(map(str, versions)),
        "platform": "ibr",
        "inputs": [
            {"name": e.name, "datatype": "FP64" if e.type == "number" else "BYTES", "shape": [-1]}
            for e in encodings
        ],
        "outputs": [{"name": "predictions", "datatype": "FP64", "shape": [-1]}],
    }


async def model_ready(served: Model) -> dict[str, Any]:
    return {"name": served.name or served.id, "ready": True}


async def infer(served: Model, request: Request, services: Context) -> Response:
    """One [n, d] tensor of any name, or one tensor for each feature and any exposure."""
    body = await read_body(request)
    length = _json_length(request, len(body))

    def parse() -> tuple[InferenceRequest, int, dict[str, Any]]:
        document = parse_body(body[:length], services.config, has_rows=True)
        asked = validated(InferenceRequest, document)
        is_matrix = _is_matrix(served, asked.inputs)
        rows = _matrix_rows(served, asked.inputs[0]) if is_matrix else _column_rows(asked.inputs)
        check_predict_rows(services.config, rows)
        check_values(services.config, sum(math.prod(tensor.shape) for tensor in asked.inputs))
        arrays = decode(asked.inputs, memoryview(body)[length:])
        names = [tensor.name for tensor in asked.inputs]
        if is_matrix:
            names, arrays = served.inputs, list(arrays[0].reshape(rows, len(served.inputs)).T)
        return asked, rows, dict(zip(names, map(_column, arrays), strict=True))

    asked, rows, columns = await by_size(len(body), parse)
    options, outputs = _options_and_outputs(asked)
    return await answer(
        services,
        served,
        rows,
        lambda: inputs.from_columns(served, columns),
        options,
        lambda outcome: _render(served, asked, outputs, outcome),
    )


def _json_length(request: Request, most: int) -> int:
    text = request.headers.get(HEADER_LENGTH, str(most))
    if text.isascii() and text.isdecimal() and len(text) < 12 and int(text) <= most:
        return int(text)
    raise MalformedError("invalid_header", f"{HEADER_LENGTH} must be the JSON's size in bytes.")


def _options_and_outputs(asked: InferenceRequest) -> tuple[PredictionOptions, dict[str, bool]]:
    """The options, and for each output whether it is wanted in binary."""
    parameters = asked.parameters or {}
    given = {
        name: parameters[name] for name in PredictionOptions.model_fields if name in parameters
    }
    options = validated(PredictionOptions, given)
    binary = parameters.get("binary_data_output") is True
    if not asked.outputs:
        names = ["predictions", *(_INTERVAL_OUTPUTS if options.interval else ())]
        names += ["quantiles"] if options.quantiles else []
        return options, dict.fromkeys([*names, "slopes"] if options.slopes else names, binary)
    outputs = {}
    for output in asked.outputs:
        own = output.parameters or {}
        if output.name not in _OUTPUTS:
            raise InvalidError(
                "unknown_output",
                f"There is no output {quoted(output.name)}. Ask for {listed([*_OUTPUTS])}.",
            )
        if unsupported := [quoted(name) for name in _UNSUPPORTED if own.get(name)]:
            raise InvalidError(
                "invalid_request",
                f"This server does not support {listed(unsupported)}. Leave it out.",
            )
        outputs[output.name] = own.get("binary_data", binary) is True
    if not options.interval and outputs.keys() & _INTERVAL_OUTPUTS:
        options.interval = "prediction"
    if "quantiles" not in outputs:
        options.quantiles = None
    elif options.quantiles is None:
        raise InvalidError(
            "invalid_request",
            "The output 'quantiles' needs its probabilities. Set the request's parameter "
            "'quantiles' to text such as 0.1,0.9.",
        )
    options.slopes = "slopes" in outputs
    return options, outputs


def _is_matrix(served: Served, tensors: list[InputTensor]) -> bool:
    """Whether one tensor holds all the features. Shaped [n, d], it may share a feature's name."""
    first, width = tensors[0], len(served.inputs)
    return len(tensors) == 1 and (
        width == 1 or first.shape[1:] == [width] or not matches(first.name, served.inputs)
    )


def _matrix_rows(served: Served, tensor: InputTensor) -> int:
    shape, width = tensor.shape, len(served.inputs)
    if shape[1:] == [width] or len(shape) == width == 1:
        return shape[0]
    if shape == [width]:
        return 1
    raise tensor.fault(
        f"has the shape {shape}. Send [n, {width}], in this order: "
        f"{listed(list(map(quoted, served.inputs)), 30)}; or one tensor for each of them"
    )


def _column_rows(tensors: list[InputTensor]) -> int:
    lengths: dict[str, int] = {}
    for tensor in tensors:
        if tensor.name in lengths or tensor.shape[1:] not in ([], [1]):
            raise tensor.fault("must be sent once, with the shape [n] or [n, 1]")
        lengths[tensor.name] = tensor.shape[0] if tensor.shape else 1
    return max(lengths.values())


def _column(values: NDArray[Any]) -> Any:
    if values.dtype.kind in "Ob" or len(values) <= QUICK_ROWS:
        return values.tolist()
    # Integers stay as they are: a long one may name a category, and a float would round it.
    return pl.Series(values.astype(float if values.dtype.kind == "f" else values.dtype))


def _render(
    served: Served, asked: InferenceRequest, outputs: dict[str, bool], outcome: Outcome
) -> Response:
    described, tail = [], b""
    for name, binary in outputs.items():
        found = getattr(outcome.prediction, "values" if name == "predictions" else name)
        values = np.asarray(found, "<f8").ravel()
        tensor: dict[str, Any] = {"name": name, "datatype": "FP64", "shape": found.shape}
        if binary:
            tensor["parameters"] = {"binary_data_size": values.nbytes}
            tail += values.tobytes()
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
