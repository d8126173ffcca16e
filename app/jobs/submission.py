"""What every route that starts or awaits a job does."""

import hashlib
from collections.abc import Callable
from typing import Annotated, TypeAlias

from fastapi import Header, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from app.errors import InvalidError, NotFoundError
from app.jobs import queue
from app.jobs.queue import Idempotency, Order
from app.jobs.schemas import Job
from app.jobs.waiting import JobSignals
from app.web.context import services_of
from app.web.services import Services


class WaitOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    wait: float = Field(
        0, ge=0, le=86_400, description="Hold the answer until the job ends, for so many seconds."
    )


Wait: TypeAlias = Annotated[WaitOptions, Query()]
IdempotencyKey: TypeAlias = Annotated[
    str | None, Header(min_length=1, max_length=255, description="The same key gives the same job.")
]


def look(services: Services, job_id: str) -> Job:
    job = queue.find(services.workspace, job_id)
    if job.status == "succeeded":
        services.refresh()  # so that the caller's next prediction by name finds the new version
    return job


async def awaited(request: Request, job: Job, seconds: float) -> Job:
    services = services_of(request)
    return await services[JobSignals].wait(
        job, seconds, lambda: look(services, job.id), request.receive
    )


async def start(
    request: Request,
    fields: BaseModel,
    order: Callable[[], Order],
    key: str | None,
    seconds: float,
    response: Response,
) -> Job:
    services = services_of(request)
    digest = hashlib.sha256(fields.model_dump_json(exclude_defaults=True).encode()).hexdigest()
    idempotency = Idempotency(key, digest)

    def submit() -> Job:
        if repeat := queue.find_repeat(services.workspace, idempotency):
            return look(services, repeat.id)
        services.workspace.require_room()
        try:
            job = queue.submit(
                services.workspace, order(), idempotency, services.config.max_queued_jobs
            )
        except NotFoundError as missing:  # named in the body, so the route itself was found
            raise InvalidError(missing.code, missing.detail) from None
        services.announce_job(job.id)
        return job

    job = await run_in_threadpool(submit)
    response.headers["Location"] = f"/jobs/{job.id}"
    return await awaited(request, job, seconds)
