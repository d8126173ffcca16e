"""Probes and metrics."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel

from app.operations.metrics import Metrics
from app.operations.readiness import Readiness
from app.web.context import Context

router = APIRouter(tags=["Operations"])


class Status(BaseModel):
    status: str


@router.get("/health")
async def health() -> Status:
    """The process is alive."""
    return Status(status="ok")


@router.get("/ready")
async def ready(services: Context) -> Status:
    """This replica should get traffic. In a database outage, it does if it has models in memory."""
    services[Readiness].check()
    return Status(status="ready")


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(services: Context) -> Response:
    """Prometheus metrics. Only the role `monitor` sees those of other workspaces."""
    return Response(
        services[Metrics].as_text(services.workspace), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )
