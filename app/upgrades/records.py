"""The stored JSON of a model or a dataset, with each field that its release did not write."""

import re
from typing import Any, TypeAlias

from app.errors import quoted
from app.tables.table import slot

Json: TypeAlias = dict[str, Any]

_REMOVED_UNIT = re.compile(r"was read as (?:numbers without their '(.{1,9})'|(shares), )")
_STRAY_CODES = ("stray_values", "infinite_values")


def upgraded_model(record: Json) -> Json:
    """Before format 3 all dates were in UTC, and format 1 kept no spellings."""
    encodings = [
        {"time_zone": "UTC"} | each if each["type"] == "datetime" else each
        for each in record["encodings"]
    ]
    spellings = record.get("spellings")
    if spellings is None:
        spellings = _spellings_in(
            record["summary"]["warnings"], [each["name"] for each in encodings]
        )
    return record | {"encodings": encodings, "spellings": spellings}


def upgraded_dataset(record: Json) -> Json:
    """Before format 3 all times were in UTC, and format 1 kept values and no text."""
    source = record.get("source")
    if source is None:
        names = [column["name"] for column in record["columns"]]
        source = {
            "names": names,
            "rows": record["rows"],
            "has_text": False,
            "part_name": "part",
            "as_lines": False,
            "shared": dict.fromkeys(map(slot, range(len(names))), False),
            "spellings": _spellings_in(record["warnings"], names),
            "left_out": 0,
        }
    time_zone = None if source.get("keeps_zones") else "UTC"
    return record | {"source": {"time_zone": time_zone} | source}


def _spellings_in(warnings: list[Json], names: list[str]) -> Json:
    """A column's unit, and whether it had stray values, were recorded in warnings alone."""
    telling = [each for each in warnings if each["code"] in ("unit_removed", *_STRAY_CODES)]
    spellings = {}
    for name in names:
        start = f"{quoted(name)} "
        if own := [each for each in telling if each["message"].startswith(start)]:
            units = filter(None, (_REMOVED_UNIT.match(each["message"], len(start)) for each in own))
            spellings[name] = {
                "unit": next((found[1] or "%" for found in units), None),
                "strays": any(each["code"] in _STRAY_CODES for each in own),
            }
    return spellings
