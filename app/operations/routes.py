"""Probes and metrics."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel

from app.db.migrate import current_revision
from app.db.schema import REVISION
from app.errors import UnavailableError
from app.operations.metrics import Metrics
from app.web.context import Context

router = APIRouter(tags=["Operations"])


class Status(BaseModel):
    status: str


@router.get("/health")
async def health() -> Status:
    """The process is alive."""
    return Status(status="ok")


@router.get("/ready")
def ready(services: Context) -> Status:
    """The database is reachable, and its schema is this release's."""
    with services.database.read() as connection:
        found = current_revision(connection)
    if found != REVISION:
        raise UnavailableError(
            "schema_mismatch",
            f"The database has schema {found}, and this release needs {REVISION}. Upgrade this "
            "replica, or run `ibr migrate`.",
        )
    return Status(status="ready")


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(services: Context) -> Response:
    """Prometheus metrics."""
    return Response(
        generate_latest(services[Metrics].registry), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )
