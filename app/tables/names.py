"""Column names: made unique on the way in, and matched forgivingly in requests."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from app.errors import InvalidError, listed, quoted
from engine.service_api import Notice

LONGEST_NAME = 500
COMPARED_LETTERS = 40  # for suggestions, whose cost is quadratic


def tidy_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name.strip()[: 2 * LONGEST_NAME])
    if not name.isprintable():
        name = " ".join(filter(None, map(str.strip, re.split(r"[\x00-\x1f\x7f]", name))))
    return name[:LONGEST_NAME]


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
    return [wanted] if wanted in (names := list(names)) else matcher(names)(wanted)


def matcher(names: Iterable[str]) -> Callable[[str], list[str]]:
    """As `matches` for names that are not there, and quick when asked many times."""
    by_fold = defaultdict(list)
    for name in names:
        by_fold[folded(name)].append(name)

    def match(wanted: str) -> list[str]:
        alike = by_fold.get(folded(wanted), [])
        return [name for name in alike if tidy_name(name) == tidy_name(wanted)] or alike

    return match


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
    by_fold = {folded(name)[:COMPARED_LETTERS]: name for name in names}
    close = difflib.get_close_matches(folded(wanted)[:COMPARED_LETTERS], by_fold, 3, 0.5)
    if close:
        return f"Did you mean {' or '.join(quoted(by_fold[name]) for name in close)}?"
    return f"The columns are {listed(list(map(quoted, names)), 20)}."
