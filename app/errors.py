"""The service's named errors. They become HTTP in `app.web.problems`, and nowhere else."""

import reprlib
from typing import Any

_BRIEF = reprlib.Repr()  # shows the start of a list without spelling all of it


class ServiceError(Exception):
    """`code` is stable. `detail` names the cause and the remedy."""

    status = 500

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail

    def __reduce__(self) -> tuple[Any, ...]:
        """For the way back from a child process, whatever a subclass's arguments are."""
        return Exception.__new__, (type(self), self.detail), vars(self) | {"args": self.args}


class MalformedError(ServiceError):
    status = 400


class UnauthenticatedError(ServiceError):
    status = 401


class ForbiddenError(ServiceError):
    status = 403


class NotFoundError(ServiceError):
    status = 404


class StalledError(ServiceError):
    status = 408


class ConflictError(ServiceError):
    status = 409


class TooLargeError(ServiceError):
    status = 413

    def __init__(self, what: str, limit: int, setting: str, remedy: str) -> None:
        super().__init__(
            "too_large",
            f"{what} is over the limit of {limit:,}. {remedy}, or raise IBR_{setting.upper()}.",
        )


class ContainerTooSmallError(ServiceError):
    """As `TooLargeError`, but no setting of ours is the limit."""

    status = 413


class StorageLimitError(ServiceError):
    """A workspace would hold more bytes than it may."""

    status = 413


class InvalidError(ServiceError):
    status = 422


class QueueFullError(ServiceError):
    status = 429


class HeadersTooLargeError(ServiceError):
    status = 431


class UnavailableError(ServiceError):
    status = 503


class StartupError(Exception):
    """The process cannot run as it is set up. The message is for the operator."""


def quoted(value: object, most: int = 60) -> str:
    """A user's value for a message: short, and with no control characters."""
    text = (
        value
        if isinstance(value, str)
        else _BRIEF.repr(value)
        if isinstance(value, list | dict)
        else str(value)
    )
    return repr(text if len(text) <= most else text[:most] + "…")


def listed(items: list[str], most: int = 8, between: str = ", ") -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return between.join(items[:most]) + more
