"""A model's plots."""

from collections.abc import Hashable
from typing import Annotated

from fastapi import APIRouter, Query, Response

from app.models.routes import Ref
from app.plots.options import Kind, PlotOptions
from app.predictions.dispatch import served_model
from app.web.answers import binary_answers
from app.web.capacity import ANALYSES
from app.web.context import Context

router = APIRouter(tags=["Models"])
_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
KEPT_PLOTS = 64
_drawn: dict[Hashable, bytes] = {}  # models never change
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@router.get(
    "/models/{ref}/plots/{kind}",
    response_class=Response,
    responses=binary_answers(*_MEDIA_TYPES.values()),
)
async def get_plot(
    ref: Ref, kind: Kind, options: Annotated[PlotOptions, Query()], services: Context
) -> Response:
    served = await served_model(services, ref)
    key = (served.id, kind, options.format, options.x, options.y, options.series)

    def draw() -> bytes:
        from app.plots.drawing import plot  # matplotlib is slow to import

        _drawn[key] = image = plot(services.workspace, served, kind, options)
        for old in list(_drawn)[:-KEPT_PLOTS]:
            _drawn.pop(old, None)
        return image

    image = _drawn.get(key) or await ANALYSES.share(key, draw)
    headers = {"Content-Security-Policy": _POLICY, "X-Model-ID": served.id}
    return Response(image, 200, headers, _MEDIA_TYPES[options.format])
