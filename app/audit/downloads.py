"""Records that rows or a model are leaving the service."""

from fastapi import Request

from app.audit import trail
from app.audit.trail import Action, Detail
from app.db.outages import OUTAGES
from app.web.context import services_of


def record_download(request: Request, action: Action, object_id: str, **details: Detail) -> None:
    """Call it off the event loop, before the answer begins: what is not recorded is not sent."""
    if request.scope.get("ibr.method") == "HEAD":  # which gets no body
        return
    workspace = services_of(request).workspace
    try:
        with workspace.write() as connection:
            trail.record(connection, action, object_id, **details)
    except OUTAGES:
        # An open service has nobody to name, and its user may be saving work from a full disk.
        if workspace.caller.is_identified:
            raise
