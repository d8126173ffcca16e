"""Start a scoring, and download its result."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict
from starlette.concurrency import run_in_threadpool

from app.audit.downloads import record_download
from app.datasets import store as datasets
from app.jobs import queue
from app.jobs.queue import Order
from app.jobs.schemas import Job
from app.jobs.submission import IdempotencyKey, Wait, start
from app.models.catalog import Catalog
from app.scorings.plan import ScoringRequest, estimated_seconds, plan_scoring
from app.scorings.result import csv_pieces, parquet_file, result_of
from app.web.answers import binary_answers, download, file_pieces
from app.web.bodies import documented, read_fields
from app.web.capacity import DOWNLOADS
from app.web.context import Context

router = APIRouter(tags=["Predictions"])
CSV, PARQUET = "text/csv", "application/vnd.apache.parquet"


class ResultOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["csv", "parquet"] = "csv"


@router.post("/scorings", status_code=202, openapi_extra=documented(ScoringRequest))
async def start_scoring(
    request: Request,
    response: Response,
    options: Wait,
    services: Context,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Score a stored dataset in the background. If it holds the target, evaluate the model too."""
    scoring = await read_fields(request, ScoringRequest)

    def order() -> Order:
        services.refresh()
        served = services[Catalog].get(services.workspace, scoring.model)
        dataset = datasets.find(services.workspace, scoring.dataset)
        plan = plan_scoring(scoring, served, dataset)
        seconds = estimated_seconds(plan, served, dataset)
        return Order("scoring", plan.model_dump(mode="json"), seconds, dataset.id, served.id)

    return await start(request, scoring, order, idempotency_key, options.wait, response)


@router.get(
    "/jobs/{id}/result", response_class=StreamingResponse, responses=binary_answers(CSV, PARQUET)
)
async def get_result(
    id: str, options: Annotated[ResultOptions, Query()], request: Request, services: Context
) -> Response:
    """A scoring's input rows, in order, with their predictions."""
    job = await run_in_threadpool(queue.find, services.workspace, id)
    result_of(job)
    await run_in_threadpool(record_download, request, "job.download", job.id, format=options.format)
    if options.format == "csv":
        response = download(csv_pieces(services.workspace, job), CSV, f"{job.id}.csv")
    else:
        file = await DOWNLOADS.run(parquet_file, services.workspace, job)
        response = download(file_pieces(file), PARQUET, f"{job.id}.parquet")
    response.headers["X-Model-ID"] = job.model_id or ""
    return response
