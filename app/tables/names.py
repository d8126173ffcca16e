"""Column names: made unique on the way in, and matched forgivingly in requests."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from app.errors import InvalidError, listed, quoted
from engine.service_api import Notice

LONGEST_NAME = 500


def tidy_name(name: str) -> str:
    spaced = re.sub(r"\s*[\x00-\x1f\x7f]+\s*", " ", unicodedata.normalize("NFC", name))
    return spaced.strip()[:LONGEST_NAME]


def folded(name: str) -> str:
    return tidy_name(name).casefold()


def unique_names(written: Sequence[str]) -> tuple[list[str], list[Notice]]:
    tidied = [tidy_name(name) for name in written]
    names: dict[str, None] = {}
    reserved, renamed = set(tidied), []
    for position, given in enumerate(tidied, 1):
        stem = name = given or f"column_{position}"
        count = 1
        while name in names or (name != given and name in reserved):
            count += 1
            name = f"{stem}_{count}"
        names[name] = None
        if name != given and any(tidied):
            renamed.append(f"column {position} is now {quoted(name)}")
    message = f"Some column names were blank or repeated: {listed(renamed)}."
    return list(names), [Notice("columns_renamed", message)] if renamed else []


def matches(wanted: str, names: Iterable[str]) -> list[str]:
    """The name itself if it is there, else all that differ only in case and outer spaces."""
    names = list(names)
    for key in (str, tidy_name, folded):
        target = key(wanted)
        if found := [name for name in names if key(name) == target]:
            return found
    return []


def find_name(wanted: str, names: Sequence[str], field: str) -> str:
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InvalidError(
            "ambiguous_column",
            f"{field}: {quoted(wanted)} could be {' or '.join(map(quoted, found))}. "
            "Spell it exactly.",
        )
    raise InvalidError(
        "unknown_column", f"{field}: there is no column {quoted(wanted)}. {nearest(wanted, names)}"
    )


def nearest(wanted: str, names: Sequence[str]) -> str:
    by_fold = {folded(name): name for name in names}
    close = difflib.get_close_matches(folded(wanted), by_fold, 3, 0.5)
    if close:
        return f"Did you mean {' or '.join(quoted(by_fold[name]) for name in close)}?"
    return f"The columns are {listed(list(map(quoted, names)), 20)}."
