"""Decides, before routing, whether a request may pass."""

import ipaddress
import re
from functools import lru_cache
from urllib.parse import urlsplit

from app.access.keys import Keyring
from app.config import Config
from app.errors import ForbiddenError, UnauthenticatedError, quoted

# Past any name that DNS allows, with its port. The caches below keep what they are given.
LONGEST_HOST = 300
_PROBES = frozenset({"/health", "/ready", "/v2/health/live", "/v2/health/ready"})
_PAGES = re.compile(r"/|/docs|/openapi\.json|/favicon\.ico|/static/.*")
# The role `predict` sees what a model says, but not the rows that it was fitted on.
_FOR_PREDICT_ROLE = re.compile(
    r"POST (/predict|/models/[^/]+/(predict|invocations)|/endpoints/[^/]+/invocations|/v2/.*)"
    r"|GET (/metrics|/v2(/.*)?|/models(/[^/]+(/ping|/version)?)?)"
)


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def check_access(
    method: str, path: str, headers: dict[bytes, bytes], keyring: Keyring, config: Config
) -> None:
    if path in _PROBES:
        return
    if not keyring.enforced:
        _check_provenance(path, headers, config)
    elif not _PAGES.fullmatch(path):
        _check_key(method, path, headers, keyring)


def _check_key(method: str, path: str, headers: dict[bytes, bytes], keyring: Keyring) -> None:
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"bearer":
        raise UnauthenticatedError(
            "key_required", "This server needs an API key. Send 'Authorization: Bearer KEY'."
        )
    role = keyring.role_of(key.strip())
    if role is None:
        raise UnauthenticatedError(
            "key_invalid", "This key is unknown or revoked. Ask for one made by `ibr keys create`."
        )
    if role == "predict" and not _FOR_PREDICT_ROLE.fullmatch(f"{method} {path}"):
        raise ForbiddenError(
            "role_insufficient", "This key may only predict. Use a key with the role 'write'."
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
