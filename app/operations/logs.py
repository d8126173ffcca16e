"""One line for each event, as JSON or for a terminal, with secrets struck out."""

import asyncio
import logging
import sys
import time
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeAlias

import orjson

from app.config import Config
from app.redaction import redacted

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message", "data"}
Fields: TypeAlias = dict[str, Any]
LONGEST_FIELD, BATCH_SECONDS = 2000, 0.02


def _bounded(value: object) -> object:
    if isinstance(value, str) and len(value) > LONGEST_FIELD:
        return redacted(value)[:LONGEST_FIELD] + "…"  # a cut could hide the end of a secret
    return value


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS
        }
        if (current := request_id.get()) is not None:
            fields["request_id"] = current
        trace = self.formatException(record.exc_info) if record.exc_info else None
        return self.line(
            record.created, record.levelname.lower(), record.getMessage(), fields, trace
        )

    def line(
        self,
        moment: float,
        level: str,
        message: str,
        fields: Fields,
        trace: str | None = None,
    ) -> str:
        stamp = f"{_second(int(moment))}.{int(moment % 1 * 1000):03d}Z"
        head = {"time": stamp, "level": level, "message": str(_bounded(message))}
        fields = {name: _bounded(value) for name, value in fields.items()}
        if self.as_json:
            whole = head | fields | ({"exception": trace} if trace else {})
            try:
                return redacted(orjson.dumps(whole, default=str).decode())
            except TypeError:  # text that is not valid Unicode
                return redacted(orjson.dumps({k: ascii(v) for k, v in whole.items()}).decode())
        pairs = (f"{name}={_printable(str(value))}" for name, value in fields.items())
        return redacted(" ".join([*head.values(), *pairs]) + (f"\n{trace}" if trace else ""))


@lru_cache(maxsize=1)
def _second(since_1970: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(since_1970))


class RequestLog:
    """The requests' lines. They skip `logging`, and are formatted and written in batches."""

    def __init__(self, config: Config) -> None:
        self._formatter, self._waiting = _formatter(config), list[tuple[float, str, Fields]]()
        self.levels = {"debug": ("debug", "info"), "info": ("info",)}.get(config.log_level, ())

    def add(self, level: str, fields: Fields) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_later(BATCH_SECONDS, self._write)
        self._waiting.append((time.time(), level, fields | {"request_id": request_id.get()}))

    def _write(self) -> None:
        waiting, self._waiting = self._waiting, []
        line = self._formatter.line
        text = "".join(f"{line(at, level, 'request', fields)}\n" for at, level, fields in waiting)
        with suppress(OSError, ValueError):  # as `logging` does, when nobody reads the log
            sys.stderr.write(text)
            sys.stderr.flush()


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _formatter(config: Config) -> _Formatter:
    on_terminal = config.log_format == "auto" and sys.stderr.isatty()
    return _Formatter(as_json=config.log_format != "text" and not on_terminal)


def configure_logging(config: Config) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_formatter(config))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("app").setLevel(config.log_level.upper())
    logging.captureWarnings(True)
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
