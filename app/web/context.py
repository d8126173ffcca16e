"""How a route reaches the process's services."""

from typing import Annotated, TypeAlias

from fastapi import Depends, Request

from app.web.services import Services


def services_of(request: Request) -> Services:
    services: Services = request.scope["ibr.services"]
    return services


def header(request: Request, name: bytes) -> str:
    """Empty if it is absent. `request.headers` raises and catches for that, on the hot path."""
    for key, value in request.scope["headers"]:
        if key == name:
            return str(value, "latin-1")
    return ""


async def _services(request: Request) -> Services:
    return services_of(request)


Context: TypeAlias = Annotated[Services, Depends(_services)]
