"""List, await, cancel and delete jobs."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from starlette.concurrency import run_in_threadpool

from app.db.paging import Page, Paging
from app.jobs import queue
from app.jobs.schemas import Job, Status
from app.jobs.submission import Wait, awaited, look
from app.jobs.waiting import JobSignals
from app.web.context import Context

router = APIRouter(prefix="/jobs", tags=["Jobs"])


class JobPaging(Paging):
    status: Status | None = None


@router.get("")
def list_jobs(paging: Annotated[JobPaging, Query()], services: Context) -> Page[Job]:
    return queue.page(services.workspace, paging, paging.status)


@router.get("/{id}")
async def get_job(id: str, request: Request, options: Wait, services: Context) -> Job:
    return await awaited(request, await run_in_threadpool(look, services, id), options.wait)


@router.post("/{id}/cancel")
def cancel_job(id: str, services: Context) -> Job:
    job = queue.cancel(services.workspace, id)
    services[JobSignals].notify(id)
    return job


@router.delete("/{id}", status_code=204)
def delete_job(id: str, services: Context) -> None:
    """A job that has ended, and a scoring's result. A fit's model stays."""
    queue.delete(services.workspace, id)
