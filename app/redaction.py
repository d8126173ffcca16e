"""Strikes passwords, keys and tokens out of text that is about to be written down."""

import re

_SECRETS = re.compile(
    r'(password=)[^&\s"]+'
    r"|(ibr_)[\w-]{43}"
    r"|(\.eyJ)[\w-]{12}[\w.-]*"  # a JWT from its claims on, which start with {" in Base64
)
_WORD = re.compile(r'[^\s"]+')
_USER = re.compile(r"://[^:/@]*:")


def redacted(text: str) -> str:
    if "://" in text and "@" in text:
        text = _WORD.sub(_without_password, text)
    if "password=" in text or "ibr_" in text or ".eyJ" in text:
        text = _SECRETS.sub(lambda found: f"{found[1] or found[2] or found[3]}***", text)
    return text


def _without_password(word: re.Match[str]) -> str:
    """In two steps, because one pattern for it takes quadratic time."""
    credentials, at, host = word[0].rpartition("@")
    user = _USER.search(credentials)
    return f"{credentials[: user.end()]}***{at}{host}" if user else word[0]
