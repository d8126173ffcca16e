"""API keys. Only their digests are stored; a key is random, so a plain SHA-256 is enough."""

import hashlib
import math
import secrets
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.audit import trail
from app.callers import Caller, Role
from app.db.database import Database, Now, announce_change, new_id
from app.db.schema import audit_records, workspace_keys
from app.db.workspace import Workspace
from app.errors import ConflictError, NotFoundError, listed, quoted

KEY_PREFIX = "ibr_"
SECONDS_A_DAY = 86_400

_keys = workspace_keys.c
_UNREVOKED = _keys.revoked_at.is_(None)
_STATUS = sa.case(
    (~_UNREVOKED, "revoked"), (_keys.expires_at <= Now(), "expired"), else_="active"
).label("status")


def digest_of(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()


@dataclass(frozen=True)
class Key:
    id: str
    caller: Caller
    expires_at: float  # infinite if it never does


@dataclass(frozen=True)
class Keyring:
    by_digest: dict[str, Key]  # those that are not revoked
    enforced: bool  # once any key has existed, revoked or not


def load_keyring(connection: sa.Connection) -> Keyring:
    rows = connection.execute(sa.select(workspace_keys)).all()
    by_digest = {
        row.digest: Key(
            id=row.id,
            caller=Caller(workspace=row.workspace, actor=row.name, actor_type="key", role=row.role),
            expires_at=row.expires_at or math.inf,
        )
        for row in rows
        if row.revoked_at is None
    }
    return Keyring(by_digest, enforced=bool(rows))


def has_known_callers(connection: sa.Connection) -> bool:
    """Whether the database holds the work of someone who had to say who they were."""
    is_known = audit_records.c.actor_type.in_(["key", "token"])
    return bool(connection.scalar(sa.select(sa.exists().where(is_known))))


def _as_operator(database: Database, workspace: str) -> Workspace:
    """Keys are managed by whoever can reach the database, and we have no name for them."""
    return Workspace(database, Caller(workspace, "command line", "operator"))


def create_key(
    database: Database, name: str, *, role: Role, workspace: str, days: float | None
) -> str:
    """The key itself, which cannot be had again. With `days`, it expires after so many."""
    key = f"{KEY_PREFIX}{secrets.token_urlsafe(32)}"
    key_id = new_id("key")
    with _as_operator(database, workspace).write() as connection:
        if connection.scalar(sa.select(_keys.id).where(_keys.name == name, _STATUS == "active")):
            raise ConflictError(
                "key_exists",
                f"There is a key named {quoted(name)} in the workspace {quoted(workspace)}. Revoke "
                "it, or use another name.",
            )
        connection.execute(
            workspace_keys.insert().values(
                id=key_id,
                name=name,
                role=role,
                digest=digest_of(key.encode()),
                created_at=Now(),
                expires_at=None if days is None else Now() + days * SECONDS_A_DAY,
            )
        )
        trail.record(connection, "key.create", key_id, name=name, role=role, expires_in_days=days)
        announce_change(connection)
    return key


def _within(workspace: str | None) -> sa.ColumnElement[bool]:
    return sa.true() if workspace is None else _keys.workspace == workspace


def list_keys(database: Database, workspace: str | None) -> list[sa.Row[Any]]:
    """Those of one workspace or of all, each with its `status`."""
    query = sa.select(workspace_keys, _STATUS).where(_within(workspace)).order_by(_keys.seq)
    with database.read() as connection:
        return list(connection.execute(query))


def revoke_key(database: Database, reference: str, workspace: str | None) -> None:
    """By id or by name. The workspace is needed only where several have a key of that name."""
    meant = sa.and_(sa.or_(_keys.name == reference, _keys.id == reference), _UNREVOKED)
    with database.read() as connection:
        query = sa.select(_keys.workspace).where(meant, _within(workspace)).distinct()
        owners = sorted(connection.scalars(query))
    if not owners:
        raise NotFoundError(
            "key_not_found", f"There is no active key {quoted(reference)}. See `ibr keys list`."
        )
    if len(owners) > 1:
        raise ConflictError(
            "key_ambiguous",
            f"The workspaces {listed(list(map(quoted, owners)))} each have a key named "
            f"{quoted(reference)}. Add --workspace, or give the key's id.",
        )
    with _as_operator(database, owners[0]).write() as connection:
        revocation = workspace_keys.update().where(meant).values(revoked_at=Now())
        for key_id, name in connection.execute(revocation.returning(_keys.id, _keys.name)).all():
            trail.record(connection, "key.revoke", key_id, name=name)
        announce_change(connection)
