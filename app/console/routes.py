"""Static pages. They hold no data, and load nothing from anywhere else."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

from app.errors import NotFoundError, quoted

router = APIRouter(include_in_schema=False)
HERE = Path(__file__).parent
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' blob: data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; style-src 'self'"
)
_MEDIA_TYPES = {
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
    ".csv": "text/csv",
}


def _static_files() -> dict[str, Path]:
    swagger = find_spec("fastapi_swagger.resources")
    assert swagger is not None
    assert swagger.origin is not None
    # The wheel carries its own copy of the example; a checkout has it at the root.
    examples = [HERE / "ozone.csv", HERE.parents[1] / "examples" / "ozone.csv"]
    files = [*(HERE / "static").iterdir(), *Path(swagger.origin).parent.glob("swagger-ui*")]
    return {file.name: file for file in [*files, *examples] if file.is_file()}


_STATIC = _static_files()


def _page(name: str, policy: str) -> FileResponse:
    headers = {"Content-Security-Policy": policy, "Referrer-Policy": "same-origin"}
    return FileResponse(HERE / name, headers=headers | {"Cache-Control": "no-cache"})


@router.get("/")
async def console() -> FileResponse:
    return _page("index.html", _POLICY)


@router.get("/docs")
async def docs() -> FileResponse:
    return _page("docs.html", _POLICY + " 'unsafe-inline'")  # Swagger UI styles elements directly


@router.get("/static/{name}")
async def static(name: str) -> FileResponse:
    if name not in _STATIC:
        raise NotFoundError("not_found", f"There is no file {quoted(name)}. Reload the page.")
    file = _STATIC[name]
    return FileResponse(
        file, media_type=_MEDIA_TYPES.get(file.suffix), headers={"Cache-Control": "no-cache"}
    )
