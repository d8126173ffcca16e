"""The names that users give to datasets, models and keys. They travel in paths and references."""

import re
from pathlib import PurePosixPath
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, Field

LONGEST = 128
ALIAS = re.compile(r"[^\W\d_][\w.-]{0,63}")
_FORBIDDEN = re.compile(r"[/\\@\x00-\x1f\x7f]")
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_ID = re.compile(r"(?:ds|mdl|key)_[0-9a-f]{20}")
_RESERVED = re.compile(rf"\.+|{_ID.pattern}")


def is_id(reference: str) -> bool:
    """No name looks like an id, so a reference is one or the other."""
    return _ID.fullmatch(reference) is not None


def checked_name(name: str) -> str:
    if _FORBIDDEN.search(name) or name != name.strip():
        raise ValueError(
            "a name cannot hold / \\ @ or control characters, or start or end in a space"
        )
    if _RESERVED.fullmatch(name) or not 0 < len(name) <= LONGEST:
        raise ValueError(f"give a name of 1 to {LONGEST} characters that does not look like an id")
    return name


def is_label(text: object, longest: int = LONGEST) -> bool:
    """Whether it can name a workspace or an actor. Those come from providers, and enter no path."""
    if not isinstance(text, str):
        return False
    return 0 < len(text) <= longest and text.isprintable() and text == text.strip()


def checked_workspace(name: str) -> str:
    if not is_label(name):
        raise ValueError(
            f"a workspace's name has 1 to {LONGEST} printable characters, and no space at an end"
        )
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
