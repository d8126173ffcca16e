"""One line for each event, as JSON or for a terminal, with passwords and keys struck out."""

import logging
import re
import sys
import time
from contextvars import ContextVar

import orjson

from app.config import Config

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message", "data"}
LONGEST_FIELD = 2000
_SECRETS = re.compile(r"(password=)[^&\s\"]+|(ibr_)[\w-]{43}")
_WORD = re.compile(r'[^\s"]+')
_USER = re.compile(r"://[^:/@]*:")


def redacted(text: str) -> str:
    if "://" in text and "@" in text:
        text = _WORD.sub(_without_password, text)
    if "password=" in text or "ibr_" in text:
        text = _SECRETS.sub(lambda found: f"{found[1] or found[2]}***", text)
    return text


def _without_password(word: re.Match[str]) -> str:
    """In two steps, because one pattern for it takes quadratic time."""
    credentials, at, host = word[0].rpartition("@")
    user = _USER.search(credentials)
    return f"{credentials[: user.end()]}***{at}{host}" if user else word[0]


def _bounded(value: object) -> object:
    if isinstance(value, str) and len(value) > LONGEST_FIELD:
        return redacted(value)[:LONGEST_FIELD] + "…"  # a cut could hide the end of a secret
    return value


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        head = {
            "time": f"{stamp}.{int(record.msecs):03d}Z",
            "level": record.levelname.lower(),
            "message": str(_bounded(record.getMessage())),
        }
        fields = {
            name: _bounded(value)
            for name, value in vars(record).items()
            if name not in _STANDARD_FIELDS
        }
        if (current := request_id.get()) is not None:
            fields["request_id"] = current
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self.as_json:
            whole = head | fields | ({"exception": trace} if trace else {})
            try:
                return redacted(orjson.dumps(whole, default=str).decode())
            except TypeError:  # text that is not valid Unicode
                return redacted(orjson.dumps({k: ascii(v) for k, v in whole.items()}).decode())
        pairs = (f"{name}={_printable(str(value))}" for name, value in fields.items())
        return redacted(" ".join([*head.values(), *pairs]) + (f"\n{trace}" if trace else ""))


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def configure_logging(config: Config) -> None:
    as_json = config.log_format == "json" or (
        config.log_format == "auto" and not sys.stderr.isatty()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("app").setLevel(config.log_level.upper())
    logging.captureWarnings(True)
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
