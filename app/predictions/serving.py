"""The steps that every prediction route shares, with large work kept off the event loop."""

from collections.abc import Callable

from starlette.concurrency import run_in_threadpool
from starlette.responses import Response

from app.models.catalog import Catalog, Served
from app.predictions.inputs import Inputs
from app.predictions.schemas import PredictionOptions
from app.predictions.service import Outcome, is_quick, predict
from app.tables.limits import check_predict_rows, for_prediction
from app.tables.reader import read_source
from app.tables.table import ReadOptions, Source
from app.web.bodies import heavy
from app.web.services import Services
from app.web.uploads import Upload

QUICK_ROWS = 100


async def served_model(services: Services, reference: str) -> Served:
    catalog = services[Catalog]
    return catalog.cached(reference) or await run_in_threadpool(catalog.get, reference)


async def answer(
    services: Services,
    served: Served,
    rows: int,
    gather: Callable[[], Inputs],
    options: PredictionOptions,
    render: Callable[[Outcome], Response],
) -> Response:
    check_predict_rows(services.config, rows)

    def respond() -> Response:
        response = render(predict(served, gather(), options))
        response.raw_headers.append((b"x-model-id", served.id.encode()))
        return response

    if rows <= QUICK_ROWS and is_quick(served, rows, options):
        return respond()
    return await (run_in_threadpool(respond) if rows <= QUICK_ROWS else heavy(respond))


async def read_file(services: Services, upload: Upload, options: ReadOptions) -> Source:
    return await heavy(read_source, upload.path, options, for_prediction(services.config))
