"""When two spellings are the same level. Appending, predicting and the estimator all ask here."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeAlias

Meaning: TypeAlias = float | str | datetime

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_DAY = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_BOOLEANS = {"false": 0.0, "true": 1.0}
_NO_AND_YES: tuple[tuple[Meaning, Meaning], ...] = (("no", "yes"), (0, 1), ("n", "y"), ("f", "t"))
# Normalizing takes quadratic time on a long run of accents.
LONGEST_NORMALIZED = 1000


def meaning_of(text: str) -> Meaning:
    """The same for 'Oslo' and 'OSLO', 3 and 3.0, true and 1, and a day and its midnight."""
    if len(text) > LONGEST_NORMALIZED:
        return text.strip()
    plain = unicodedata.normalize("NFKC", text).strip().casefold()
    if _NUMBER.fullmatch(plain) and abs(float(plain)) < 2**53:
        return float(plain)
    if _DAY.match(plain):
        with suppress(ValueError):
            moment = datetime.fromisoformat(plain.upper())
            return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return _BOOLEANS.get(plain, plain)


def no_and_yes(levels: Iterable[str]) -> tuple[Meaning, Meaning] | None:
    """The meanings of the two, if these levels are a no and a yes, and nothing else."""
    meanings = set(map(meaning_of, levels))
    return next((pair for pair in _NO_AND_YES if meanings == set(pair)), None)


class Levels:
    """Finds a level by its text and, failing that, as the only one that has the same meaning."""

    def __init__(self, levels: Iterable[str]) -> None:
        self.codes = {level: code for code, level in enumerate(levels)}
        self._by_meaning: dict[Meaning, int | None] = {}
        for level, code in self.codes.items():
            meaning = meaning_of(level)
            self._by_meaning[meaning] = None if meaning in self._by_meaning else code
        # Beside other levels, a letter such as T may mean anything.
        own = no_and_yes(self.codes) or ("no", "yes")
        if set(own) <= self._by_meaning.keys():
            for pair in _NO_AND_YES:
                for other, meaning in zip(pair, own, strict=True):
                    self._by_meaning.setdefault(other, self._by_meaning[meaning])

    def code_of(self, text: str) -> int | None:
        code = self.codes.get(text, self.codes.get(text.strip()))
        return self._by_meaning.get(meaning_of(text)) if code is None else code


# Gives 0 for any spelling of a no, and 1 for a yes.
ANSWERS = Levels(["no", "yes"])
