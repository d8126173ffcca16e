"""Verifies an OIDC provider's bearer tokens. It is imported only when an issuer is set."""

import time
from dataclasses import dataclass
from typing import Any

import jwt

from app.access.claims import caller_from
from app.access.provider import ALGORITHMS, TIMEOUT_SECONDS, Provider, SigningKey
from app.callers import Caller
from app.config import Config
from app.errors import UnauthenticatedError, UnavailableError, quoted
from app.naming import is_label
from app.web.capacity import Capacity

# A signature costs about as much as a one-row prediction, so each token's is checked once.
KEPT_TOKENS = 10_000
# The provider's clock may be ahead of ours, and a new token must work at once. Expiry is exact.
CLOCK_SKEW_SECONDS = 30
# OpenID Connect's limit.
LONGEST_SUBJECT = 255
# How providers mark an access token: RFC 9068 in the header, and Keycloak and Cognito in a claim.
_ACCESS_KINDS = {"at+jwt", "bearer", "access"}
# These say only that it is a JWT.
_PLAIN_KINDS = {"", "jwt", "jose"}
_CLAIMS_OF_ID_TOKENS = {"nonce", "at_hash", "c_hash", "s_hash"}


@dataclass(frozen=True)
class _Verified:
    caller: Caller
    expires_at: float
    known_keys: tuple[SigningKey, ...]  # when they change, the token is verified again


class Tokens:
    """Its methods run on the event loop, so it needs no lock."""

    def __init__(self, config: Config) -> None:
        self.provider = Provider(config)
        self._config = config
        self._verified: dict[str, _Verified] = {}  # by the token's digest
        self._calls = Capacity("the identity provider", 1, wait_seconds=2 * TIMEOUT_SECONDS)

    async def holder_of(self, token: bytes, digest: str) -> Caller:
        verified = self._verified.get(digest)
        if verified is None or verified.known_keys is not self.provider.keys:
            verified = self._verified[digest] = await self._verify(token)
            if len(self._verified) > KEPT_TOKENS:
                del self._verified[next(iter(self._verified))]  # the oldest
        if time.time() >= verified.expires_at:
            raise _expired()
        return verified.caller

    async def _verify(self, token: bytes) -> _Verified:
        key_id = self._key_id(token)
        if verified := self._with_known_keys(token, key_id):
            return verified
        await self._calls.share("keys", self.provider.look_for_new_keys)
        if verified := self._with_known_keys(token, key_id):
            return verified
        if not self.provider.is_up and not _candidates(self.provider.keys, key_id):
            raise UnavailableError(
                "provider_unavailable",
                "We do not know this token's signing key, and cannot get the provider's. Try again "
                "shortly, or use an API key. The server's log has the reason.",
            )
        raise _invalid("It was not signed by a key that the provider publishes")

    def _key_id(self, token: bytes) -> str | None:
        """Also refuses what no key could make good, so that it causes no call to the provider."""
        try:
            unverified = jwt.decode_complete(token, options={"verify_signature": False})
        except (jwt.PyJWTError, RecursionError):
            raise _invalid("It is not a well-formed JWT") from None
        header = unverified["header"]
        if header.get("alg") not in ALGORITHMS:
            raise _invalid(f"Its algorithm is not one of {', '.join(ALGORITHMS)}")
        if unverified["payload"].get("iss") != self._config.oidc_issuer:
            raise _invalid(f"Its issuer is not {quoted(self._config.oidc_issuer, 200)}")
        key_id: str | None = header.get("kid")
        return key_id

    def _with_known_keys(self, token: bytes, key_id: str | None) -> _Verified | None:
        """None if none of them has signed it."""
        keys = self.provider.keys
        for key in _candidates(keys, key_id):
            if (claims := self._claims(token, key)) is not None:
                caller = caller_from(claims, self._config)
                return _Verified(caller=caller, expires_at=int(claims["exp"]), known_keys=keys)
        return None

    def _claims(self, token: bytes, key: SigningKey) -> dict[str, Any] | None:
        """None if this key has not signed it."""
        try:
            decoded = jwt.decode_complete(
                token,
                key.public_key,
                algorithms=key.algorithms,
                issuer=self._config.oidc_issuer,
                audience=self._config.oidc_audience,
                leeway=CLOCK_SKEW_SECONDS,
                options={"require": ["exp"], "enforce_minimum_key_length": True},
            )
        except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
            return None
        except jwt.ExpiredSignatureError:
            raise _expired() from None
        except jwt.InvalidAudienceError:
            raise _invalid(
                f"Its audience is not {quoted(self._config.oidc_audience, 200)}",
                "Have the provider add that audience, or correct IBR_OIDC_AUDIENCE",
            ) from None
        except jwt.PyJWTError as error:  # its messages name a claim, and never quote the token
            raise _invalid(str(error).rstrip(".")) from None
        except (TypeError, OverflowError):
            raise _invalid("One of its times is not a number") from None
        claims: dict[str, Any] = decoded["payload"]
        _check_kind(decoded["header"], claims)
        if not is_label(claims.get("sub"), LONGEST_SUBJECT):
            raise _invalid(
                f"It has no subject of 1 to {LONGEST_SUBJECT} printable characters",
                "Have the provider put the claim 'sub' in its access tokens. In Keycloak, give "
                "the client the scope 'basic', or a mapper of the type 'Subject (sub)'",
            )
        return claims


def _check_kind(header: dict[str, Any], claims: dict[str, Any]) -> None:
    """The provider signs other tokens with the same keys, and those give no right to call us."""
    if "cnf" in claims:
        raise _invalid(
            "It is bound to its holder's key ('cnf'), and this server checks no proof of that",
            "Ask the provider for a plain bearer token, without DPoP or a bound certificate",
        )
    marks = (header.get("typ"), claims.get("typ"), claims.get("token_use"))
    kinds = {str(mark or "").lower().removeprefix("application/") for mark in marks} - _PLAIN_KINDS
    is_access = kinds <= _ACCESS_KINDS if kinds else _CLAIMS_OF_ID_TOKENS.isdisjoint(claims)
    if not is_access:
        raise _invalid(
            "It is an ID token, or of another kind than an access token",
            "Send the 'access_token' of the provider's answer",
        )


def _candidates(keys: tuple[SigningKey, ...], key_id: str | None) -> list[SigningKey]:
    """A provider with one key need not give it an id."""
    return [key for key in keys if key_id is None or key.id == key_id]


def _invalid(reason: str, remedy: str = "Get another from the provider") -> UnauthenticatedError:
    return UnauthenticatedError("token_invalid", f"This token is refused. {reason}. {remedy}.")


def _expired() -> UnauthenticatedError:
    return UnauthenticatedError(
        "token_expired", "This token has expired. Get a new one from the provider."
    )
