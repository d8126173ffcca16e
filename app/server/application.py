"""Assembles the FastAPI application."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from app import __version__
from app.audit import routes as audit
from app.console import routes as console
from app.datasets import routes as datasets
from app.drift import routes as drift
from app.fits import routes as fits
from app.forecasts import routes as forecasts
from app.jobs import routes as jobs
from app.models import inspection_routes as inspection
from app.models import routes as models
from app.operations import routes as operations
from app.plots import routes as plots
from app.predictions import routes as predictions
from app.protocols import mlflow, open_inference
from app.scorings import routes as scorings
from app.server.gateway import Gateway
from app.server.openapi import complete_openapi
from app.server.prefix import under_prefix
from app.server.state import ServerState
from app.web.problems import error_response

# Routes are tried in order, so predictions come first.
_FEATURES = (
    *(predictions, forecasts, datasets, fits, jobs, scorings, models, inspection, drift, plots),
    *(open_inference, mlflow, audit, operations, console),
)
_PREDICT_ROUTE = Route("/predict", predictions.predict)


async def _as_problem(request: Request, error: Exception) -> Response:
    response = error_response(request.scope["path"], error)
    if response.status_code == 405:  # the framework names only the first matching route's
        response.headers["Allow"] = ", ".join(sorted(_methods_for(request.scope["path"])))
    return response


def _methods_for(path: str) -> set[str]:
    routes = [route for feature in _FEATURES for route in feature.router.routes]
    methods = {
        method
        for route in routes
        if isinstance(route, Route) and route.path_regex.match(path)
        for method in route.methods or ()
    }
    return methods | ({"HEAD"} if "GET" in methods else set()) or {"GET", "HEAD"}


def _all_routes(state: ServerState) -> FastAPI:
    application = FastAPI(
        title="ibr-service",
        version=__version__,
        summary="Multivariate regression by iterative bias reduction",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        servers=[{"url": prefix}] if (prefix := state.config.root_path) else None,
        exception_handlers={HTTPException: _as_problem, RequestValidationError: _as_problem},
        generate_unique_id_function=lambda route: route.name,
    )
    for feature in _FEATURES:
        application.include_router(feature.router)
    complete_openapi(application)
    application.add_middleware(Gateway, state=state)
    return application


async def _predict(scope: Scope, receive: Receive, send: Send) -> None:
    scope["route"] = _PREDICT_ROUTE
    response = await predictions.predict(Request(scope, receive))
    await response(scope, receive, send)


def create_application(state: ServerState) -> ASGIApp:
    framework, direct = _all_routes(state), Gateway(_predict, state)

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":  # the server, which has the original, drops the body
            scope = {**scope, "method": "GET", "ibr.method": "HEAD"}
        # The framework's layers cost about as much as a one-row prediction, so it skips them.
        is_hot = scope.get("path") == "/predict" and scope.get("method") == "POST"
        await (direct if is_hot else framework)(scope, receive, send)

    config = state.config
    application: ASGIApp = dispatch
    if config.root_path:
        application = under_prefix(application, config.root_path)
    if not config.cors_origins:
        return application
    return CORSMiddleware(
        application,
        allow_origins=config.cors_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=[
            "Location",
            "Retry-After",
            "X-Held-By",
            "X-Model-ID",
            "X-Request-ID",
            "X-Warnings",
        ],
    )
