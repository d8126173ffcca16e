"""Decides, before routing, who is calling and whether the request may pass."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from starlette.concurrency import run_in_threadpool

from app.access.keys import Keyring, digest_of
from app.access.last_use import LastUse
from app.callers import ANONYMOUS, NOBODY, Caller
from app.config import Config, is_loopback
from app.db.outages import OUTAGES
from app.db.paging import moment
from app.errors import ForbiddenError, UnauthenticatedError, quoted

if TYPE_CHECKING:
    from app.access.tokens import Tokens

# Past any name that DNS allows, with its port. The cache below keeps what it is given.
LONGEST_HOST = 300
_PROBES = frozenset({"/health", "/ready", "/v2/health/live", "/v2/health/ready"})
_PAGES = re.compile(r"/|/docs|/openapi\.json|/favicon\.ico|/static/.*")
# The role `predict` sees what a model says, but not the rows that it was fitted on.
_FOR_PREDICT_ROLE = re.compile(
    r"POST (/predict|/models/[^/]+/(predict|forecast)|/(models|endpoints)/[^/]+/invocations)"
    r"|POST /v2/.*"
    r"|GET (/metrics|/v2(/.*)?|/models(/[^/]+(/ping|/health|/version)?)?)"
)


class Guard:
    """Finds a request's caller. For a credential that it has seen, it waits for nothing."""

    def __init__(self, config: Config, last_use: LastUse, refresh: Callable[[], None]) -> None:
        """`refresh` brings `keyring` and `has_known_callers` up to date. It must run once first."""
        self.keyring = Keyring({}, enforced=False)
        self.has_known_callers = False
        self._config = config
        self._last_use = last_use
        self._refresh = refresh
        self.tokens: Tokens | None = None
        if config.oidc_issuer is not None:
            from app.access import tokens  # its libraries would slow every other start

            self.tokens = tokens.Tokens(config)

    @property
    def is_closed(self) -> bool:
        """Whether anonymous callers are refused."""
        return self.keyring.enforced or self.has_known_callers or self.tokens is not None

    def can_check_tokens(self) -> bool:
        """Also true if it takes none."""
        return self.tokens is None or bool(self.tokens.provider.keys)

    async def identify(self, path: str, headers: dict[bytes, bytes]) -> Caller:
        if path in _PROBES:
            return NOBODY
        authorization = headers.get(b"authorization", b"")
        if not (self.is_closed or authorization):  # whoever sends a credential has it checked
            _check_provenance(path, headers, self._config)
            return ANONYMOUS
        if _PAGES.fullmatch(path):
            return NOBODY
        scheme, _, secret = authorization.partition(b" ")
        if scheme.lower() != b"bearer":
            raise self._credential_required()
        secret = secret.strip()
        digest = digest_of(secret)
        if b"." in secret:  # a JWT has dots, and a key has none
            return await self._holder_of_token(secret, digest)
        if digest not in self.keyring.by_digest:
            await self._catch_up()
        return self._holder_of_key(digest)

    def _credential_required(self) -> UnauthenticatedError:
        needed = "an API key" if self.tokens is None else "an API key or its provider's token"
        detail = f"This server needs {needed}. Send 'Authorization: Bearer KEY'."
        if not self.is_closed:
            detail = "This server has no keys, so it cannot check 'Authorization'. Leave it out."
        return UnauthenticatedError("key_required", detail)

    async def _holder_of_token(self, token: bytes, digest: str) -> Caller:
        if self.tokens is None:
            raise UnauthenticatedError(
                "token_invalid",
                "This server cannot check a token, because it has no IBR_OIDC_ISSUER. Have that "
                "set on every replica, or use an API key.",
            )
        return await self.tokens.holder_of(token, digest)

    async def _catch_up(self) -> None:
        """A key may have been made a moment ago."""
        with suppress(*OUTAGES):
            await run_in_threadpool(self._refresh)

    def _holder_of_key(self, digest: str) -> Caller:
        key = self.keyring.by_digest.get(digest)
        if key is None:
            raise UnauthenticatedError(
                "key_invalid",
                "This key is unknown or revoked. Ask for one made by `ibr keys create`.",
            )
        now = time.time()
        if now >= key.expires_at:
            raise UnauthenticatedError(
                "key_expired",
                f"This key expired at {moment(key.expires_at):%Y-%m-%dT%H:%M:%SZ}. Ask for a new "
                "one made by `ibr keys create`.",
            )
        self._last_use.note(key.id, now)
        return key.caller


def check_role(caller: Caller, method: str, path: str) -> None:
    """A route that is not named here is for the role `write` alone."""
    if caller.role == "predict" and not _FOR_PREDICT_ROLE.fullmatch(f"{method} {path}"):
        raise _insufficient(caller, may_only="predict")
    if caller.role == "monitor" and (method, path) != ("GET", "/metrics"):
        raise _insufficient(caller, may_only="read /metrics")


def _insufficient(caller: Caller, *, may_only: str) -> ForbiddenError:
    kind = caller.actor_type
    return ForbiddenError(
        "role_insufficient", f"This {kind} may only {may_only}. Use a {kind} with the role 'write'."
    )


@lru_cache(maxsize=256)
def _host_name(header: bytes) -> str:
    try:
        return urlsplit("//" + header.decode("latin-1")).hostname or ""
    except ValueError:
        return ""


def _check_provenance(path: str, headers: dict[bytes, bytes], config: Config) -> None:
    """Without keys, a web page in the user's browser must not be able to drive the service."""
    host = headers.get(b"host", b"localhost")
    name = _host_name(host) if len(host) <= LONGEST_HOST else ""
    any_host = "*" in config.allowed_hosts or (config.allow_no_keys and not config.allowed_hosts)
    if not (is_loopback(name) or name in config.allowed_hosts or any_host):
        raise ForbiddenError(
            "host_not_allowed",
            f"Without API keys, this server does not answer to the host name {quoted(name)}. Use "
            "localhost, add the name to IBR_ALLOWED_HOSTS, or create a key.",
        )
    if (origin := headers.get(b"origin", b"").decode("latin-1").lower()) != "":
        own = origin.partition("://")[2] == host.decode("latin-1").lower()
        foreign = not (own or origin in config.cors_origins or "*" in config.cors_origins)
    else:
        foreign = headers.get(b"sec-fetch-site") == b"cross-site" and not _PAGES.fullmatch(path)
    if foreign:
        raise ForbiddenError(
            "origin_not_allowed",
            "Without API keys, this server refuses requests from other web sites. Add the site to "
            "IBR_CORS_ORIGINS, or create a key.",
        )
