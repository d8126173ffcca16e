"""List, read, alias, export, import and delete models."""

import tempfile
from typing import IO, Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from app.audit.downloads import record_download
from app.db.paging import Page, Paging
from app.errors import InvalidError, quoted
from app.isolation.readers import Readers
from app.models import archive, store
from app.models.record import Model
from app.naming import ALIAS, Name
from app.web.answers import binary_answers, download, file_pieces
from app.web.bodies import documented, documented_query, read_fields, validated
from app.web.capacity import DOWNLOADS, UPLOADS
from app.web.context import Context
from app.web.uploads import FILE_DOCUMENTATION, received
from engine.service_api import NotBoolean

router = APIRouter(prefix="/models", tags=["Models"])
Ref = Annotated[
    str,
    Path(
        description="An id, a name (its newest version), name@3 or name@alias.", examples=["ozone"]
    ),
]
ModelName = Annotated[str, Path(examples=["ozone"])]
AliasName = Annotated[str, Path(examples=["production"])]


class ModelPaging(Paging):
    name: str | None = Field(None, description="Only the versions of this name.")


class AliasTarget(BaseModel):
    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"version": 1}]})

    version: Annotated[int, Field(ge=1, lt=10**9), NotBoolean]


class AliasRemoval(BaseModel):
    model_config = ConfigDict(extra="forbid")

    version: int | None = Field(None, description="Only if the alias still points at this one.")


class Alias(BaseModel):
    name: str
    alias: str
    version: int
    model_id: str


class ImportOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: Name | None = Field(None, description="Default: the name in the file.")


@router.get("")
def list_models(paging: Annotated[ModelPaging, Query()], services: Context) -> Page[Model]:
    return store.page(services.workspace, paging, paging.name)


@router.post(
    "/import", status_code=201, openapi_extra=FILE_DOCUMENTATION | documented_query(ImportOptions)
)
async def import_model(request: Request, response: Response, services: Context) -> Model:
    """Store an exported model as the next version of its name."""
    workspace = services.workspace
    await run_in_threadpool(workspace.require_room)
    async with received(request) as upload:
        options = validated(ImportOptions, upload.fields)
        model_id = await UPLOADS.run(
            services[Readers].run, workspace.caller, archive.restore, upload.path, options.name
        )
    await run_in_threadpool(services.refresh)
    model = await run_in_threadpool(store.find, workspace, model_id)
    response.headers["Location"] = f"/models/{model.id}"
    return model


@router.get("/{ref}")
def get_model(ref: Ref, services: Context) -> Model:
    return store.find(services.workspace, ref)


@router.delete("/{ref}", status_code=204)
def delete_model(ref: Ref, services: Context) -> None:
    """One version. A bare name means its newest."""
    store.delete(services.workspace, ref)
    services.refresh()


@router.get(
    "/{ref}/export", response_class=StreamingResponse, responses=binary_answers("application/zip")
)
async def export_model(ref: Ref, request: Request, services: Context) -> Response:
    """The whole model, training rows included, as one file."""
    model = await run_in_threadpool(store.find, services.workspace, ref)

    def written() -> IO[bytes]:
        bundle = store.bundle(services.workspace, model.id)
        record_download(request, "model.download", model.id, part="export")
        file = tempfile.TemporaryFile()  # noqa: SIM115  (closed once it has been sent)
        archive.write(file, bundle, model.name)
        return file

    stem = f"{model.name}-v{model.version}" if model.name else model.id
    return download(file_pieces(await DOWNLOADS.run(written)), "application/zip", f"{stem}.ibr")


@router.put("/{name}/aliases/{alias}", openapi_extra=documented(AliasTarget))
async def set_alias(
    name: ModelName, alias: AliasName, request: Request, services: Context
) -> Alias:
    """Point an alias at a version. Every replica follows within two seconds."""
    version = (await read_fields(request, AliasTarget)).version
    if not ALIAS.fullmatch(alias):
        raise InvalidError(
            "invalid_alias",
            f"{quoted(alias)} cannot be an alias. Start with a letter, and use up to 64 letters, "
            "digits, dots, dashes and underscores.",
        )
    alias, model_id = await run_in_threadpool(
        store.set_alias, services.workspace, name, alias, version
    )
    await run_in_threadpool(services.refresh)
    return Alias(name=name, alias=alias, version=version, model_id=model_id)


@router.delete("/{name}/aliases/{alias}", status_code=204)
def delete_alias(
    name: ModelName, alias: AliasName, options: Annotated[AliasRemoval, Query()], services: Context
) -> None:
    store.delete_alias(services.workspace, name, alias, options.version)
    services.refresh()
