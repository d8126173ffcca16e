"""The steps that every prediction route shares, with large work kept off the event loop."""

from collections.abc import Callable
from pathlib import Path

import polars as pl
from starlette.concurrency import run_in_threadpool
from starlette.responses import Response

from app.config import Config
from app.db.database import Database
from app.errors import InvalidError
from app.isolation.readers import Readers
from app.models.catalog import Catalog, Served
from app.models.reading import NotPlainError, plain_cells_only
from app.predictions.inputs import Inputs
from app.predictions.schemas import PredictionOptions
from app.predictions.service import Outcome, explained, predict, work_for_a_row
from app.tables.limits import (
    check_predict_bytes,
    check_predict_rows,
    check_values,
    decoded_size,
    for_prediction,
)
from app.tables.names import folded
from app.tables.reader import is_harmless, read_source
from app.tables.table import ReadOptions, Source
from app.web.capacity import ANALYSES, LARGE_REQUESTS, PREDICTIONS
from app.web.services import Services
from app.web.uploads import Upload

# Roughly a millisecond's worth, which is as long as the event loop should be held.
QUICK_ROWS, QUICK_WORK = 100, 300_000
LARGE_ROWS, LARGE_WORK = 5000, 2 * 10**9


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
    *,
    explain: bool = False,
) -> Response:
    check_predict_rows(services.config, rows)
    # Short rows would be filled up to this.
    check_values(services.config, rows * len(served.features))

    def respond() -> Response:
        if explain and rows > (most := served.explainer.most_rows):
            raise InvalidError(
                "too_many_to_explain",
                f"'explain' takes up to {most} rows at a time for this model. Send fewer.",
            )
        outcome = predict(served, given := gather(), options)
        response = render(explained(served, given, outcome) if explain else outcome)
        response.raw_headers.append((b"x-model-id", served.id.encode()))
        return response

    if explain:
        return await ANALYSES.run(respond)
    work = rows * work_for_a_row(served, options)
    if rows <= QUICK_ROWS and work < QUICK_WORK:
        token = plain_cells_only.set(True)
        try:
            return respond()
        except NotPlainError:
            pass
        finally:
            plain_cells_only.reset(token)
    is_large = rows > LARGE_ROWS or work > LARGE_WORK
    return await (LARGE_REQUESTS if is_large else PREDICTIONS).run(respond)


async def read_file(
    services: Services, served: Served, upload: Upload, options: ReadOptions
) -> Source:
    """The columns that may be the model's."""
    wanted = [*served.features, *filter(None, [served.record.weights])]
    if is_harmless(upload.path):
        return await PREDICTIONS.run(
            _read, services.config, services.database, upload.path, options, wanted
        )
    return await LARGE_REQUESTS.run(services[Readers].run, _read, upload.path, options, wanted)


def _read(
    config: Config, _: Database, path: Path, options: ReadOptions, wanted: list[str]
) -> Source:
    source = read_source(path, options, for_prediction(config))
    notes, frame, kept = source.notes, source.frame, set(map(folded, wanted))
    if notes.has_header:
        frame = frame.with_columns(
            pl.lit(None).alias(cells.name)
            for name, cells in zip(notes.names, frame, strict=True)
            if folded(name) not in kept
        )
    check_predict_bytes(config, sum(map(decoded_size, frame)))
    return Source(notes, frame)
