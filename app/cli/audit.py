"""The command that lists a workspace's audit records, as a client of a server."""

from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, Key, Url, connected
from app.cli.models import Limit
from app.cli.output import JsonFlag, print_json, print_table


def audit(
    object_id: Annotated[
        str | None, typer.Option("--object", metavar="ID", help="Only those about this id.")
    ] = None,
    action: Annotated[str | None, typer.Option(help="Only this action, such as alias.set.")] = None,
    actor: Annotated[str | None, typer.Option(help="A key's name or a token's subject.")] = None,
    limit: Limit = 50,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """List who changed or downloaded what."""
    asked = {"object": object_id, "action": action, "actor": actor, "limit": limit}
    params = {name: value for name, value in asked.items() if value is not None}
    with connected(url, key) as client:
        page = client.request("GET", "/audit", params=params)
    if as_json:
        print_json(page)
    else:
        print_table(list(map(_as_row, page["items"])), "No records.")


def _as_row(record: dict[str, Any]) -> dict[str, str]:
    details = [f"{name}={value}" for name, value in record["details"].items() if value is not None]
    return {
        "at": record["at"][:19],
        "actor": record["actor"],
        "action": record["action"],
        "object": record["object"],
        "details": " ".join(details),
    }
