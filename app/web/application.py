"""Assembles the FastAPI application."""

from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from app.console import routes as console
from app.datasets import routes as datasets
from app.fits import routes as fits
from app.jobs import routes as jobs
from app.models import inspection_routes as inspection
from app.models import routes as models
from app.operations import routes as operations
from app.plots import routes as plots
from app.predictions import routes as predictions
from app.protocols import mlflow, open_inference
from app.scorings import routes as scorings
from app.services import Services
from app.web.gateway import Gateway
from app.web.openapi import complete_openapi
from app.web.problems import error_response

# Routes are tried in order, so predictions come first.
_FEATURES = (
    *(predictions, datasets, fits, jobs, scorings, models, inspection, plots),
    *(open_inference, mlflow, operations, console),
)


async def _as_problem(request: Request, error: Exception) -> Response:
    return error_response(request.scope["path"], error)


def create_application(services: Services) -> FastAPI:
    application = FastAPI(
        title="ibr-service",
        version=version("ibr-service"),
        summary="Multivariate regression by iterative bias reduction",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _as_problem, RequestValidationError: _as_problem},
        generate_unique_id_function=lambda route: route.name,
    )
    for feature in _FEATURES:
        application.include_router(feature.router)
    complete_openapi(application)
    hot_route = next(r for r in predictions.router.routes if getattr(r, "path", "") == "/predict")
    assert isinstance(hot_route, APIRoute)
    application.add_middleware(Gateway, services=services, hot_route=hot_route)
    if origins := services.config.cors_origins:
        application.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["Location", "Retry-After", "X-Model-ID", "X-Request-ID"],
        )
    return application
