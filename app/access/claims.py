"""From a verified token's claims to its workspace and its role."""

from typing import Any, get_args

from app.callers import NOBODY, Caller, Role
from app.config import Config
from app.errors import ForbiddenError, listed, quoted
from app.naming import is_label

# A token that has several roles gets the first of these.
_ROLES: tuple[Role, ...] = get_args(Role)


def caller_from(claims: dict[str, Any], config: Config) -> Caller:
    """Nothing is assumed: a token that lacks a role or a workspace is refused."""
    role = _role(claims, config)
    # A monitor reads about all workspaces, and acts in none.
    workspace = NOBODY.workspace if role == "monitor" else _workspace(claims, config)
    return Caller(workspace=workspace, actor=claims["sub"], actor_type="token", role=role)


def _values(claims: dict[str, Any], name: str) -> list[str]:
    """A claim's text or texts. Dots lead into nested claims, unless a claim has that very name."""
    found: Any = claims
    for step in [name] if name in claims else name.split("."):
        found = found.get(step) if isinstance(found, dict) else None
    items = found if isinstance(found, list) else [found]
    return [item for item in items if isinstance(item, str)]


def _role(claims: dict[str, Any], config: Config) -> Role:
    values = _values(claims, config.oidc_role_claim)
    if config.oidc_role_claim in ("scope", "scp"):  # OAuth's lists are one text, with spaces
        values = " ".join(values).split()
    meanings = config.oidc_roles or {role: role for role in _ROLES}
    held = {meanings.get(value) for value in values}
    for role in _ROLES:
        if role in held:
            return role
    raise ForbiddenError(
        "role_missing",
        f"This token's claim {quoted(config.oidc_role_claim)} gives it no role here. Ask for one "
        "at your provider, or have IBR_OIDC_ROLE_CLAIM and IBR_OIDC_ROLES checked.",
    )


def _workspace(claims: dict[str, Any], config: Config) -> str:
    claim = quoted(config.oidc_workspace_claim)
    values = _values(claims, config.oidc_workspace_claim)
    if meanings := config.oidc_workspaces:
        values = [meanings[value] for value in values if value in meanings]
    names = sorted(set(values))
    if len(names) > 1:
        raise ForbiddenError(
            "workspace_ambiguous",
            f"This token's claim {claim} names several workspaces: "
            f"{listed(list(map(quoted, names)))}. Get a token for one, or have IBR_OIDC_WORKSPACES "
            "say which values count.",
        )
    if not names or not is_label(names[0]):
        raise ForbiddenError(
            "workspace_missing",
            f"This token's claim {claim} names no workspace here. Ask for one at your provider, or "
            "have IBR_OIDC_WORKSPACE_CLAIM and IBR_OIDC_WORKSPACES checked.",
        )
    return names[0]
