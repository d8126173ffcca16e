"""What the service refuses, and what it warns of."""

from typing import Any


class IBRError(Exception):
    """`code` is the server's, or `unreachable`. A job's failure has no HTTP `status`."""

    def __init__(self, code: str, detail: str, status: int | None = None) -> None:
        super().__init__(detail)
        self.code, self.detail, self.status = code, detail, status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.detail, self.status)


class IBRWarning(UserWarning):
    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code
