"""The names that users give to datasets, models and keys. They travel in paths and references."""

import re
from pathlib import PurePosixPath
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, Field

LONGEST = 128
ALIAS = re.compile(r"[^\W\d_][\w.-]{0,63}")
_FORBIDDEN = re.compile(r"[/\\@\x00-\x1f\x7f]")
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_RESERVED = re.compile(r"\.+|(?:ds|mdl|key)_[0-9a-f]{20}")


def checked_name(name: str) -> str:
    if _FORBIDDEN.search(name) or name != name.strip():
        raise ValueError(
            "a name cannot hold / \\ @ or control characters, or start or end in a space"
        )
    if _RESERVED.fullmatch(name) or not 0 < len(name) <= LONGEST:
        raise ValueError(f"give a name of 1 to {LONGEST} characters that does not look like an id")
    return name


Name: TypeAlias = Annotated[
    str, Field(min_length=1, max_length=LONGEST), AfterValidator(checked_name)
]
Reference: TypeAlias = Annotated[str, Field(min_length=1, max_length=256, pattern=r"^[^\x00]*$")]


def name_from_file(filename: str | None) -> str:
    path = PurePosixPath((filename or "").replace("\\", "/"))
    stem = (path.with_suffix("") if path.suffix.lower() in _PACKED else path).stem
    name = _FORBIDDEN.sub("_", stem)[:LONGEST].strip()
    return name if name and not _RESERVED.fullmatch(name) else "dataset"
