"""Whether one cell is a number or a date, before anything is known of its column."""

import re
from functools import lru_cache

from app.tables.table import LONGEST_VALUE
from app.tables.values.date_forms import looks_like_date
from app.tables.values.numbers import looks_numeric

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def is_value(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and (bool(_PLAIN.fullmatch(cell)) or _is_short_value(cell))


@lru_cache(maxsize=2**14)
def _is_short_value(cell: str) -> bool:
    return looks_numeric(cell) or (any(map(str.isdigit, cell)) and looks_like_date(cell))
