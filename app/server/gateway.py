"""What every request passes through: an id, the access check, errors, metrics and a log line.

It is plain ASGI, because it is on the path of every prediction.
"""

import asyncio
import random
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.access.guard import check_role
from app.callers import NOBODY, Caller
from app.errors import MalformedError
from app.operations.logs import RequestLog, request_id
from app.operations.readiness import shutting_down
from app.server.state import ServerState
from app.web.problems import error_response

_GIVEN_ID = re.compile(rb"[\w.:-]{1,64}")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH"})
_QUIET_ROUTES = frozenset({"/health", "/ready", "/metrics"})


class Gateway:
    def __init__(self, app: ASGIApp, state: ServerState) -> None:
        self.app, self.state, self.log = app, state, RequestLog(state.config)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started, status = time.perf_counter(), 0
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id", b"")
        identity = given if _GIVEN_ID.fullmatch(given) else b"%016x" % random.getrandbits(64)
        request_id.set(identity.decode())
        caller = NOBODY

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = [(b"x-request-id", identity), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *marks]
            await send(message)

        try:
            caller = await self.state.guard.identify(scope["path"], headers)
            self._admit(scope, caller)
            await self.app(scope, receive, send_marked)
        except Exception as error:
            if status:
                raise  # breaking the connection is the only way left to say so
            await error_response(scope["path"], error)(scope, receive, send_marked)
        except asyncio.CancelledError:  # which only the end of the grace period does
            if not status:
                await error_response(scope["path"], shutting_down())(scope, receive, send_marked)
        finally:
            self._record(scope, caller, status, time.perf_counter() - started)
        return None

    def _admit(self, scope: Scope, caller: Caller) -> None:
        """From here on, the request can reach the database only as its caller's workspace."""
        path = scope["path"]
        check_role(caller, scope["method"], path)
        if caller is not NOBODY:
            self.state.readiness.require_usable_schema()
        scope["ibr.services"] = self.state.services_for(caller)
        if "\0" in path or b"%00" in scope["query_string"]:
            raise MalformedError("invalid_url", "The URL holds a NUL character. Remove it.")

    def _record(self, scope: Scope, caller: Caller, status: int, seconds: float) -> None:
        method = scope.get(
            "ibr.method", scope["method"] if scope["method"] in _METHODS else "other"
        )
        route = getattr(scope.get("route"), "path", "other")
        self.state.metrics.observe_request(method, route, status, seconds)
        level = "debug" if route in _QUIET_ROUTES and status == 200 else "info"
        if level in self.log.levels:
            milliseconds = round(1000 * seconds, 2)
            fields = {"method": method, "path": scope["path"], "status": status, "ms": milliseconds}
            if caller.is_identified:
                fields["actor"] = caller.actor
                fields["workspace"] = caller.workspace
            self.log.add(level, fields)
