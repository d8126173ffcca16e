"""The OIDC provider's signing keys, as far as we know them.

PyJWT's own client for them forgets the keys when they grow old, and limits only the calls that
succeed. Here they outlast an outage, and a provider that is down is called no more often.
"""

import logging
import math
import ssl
import threading
import time
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

import httpx
import jwt

from app.config import Config, is_loopback, is_protected
from app.errors import StartupError

# How long a key that the provider has withdrawn may still be trusted.
REFRESH_SECONDS = 300
# However many tokens name unknown keys, they cause one call in this time.
COOLDOWN_SECONDS = 5
# For each step of a call. Only the tokens of unknown keys wait for it.
TIMEOUT_SECONDS = 3

# All need the provider's private key. With HS256, anyone could sign with the public one.
_RSA_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
ALGORITHMS = (*_RSA_ALGORITHMS, "ES256", "ES384", "ES512", "EdDSA")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SigningKey:
    id: str | None
    public_key: Any
    algorithms: tuple[str, ...]  # by the provider's word, never by a token's


class Provider:
    """While it is entered, a thread keeps `keys` current. They are replaced only if they change."""

    def __init__(self, config: Config) -> None:
        assert config.oidc_issuer is not None
        self.keys: tuple[SigningKey, ...] = ()
        self.is_up = False  # whether the last call gave us keys
        self._issuer = config.oidc_issuer
        self._tls = _tls_context(config.oidc_ca_file)
        self._published: Any = None
        self._last_fault: str | None = None
        self._next_demand = -math.inf
        self._calling = threading.Lock()
        self._stopped = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_current, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def look_for_new_keys(self) -> None:
        """For a token that no known key has signed. Soon after another look, it does nothing."""
        if time.monotonic() >= self._next_demand:
            self._refresh()
            self._next_demand = time.monotonic() + COOLDOWN_SECONDS

    def _keep_current(self) -> None:
        self._refresh()
        while not self._stopped.wait(REFRESH_SECONDS if self.is_up else COOLDOWN_SECONDS):
            self._refresh()

    def _refresh(self) -> None:
        with self._calling:
            try:
                published = self._fetch_keys()
                if published != self._published:
                    self.keys = _signing_keys(published)
                    self._published = published
                fault = None
            except Exception as error:  # whatever it answers, the known keys go on serving
                fault = f"{type(error).__name__}: {error}"
            if fault is not None and fault != self._last_fault:
                log.warning("cannot get the provider's signing keys", extra={"reason": fault})
            self._last_fault = fault
            self.is_up = fault is None

    def _fetch_keys(self) -> Any:
        """By way of the provider's description of itself (OpenID Connect Discovery)."""
        description = self._get(f"{self._issuer.rstrip('/')}/.well-known/openid-configuration")
        if description["issuer"] != self._issuer:
            raise ValueError(
                f"It calls itself {description['issuer']}. Set IBR_OIDC_ISSUER to that."
            )
        if not is_protected(description["jwks_uri"]):
            raise ValueError("Its jwks_uri does not start with https://.")
        return self._get(description["jwks_uri"])["keys"]

    def _get(self, url: str) -> Any:
        may_use_proxy = not is_loopback(urlsplit(url).hostname or "")
        answer = httpx.get(url, verify=self._tls, timeout=TIMEOUT_SECONDS, trust_env=may_use_proxy)
        return answer.raise_for_status().json()


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StartupError(
            f"IBR_OIDC_CA_FILE: cannot read {ca_file} as a PEM file: {error.strerror}."
        ) from None


def _signing_keys(published: list[dict[str, Any]]) -> tuple[SigningKey, ...]:
    """A provider may also publish keys for encryption, or of kinds that we do not take."""
    keys = []
    for description in published:
        try:
            key = jwt.PyJWK(description)
        except jwt.PyJWTError:
            continue
        if key.public_key_use in ("sig", None) and key.algorithm_name in ALGORITHMS:
            # A curve implies its algorithm, but an RSA key need not name one.
            is_any_rsa = key.key_type == "RSA" and "alg" not in description
            algorithms = _RSA_ALGORITHMS if is_any_rsa else (key.algorithm_name,)
            keys.append(SigningKey(id=key.key_id, public_key=key.key, algorithms=algorithms))
    if not keys:
        raise ValueError(f"It publishes no key for any of {', '.join(ALGORITHMS)}.")
    return tuple(keys)
