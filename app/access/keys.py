"""API keys. Only their digests are stored; a key is random, so a plain SHA-256 is enough."""

import hashlib
import secrets
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import sqlalchemy as sa

from app.db.database import Database, Now, announce_change, new_id
from app.db.schema import api_keys
from app.errors import ConflictError, NotFoundError, quoted

Role: TypeAlias = Literal["predict", "write"]

_ACTIVE = api_keys.c.revoked_at.is_(None)


def _digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


@dataclass(frozen=True)
class Keyring:
    roles: dict[str, Role]
    enforced: bool  # once any key has existed, revoked or not

    def role_of(self, key: bytes) -> Role | None:
        return self.roles.get(_digest(key))


def load_keyring(connection: sa.Connection) -> Keyring:
    rows = connection.execute(sa.select(api_keys)).all()
    return Keyring({row.digest: row.role for row in rows if row.revoked_at is None}, bool(rows))


def create_key(database: Database, name: str, role: Role) -> str:
    key = f"ibr_{secrets.token_urlsafe(32)}"
    with database.write() as connection:
        if connection.scalar(sa.select(api_keys.c.id).where(api_keys.c.name == name, _ACTIVE)):
            raise ConflictError(
                "key_exists",
                f"There is a key named {quoted(name)}. Revoke it, or use another name.",
            )
        connection.execute(
            api_keys.insert().values(
                id=new_id("key"),
                name=name,
                role=role,
                digest=_digest(key.encode()),
                created_at=Now(),
            )
        )
        announce_change(connection)
    return key


def list_keys(database: Database) -> list[sa.Row[Any]]:
    with database.read() as connection:
        return list(connection.execute(sa.select(api_keys).order_by(api_keys.c.seq)))


def revoke_key(database: Database, reference: str) -> None:
    named = sa.or_(api_keys.c.name == reference, api_keys.c.id == reference)
    with database.write() as connection:
        revoked = connection.execute(
            api_keys.update().where(named, _ACTIVE).values(revoked_at=Now())
        )
        if not revoked.rowcount:
            raise NotFoundError(
                "key_not_found", f"There is no active key {quoted(reference)}. See `ibr keys list`."
            )
        announce_change(connection)
