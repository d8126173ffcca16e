"""What the engine refuses, and what it warns about. Every message gives cause and remedy."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


class EngineError(Exception):
    """The request cannot be served as it stands. `code` is stable; the message is for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickles without calling `__init__`, whose arguments differ between subclasses."""
        return Exception.__new__, (type(self),), vars(self) | {"args": self.args}


class SettingsError(EngineError):
    """Settings contradict each other, or do not suit the data's shape."""

    def __init__(self, message: str) -> None:
        super().__init__("invalid_settings", message)


class DataError(EngineError):
    """The data cannot support the fit."""


class RowError(DataError):
    """One whose message names each of these rows, as a `RowNotice` does."""

    def __init__(self, code: str, message: str, rows: tuple[int, ...]) -> None:
        super().__init__(code, message)
        self.rows = rows


@contextmanager
def rows_numbered(numbers: Sequence[int]) -> Iterator[None]:
    """For a caller who fits only some of its rows. `numbers` are their places among all."""
    try:
        yield
    except RowError as error:
        notice = RowNotice(error.code, str(error), error.rows).renumbered(numbers)
        raise DataError(error.code, notice.message) from None


class CostError(EngineError):
    """The fit would take more time or memory than is allowed."""

    def __init__(self, message: str) -> None:
        super().__init__("too_costly", message)


@dataclass(frozen=True)
class Notice:
    """A warning: the work was done, and there is something to know about it."""

    code: str
    message: str

    def renumbered(self, numbers: Sequence[int]) -> "Notice":
        """For a caller who fitted only some of its rows. `numbers` are their places among all."""
        return self


@dataclass(frozen=True)
class RowNotice(Notice):
    """One whose message names each of these rows, as in "row 7"."""

    rows: tuple[int, ...]

    def renumbered(self, numbers: Sequence[int]) -> Notice:
        names = {f"row {row}": f"row {numbers[row]}" for row in self.rows}
        return Notice(self.code, re.sub("row [0-9]+", lambda found: names[found[0]], self.message))


class PlatformError(RuntimeError):
    """The engine cannot run on this machine or with these libraries, whatever the request."""
