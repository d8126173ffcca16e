"""Every error becomes an HTTP answer here, in our shape or in the protocol's own."""

import errno
import logging
import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

import orjson
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from app.db.outages import OUTAGES, reason_for, unavailable
from app.errors import InvalidError, ServiceError, UnavailableError, listed, quoted
from engine import EngineError

PROBLEM_JSON = "application/problem+json"
RETRY_SECONDS = 2
MLFLOW_PATH = re.compile(
    r"/(models|endpoints)/.*/invocations|/models/.*/(ping|health|version)", re.DOTALL
)
_MLFLOW_CODES = {
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "RESOURCE_DOES_NOT_EXIST",
    500: "INTERNAL_ERROR",
    503: "TEMPORARILY_UNAVAILABLE",
}
_UNION_BRANCH = re.compile(r"function-|constrained-|list\[|dict\[|(float|int|str|bool)$")

log = logging.getLogger(__name__)


class Problem(BaseModel):
    """RFC 9457."""

    status: int
    title: str
    detail: str = Field(description="The cause, and the remedy.")
    code: str = Field(description="Stable, for programs.")


def is_open_inference(path: str) -> bool:
    return path == "/v2" or path.startswith("/v2/")


def invalid_fields(errors: Sequence[Mapping[str, Any]]) -> InvalidError:
    described: dict[str, str] = {}
    for error in errors:
        steps = [str(step) for step in error["loc"] if not _UNION_BRANCH.match(str(step))]
        field = quoted(".".join(steps or map(str, error["loc"])) or "the body", 200)
        if error["type"] == "extra_forbidden":
            fault = "is not a known field; check its spelling against /docs"
        elif error["type"] == "missing":
            fault = "is required"
        elif error["type"] == "model_type":
            fault = "must be a JSON object"
        else:
            reason = error["msg"].removeprefix("Value error, ")
            fault = f"is {quoted(error['input'], 40)}: {reason[0].lower()}{reason[1:]}"
        described.setdefault(field, f"{field} {fault}")
    return InvalidError("invalid_request", listed(list(described.values()), 6, "; ") + ".")


def error_response(path: str, error: Exception) -> Response:
    headers = dict(getattr(error, "headers", None) or {})
    status, code, detail = _describe(path, error)
    if status in (429, 503):
        headers["Retry-After"] = str(RETRY_SECONDS)
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    detail = detail.encode(errors="replace").decode()
    body: dict[str, Any]
    media_type = "application/json"
    if is_open_inference(path):
        status, body = 400 if status == 422 else status, {"error": detail}
    elif MLFLOW_PATH.fullmatch(path):
        status = 400 if status == 422 else status
        body = {"error_code": _MLFLOW_CODES.get(status, "BAD_REQUEST"), "message": detail}
    else:
        title, media_type = HTTPStatus(status).phrase, PROBLEM_JSON
        body = Problem(status=status, title=title, detail=detail, code=code).model_dump()
    return Response(orjson.dumps(body), status, headers, media_type)


def _describe(path: str, error: Exception) -> tuple[int, str, str]:
    if isinstance(error, RequestValidationError):
        error = invalid_fields([each | {"loc": each["loc"][1:]} for each in error.errors()])
    elif isinstance(error, EngineError):
        error = InvalidError(error.code, str(error))
    elif isinstance(error, OUTAGES):
        log.warning("database unavailable", extra={"reason": reason_for(error)})
        error = unavailable(error)
    elif isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
        log.error("out of file descriptors", extra={"reason": str(error)})
        error = UnavailableError("busy", "The server has too many files open. Try again shortly.")
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        log.error("out of temporary space", extra={"reason": str(error)})
        error = UnavailableError(
            "disk_full",
            "The server's temporary folder is full. Try again later, or give TMPDIR more room.",
        )
    if isinstance(error, ServiceError):
        return error.status, error.code, error.detail
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        return error.status_code, code, f"{error.detail}: {quoted(path)}. The routes are at /docs."
    if isinstance(error, ClientDisconnect):
        return 400, "incomplete_request", "The connection closed before the whole body was sent."
    log.error("unexpected error", exc_info=error)
    return 500, "internal_error", "This is a fault in the service. Its log has the X-Request-ID."
