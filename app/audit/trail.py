"""Writes and lists a workspace's audit records. docs/teams.md describes each action."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.callers import ActorType
from app.db.database import Now, new_id
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import audit_records
from app.db.workspace import Workspace, caller_of
from app.naming import Reference
from app.redaction import redacted

Action: TypeAlias = Literal[
    "dataset.create",
    "dataset.download",
    "dataset.delete",
    "job.create",
    "job.cancel",
    "job.download",
    "job.delete",
    "model.create",
    "model.import",
    "model.download",
    "model.delete",
    "alias.set",
    "alias.delete",
    "key.create",
    "key.revoke",
]
Detail: TypeAlias = str | int | float | None


class AuditRecord(BaseModel):
    id: str
    at: datetime
    actor: str = Field(description="The key's name, or the token's subject.")
    actor_type: ActorType
    # Plain text, because a later release on the same database may record other actions.
    action: str = Field(examples=["alias.set"])
    object: str = Field(description="An id. For an alias, that of the model.")
    details: dict[str, Detail] = Field(description="Such as the object's name.")


class AuditPaging(Paging):
    object: Reference | None = Field(None, description="Only the records about this id.")
    action: Action | None = Field(None, description="Only the records of this action.")
    actor: Reference | None = Field(None, description="Only the records of this actor.")


def record(connection: sa.Connection, action: Action, object_id: str, **details: Detail) -> None:
    """Call it in the change's own transaction, so that both are stored or neither.

    The connection is a `Workspace`'s, which says who is acting.
    """
    caller = caller_of(connection)
    connection.execute(
        audit_records.insert().values(
            id=new_id("aud"),
            created_at=Now(),
            actor=redacted(caller.actor),
            actor_type=caller.actor_type,
            action=action,
            object=object_id,
            # A user may have pasted a key where a name belongs.
            details={
                name: redacted(value) if isinstance(value, str) else value
                for name, value in details.items()
            },
        )
    )


def page(workspace: Workspace, paging: AuditPaging) -> Page[AuditRecord]:
    filters = paging.model_dump(include={"object", "action", "actor"}, exclude_none=True)
    query = sa.select(audit_records).filter_by(**filters)
    with workspace.read() as connection:
        rows, cursor = newest_first(connection, query, audit_records, paging)
    return Page(items=list(map(_shown, rows)), next=cursor)


def _shown(row: sa.Row[Any]) -> AuditRecord:
    return AuditRecord(
        id=row.id,
        at=moment(row.created_at),
        actor=row.actor,
        actor_type=row.actor_type,
        action=row.action,
        object=row.object,
        details=row.details,
    )
