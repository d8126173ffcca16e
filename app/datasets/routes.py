"""Upload, append to, list, read and delete datasets."""

from collections.abc import Callable
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Header, Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from app.audit.downloads import record_download
from app.datasets import store
from app.datasets.appending.append import Order, append, is_light
from app.datasets.holders import Holders
from app.datasets.parts import typed_parts
from app.datasets.record import Dataset
from app.datasets.rereading import reread
from app.db.paging import Page, Paging, RowPaging
from app.errors import listed
from app.isolation.readers import Readers
from app.naming import Name, name_from_file
from app.tables.reader import is_harmless
from app.tables.table import ISO_MOMENT, ReadOptions
from app.web.answers import json_answer
from app.web.bodies import documented, documented_query, read_fields, validated
from app.web.capacity import UPLOADS
from app.web.context import Context
from app.web.services import Services
from app.web.uploads import FILE_DOCUMENTATION, received

router = APIRouter(prefix="/datasets", tags=["Datasets"])
Ref = Annotated[str, Path(description="An id, or a name: the newest of it.", examples=["ozone"])]
IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="The same key gives the same dataset."),
]
MOST_CELLS_IN_A_PAGE = 1_000_000
# Proxies take a few kilobytes of headers.
MOST_HOLDERS_IN_A_HEADER = 50


class UploadOptions(ReadOptions):
    name: Name | None = Field(None, description="Default: the file's name without its extension.")


class RereadOptions(ReadOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"missing_values": ["-999"]}]})

    name: Name | None = Field(None, description="Default: the old dataset's name.")


class AppendOptions(RereadOptions):
    branch: bool = Field(False, description="Append even if rows were already appended to it.")


class DeleteOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    with_scorings: bool = Field(False, description="Delete its scorings and their results too.")


@router.post(
    "", status_code=201, openapi_extra=FILE_DOCUMENTATION | documented_query(UploadOptions)
)
async def upload_dataset(request: Request, response: Response, services: Context) -> Dataset:
    """Store a table: CSV, TSV, xlsx, Parquet, Feather or JSON. Options may be form fields."""
    await run_in_threadpool(services.workspace.require_room)
    async with received(request) as upload:
        options = validated(UploadOptions, upload.fields)
        path, name = upload.path, options.name or name_from_file(upload.filename)
        dataset = await _read(
            services, store.create, path, _reading(options), name, is_light=is_harmless(path)
        )
    response.headers["Location"] = f"/datasets/{dataset.id}"
    return dataset


@router.post(
    "/{ref}/rows",
    status_code=201,
    openapi_extra=FILE_DOCUMENTATION | documented_query(AppendOptions),
)
async def append_rows(
    ref: Ref,
    request: Request,
    response: Response,
    services: Context,
    idempotency_key: IdempotencyKey = None,
) -> Dataset:
    """Make a new dataset of this one's rows and a file's. This one does not change.

    The file is read as the old one was, and its columns are matched by name.
    """
    workspace = services.workspace
    async with received(request) as upload:
        options = validated(AppendOptions, upload.fields)
        order = Order(
            reference=ref,
            path=upload.path,
            options=_reading(options),
            name=options.name,
            may_branch=options.branch,
            key=idempotency_key,
        )
        idempotency = await run_in_threadpool(order.idempotency)
        dataset = await run_in_threadpool(store.find_repeat, workspace, idempotency)
        if dataset is None:
            old = await run_in_threadpool(store.describe, workspace, ref)
            await run_in_threadpool(workspace.require_room)
            is_small = is_light(old) and is_harmless(upload.path)
            dataset = await _read(services, append, order, idempotency, is_light=is_small)
    response.headers["Location"] = f"/datasets/{dataset.id}"
    return dataset


@router.post("/{ref}/reread", status_code=201, openapi_extra=documented(RereadOptions))
async def reread_dataset(
    ref: Ref, request: Request, response: Response, services: Context
) -> Dataset:
    """Make a new dataset of the same file, with more overrides. This one does not change.

    To answer one of its `questions`, send the `overrides` of a choice.
    """
    options = await read_fields(request, RereadOptions)
    old = await run_in_threadpool(store.describe, services.workspace, ref)
    await run_in_threadpool(services.workspace.require_room)
    # Other overrides can make a far larger table of the same file.
    dataset = await _read(services, reread, old.id, _reading(options), options.name, is_light=False)
    response.headers["Location"] = f"/datasets/{dataset.id}"
    return dataset


def _reading(options: ReadOptions) -> ReadOptions:
    """Those about reading the file, and still knowing which were given."""
    given = options.model_dump(include=set(ReadOptions.model_fields), exclude_unset=True)
    return ReadOptions.model_validate(given)


async def _read(
    services: Services, work: Callable[..., Dataset], *arguments: Any, is_light: bool
) -> Dataset:
    """Runs what reads a file: in a reader's process, unless it is too light to need one."""
    workspace = services.workspace
    if is_light:
        return await run_in_threadpool(work, services.config, workspace, *arguments)
    return await UPLOADS.run(services[Readers].run, workspace.caller, work, *arguments)


@router.get("")
def list_datasets(paging: Annotated[Paging, Query()], services: Context) -> Page[Dataset]:
    return store.page(services.workspace, paging)


@router.get("/{ref}")
def get_dataset(ref: Ref, services: Context) -> Dataset:
    return store.describe(services.workspace, ref)


@router.get("/{ref}/rows", response_model=Page[dict[str, Any]])
def get_rows(
    ref: Ref, paging: Annotated[RowPaging, Query()], request: Request, services: Context
) -> Response:
    """The rows as they were understood."""
    dataset = store.find(services.workspace, ref)
    paging.limit = min(
        paging.limit, MOST_CELLS_IN_A_PAGE // len(dataset.columns), 2 * dataset.part_rows
    )
    start, stop, cursor = paging.window(dataset.rows)
    items = [
        dict(zip(dataset.names, row, strict=True))
        for part in typed_parts(services.workspace, dataset, rows=range(start, stop))
        for row in part.with_columns(pl.col(pl.Datetime).dt.to_string(ISO_MOMENT)).iter_rows()
    ]
    record_download(request, "dataset.download", dataset.id, first_row=start, rows=len(items))
    return json_answer({"items": items, "next": cursor})


@router.get("/{ref}/holders")
def get_holders(ref: Ref, services: Context) -> Holders:
    """What else holds its rows. By id, this answers after the dataset was deleted too."""
    return store.holders(services.workspace, ref)


@router.delete("/{ref}", status_code=204)
def delete_dataset(
    ref: Ref, options: Annotated[DeleteOptions, Query()], response: Response, services: Context
) -> None:
    """The header X-Held-By lists the scorings, models and datasets that still hold its rows."""
    remaining = store.delete(services.workspace, ref, with_scorings=options.with_scorings)
    if remaining.ids:
        response.headers["X-Held-By"] = listed(remaining.ids, MOST_HOLDERS_IN_A_HEADER)
