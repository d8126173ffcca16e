"""Upload, list, read and delete datasets."""

from functools import partial
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from app.audit.downloads import record_download
from app.datasets import store
from app.datasets.parts import typed_parts
from app.datasets.record import Dataset
from app.db.paging import Page, Paging, RowPaging
from app.isolation.readers import Readers
from app.naming import Name, name_from_file
from app.tables.reader import is_harmless
from app.tables.table import ISO_MOMENT, ReadOptions
from app.web.answers import json_answer
from app.web.bodies import documented_query, validated
from app.web.capacity import UPLOADS
from app.web.context import Context
from app.web.uploads import FILE_DOCUMENTATION, received

router = APIRouter(prefix="/datasets", tags=["Datasets"])
Ref = Annotated[str, Path(description="An id, or a name: the newest of it.", examples=["ozone"])]
MOST_CELLS_IN_A_PAGE = 1_000_000


class UploadOptions(ReadOptions):
    name: Name | None = Field(None, description="Default: the file's name without its extension.")


@router.post(
    "", status_code=201, openapi_extra=FILE_DOCUMENTATION | documented_query(UploadOptions)
)
async def upload_dataset(request: Request, response: Response, services: Context) -> Dataset:
    """Store a table: CSV, TSV, xlsx, Parquet, Feather or JSON. Options may be form fields."""
    workspace = services.workspace
    await run_in_threadpool(workspace.require_room)
    async with received(request) as upload:
        options = validated(UploadOptions, upload.fields)
        path, name = upload.path, options.name or name_from_file(upload.filename)
        reading = ReadOptions.model_construct(**options.model_dump(exclude={"name"}))
        if is_harmless(path):
            here = partial(store.create, services.config, workspace)
            dataset = await run_in_threadpool(here, path, reading, name)
        else:
            dataset = await UPLOADS.run(
                services[Readers].run, workspace.caller, store.create, path, reading, name
            )
    response.headers["Location"] = f"/datasets/{dataset.id}"
    return dataset


@router.get("")
def list_datasets(paging: Annotated[Paging, Query()], services: Context) -> Page[Dataset]:
    return store.page(services.workspace, paging)


@router.get("/{ref}")
def get_dataset(ref: Ref, services: Context) -> Dataset:
    return store.find(services.workspace, ref)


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


@router.delete("/{ref}", status_code=204)
def delete_dataset(ref: Ref, services: Context) -> None:
    """Models that were fitted on it keep working."""
    store.delete(services.workspace, ref)
