"""Runs a route's prediction: at once if it is small, and otherwise off the event loop."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import polars as pl
from starlette.concurrency import run_in_threadpool
from starlette.responses import Response

from app.config import Config
from app.db.workspace import Workspace
from app.drift.counting import LiveCounts
from app.errors import InvalidError
from app.isolation.readers import Readers
from app.models.catalog import Catalog, Served
from app.predictions.inputs import Columns, Gathered, Inputs
from app.predictions.outcome import Outcome, explained, predict, work_for_a_row
from app.predictions.schemas import PredictionOptions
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
from engine.service_api import Bools

# Roughly a millisecond's worth, which is as long as the event loop should be held.
QUICK_ROWS = 100
QUICK_WORK = 300_000
# Past these, a request waits for the threads of large ones, so that it holds up no ordinary one.
LARGE_ROWS = 5000
LARGE_WORK = 2 * 10**9


async def served_model(services: Services, reference: str) -> Served:
    catalog = services[Catalog]
    served = catalog.cached(services.workspace, reference)
    return served or await run_in_threadpool(catalog.get, services.workspace, reference)


async def answer(
    services: Services,
    served: Served,
    rows: int,
    gather: Callable[[], Gathered],
    options: PredictionOptions,
    render: Callable[[Outcome], Response],
    *,
    explain: bool = False,
) -> Response:
    check_predict_rows(services.config, rows)
    # Short rows would be filled up to this.
    check_values(services.config, rows * len(served.inputs))
    check_values(services.config, rows * len(options.quantiles or ()))

    def respond(gathered: Gathered) -> Response:
        inputs = gathered.read() if isinstance(gathered, Columns) else gathered
        caller = services.workspace.caller
        outcome = predict(served, inputs, options, shows_ranges=caller.may_see_rows)
        response = render(explained(served, inputs, outcome) if explain else outcome)
        response.raw_headers.append((b"x-model-id", served.id.encode()))
        # Each further call here would show in the time of a one-row request.
        live: LiveCounts = services.parts[LiveCounts]
        if live.is_on:
            live.note(
                caller.workspace,
                served,
                inputs.x,
                _with_misshapen_rows(inputs) if inputs.misshapen else inputs.gaps,
                outcome.prediction.values,
                inputs.exposures,
                len(outcome.flags),
            )
        return response

    def gather_and_respond() -> Response:
        if explain:
            _check_explainable(served, rows)
        return respond(gather())

    if explain:
        return await ANALYSES.run(gather_and_respond)
    work = rows * work_for_a_row(served, options)
    if rows > LARGE_ROWS or work > LARGE_WORK:
        return await LARGE_REQUESTS.run(gather_and_respond)
    if rows > QUICK_ROWS or work >= QUICK_WORK:
        return await PREDICTIONS.run(gather_and_respond)
    gathered = gather()
    if isinstance(gathered, Columns) and gathered.need_parsers():
        return await PREDICTIONS.run(respond, gathered)
    return respond(gathered)  # on the event loop, since a change of thread would take longer


def _with_misshapen_rows(inputs: Inputs) -> Bools:
    """The gaps, for drift. A row of the wrong length has no values, and so no unseen level."""
    assert inputs.gaps is not None
    gaps = inputs.gaps.copy()
    gaps[list(inputs.misshapen)] = True
    return gaps


def _check_explainable(served: Served, rows: int) -> None:
    if rows > (most := served.explainer.most_rows):
        raise InvalidError(
            "too_many_to_explain",
            f"'explain' takes up to {most} rows at a time for this model. Send fewer.",
        )


async def read_file(
    services: Services, served: Served, upload: Upload, options: ReadOptions
) -> Source:
    """The columns that may be the model's."""
    wanted = [*served.inputs, *filter(None, [served.record.weights])]
    arguments = (upload.path, options, wanted, served.record.code_page)
    if is_harmless(upload.path):
        return await PREDICTIONS.run(_read, services.config, services.workspace, *arguments)
    caller = services.workspace.caller
    return await LARGE_REQUESTS.run(partial(services[Readers].run, caller, _read, *arguments))


def _read(
    config: Config,
    _: Workspace,
    path: Path,
    options: ReadOptions,
    wanted: list[str],
    code_page: str | None,
) -> Source:
    source = read_source(path, options, for_prediction(config), code_page=code_page)
    notes, frame, kept = source.notes, source.frame, set(map(folded, wanted))
    if notes.has_header:
        frame = frame.with_columns(
            pl.lit(None).alias(cells.name)
            for name, cells in zip(notes.names, frame, strict=True)
            if folded(name) not in kept
        )
    check_predict_bytes(config, sum(map(decoded_size, frame)))
    return Source(notes, frame)
