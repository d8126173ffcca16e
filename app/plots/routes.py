"""A model's plots."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from app.models.catalog import Catalog
from app.models.routes import Ref
from app.plots.options import Kind, PlotOptions
from app.web.answers import binary_answers
from app.web.bodies import heavy
from app.web.context import Context

router = APIRouter(tags=["Models"])
_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@router.get(
    "/models/{ref}/plots/{kind}",
    response_class=Response,
    responses=binary_answers(*_MEDIA_TYPES.values()),
)
async def get_plot(
    ref: Ref, kind: Kind, options: Annotated[PlotOptions, Query()], services: Context
) -> Response:
    def draw() -> Response:
        from app.plots.drawing import plot  # matplotlib is slow to import

        served = services[Catalog].get(ref)
        headers = {"Content-Security-Policy": _POLICY, "X-Model-ID": served.id}
        image = plot(services.database, served, kind, options)
        return Response(image, 200, headers, _MEDIA_TYPES[options.format])

    return await heavy(draw)
