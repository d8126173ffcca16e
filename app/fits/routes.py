"""Start a fit."""

from fastapi import APIRouter, Request, Response

from app.datasets import store as datasets
from app.fits.like import FitRequest, plan_request
from app.jobs.queue import Order
from app.jobs.schemas import Job
from app.jobs.submission import IdempotencyKey, Wait, start
from app.jobs.task import budget_of
from app.models.store import require_same_target
from app.web.bodies import documented, read_fields
from app.web.context import Context

router = APIRouter(tags=["Fits"])


@router.post("/fits", status_code=202, openapi_extra=documented(FitRequest))
async def start_fit(
    request: Request,
    response: Response,
    options: Wait,
    services: Context,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Fit a model in the background. `dataset` and `target` are all that it needs.

    With `like` in place of `target`, it repeats a model's request on this dataset.
    """
    fit = await read_fields(request, FitRequest)

    def order() -> Order:
        dataset = datasets.find(services.workspace, fit.dataset)
        plan, seconds = plan_request(services.workspace, fit, dataset, budget_of(services.config))
        if plan.name is not None:  # storing the model checks again, but after all the work
            with services.workspace.read() as connection:
                positive = plan.levels.positive if plan.levels else None
                require_same_target(connection, plan.name, plan.target, positive)
        return Order("fit", plan.model_dump(mode="json"), seconds, dataset.id)

    return await start(request, fit.identity(), order, idempotency_key, options.wait, response)
