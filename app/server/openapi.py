"""Adds to the generated OpenAPI document what FastAPI cannot see: bodies, errors and keys."""

from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from app.web.bodies import DOCUMENTED_BODIES
from app.web.problems import MLFLOW_PATH, PROBLEM_JSON, Problem, is_open_inference

_REFERENCE = "#/components/schemas/{model}"
_TAG_ORDER = ("Datasets", "Fits", "Jobs", "Models", "Predictions")
_BEARER = {
    "type": "http",
    "scheme": "bearer",
    "description": "An API key, or a token from the server's OIDC provider.",
}


class OpenInferenceError(BaseModel):
    error: str


class MlflowError(BaseModel):
    error_code: str
    message: str


def complete_openapi(application: FastAPI) -> None:
    generate = application.openapi

    @cache
    def openapi() -> dict[str, Any]:
        document = generate()
        schemas = document["components"]["schemas"]
        described: list[type[BaseModel]] = [
            *DOCUMENTED_BODIES,
            Problem,
            OpenInferenceError,
            MlflowError,
        ]
        _, ours = models_json_schema(
            [(model, "validation") for model in described], ref_template=_REFERENCE
        )
        schemas.update(ours["$defs"] | schemas)
        for unused in ("HTTPValidationError", "ValidationError"):
            schemas.pop(unused, None)
        for path, operations in document["paths"].items():
            for operation in operations.values():
                operation["responses"].pop("422", None)
                operation["responses"]["4XX"] = _error(path, "The request was refused.")
                operation["responses"]["503"] = _error(path, "Try again after Retry-After.")
        document["components"]["securitySchemes"] = {"key": _BEARER}
        document["security"] = [{}, {"key": []}]
        document["tags"] = [{"name": name} for name in _TAG_ORDER]
        return document

    application.openapi = openapi  # type: ignore[method-assign]


def _error(path: str, description: str) -> dict[str, Any]:
    def body(model: type[BaseModel]) -> dict[str, Any]:
        return {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}

    content = {PROBLEM_JSON: body(Problem)}
    if is_open_inference(path):
        content = {"application/json": body(OpenInferenceError)}
    elif MLFLOW_PATH.fullmatch(path):
        content = {"application/json": body(MlflowError)}
    return {"description": description, "content": content}
