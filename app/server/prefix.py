"""The path under which a proxy publishes the service. The proxy may strip it, or leave it on."""

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


def under_prefix(application: ASGIApp, prefix: str) -> ASGIApp:
    async def prefixed(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_located(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    (name, prefix.encode() + value if name == b"location" else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        path = scope.get("path", "")
        if path == prefix:  # the console's links are relative, so it needs the slash
            return await RedirectResponse("/")(scope, receive, send_located)
        if path.startswith(f"{prefix}/"):
            scope = {**scope, "path": path.removeprefix(prefix)}
        return await application(scope, receive, send_located)

    return prefixed
