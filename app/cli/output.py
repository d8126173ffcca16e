"""Printing for people and for scripts. Users' text never reaches the terminal as control codes."""

import json
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def plain(text: object) -> str:
    from ibr_client import summary  # which takes httpx along, too slow for --help

    return summary.plain(text)


def number(value: float | None, digits: int = 4) -> str:
    from ibr_client import summary

    return summary.number(value, digits)


def print_json(value: Any) -> None:
    typer.echo(json.dumps(value, indent=2))


def print_warnings(warnings: list[dict[str, str]]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {plain(warning['message'])}", err=True)


def print_table(rows: list[dict[str, Any]], when_empty: str) -> None:
    if not rows:
        typer.echo(when_empty)
        return
    lines = [[name.upper() for name in rows[0]]]
    lines += [["-" if cell in (None, "") else plain(cell) for cell in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        typer.echo("  ".join(map(str.ljust, line, widths)).rstrip())
