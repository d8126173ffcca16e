"""List the audit records."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.audit import trail
from app.audit.trail import AuditPaging, AuditRecord
from app.db.paging import Page
from app.web.context import Context

router = APIRouter(tags=["Audit"])


@router.get("/audit")
def list_audit_records(
    paging: Annotated[AuditPaging, Query()], services: Context
) -> Page[AuditRecord]:
    """Who changed or downloaded what in this workspace, newest first."""
    return trail.page(services.workspace, paging)
