"""What a job's process tells its slot. Each message is one line of JSON."""

import json
from enum import StrEnum
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, Field, TypeAdapter


class Outcome(StrEnum):
    """How an attempt ended."""

    SUCCEEDED = "succeeded"
    FAILED = "failed"  # for good: another attempt would fail too
    RETRY = "retry"  # it counts as a failure, and the job is tried again
    HANDED_BACK = "handed_back"  # through no fault of the job's, so it does not count
    LOST = "lost"  # the job was cancelled, or has passed to another attempt


class Ready(BaseModel):
    kind: Literal["ready"] = "ready"


class CannotStart(BaseModel):
    kind: Literal["cannot_start"] = "cannot_start"
    reason: str


class Progressed(BaseModel):
    kind: Literal["progressed"] = "progressed"
    stage: str
    fraction: float


class Ended(BaseModel):
    """`code` and `detail` are the job's error, where the outcome is a failure."""

    kind: Literal["ended"] = "ended"
    outcome: Outcome
    code: str = ""
    detail: str = ""


class Exited(BaseModel):
    """The process is gone. The worker makes this message itself."""

    kind: Literal["exited"] = "exited"
    reason: str
    was_killed: bool


Message: TypeAlias = Ready | CannotStart | Progressed | Ended | Exited
_MESSAGE = TypeAdapter[Message](Annotated[Message, Field(discriminator="kind")])


def as_line(message: Message) -> bytes:
    # By way of the standard library, which escapes text that is not valid Unicode.
    return json.dumps(message.model_dump()).encode() + b"\n"


def from_line(line: bytes) -> Message:
    return _MESSAGE.validate_python(json.loads(line))
