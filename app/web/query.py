"""Options that come as text, in a query or a form."""

from fastapi import Request

# Many clients send a list by repeating its name. Keeping only the last would lose the others.
_LISTS = frozenset({"quantiles"})


def add_field(fields: dict[str, str], name: str, value: str) -> None:
    """A list grows by the value, after a comma. Any other field is replaced by it."""
    is_repeat = name in _LISTS and name in fields
    fields[name] = f"{fields[name]},{value}" if is_repeat else value


def query_fields(request: Request) -> dict[str, str]:
    fields: dict[str, str] = {}
    for name, value in request.query_params.multi_items():
        add_field(fields, name, value)
    return fields
