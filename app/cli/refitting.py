"""Commands that extend or reread a dataset and fit a model again, as clients of a server."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, Key, Reading, Url, connected, pairs, progress_bar
from app.cli.models import json_or_text
from app.cli.output import JsonFlag, plain, print_json, print_warnings

DatasetReference = Annotated[str, typer.Argument(help="An id, or a name: the newest of it.")]


def append(
    dataset: DatasetReference,
    file: Annotated[Path, typer.Argument(help="The new rows, as CSV, xlsx, Parquet or JSON.")],
    name: Annotated[str | None, typer.Option(help="Default: the old dataset's name.")] = None,
    branch: Annotated[
        bool, typer.Option("--branch", help="Append even if rows were already appended to it.")
    ] = False,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Make a new dataset of a stored one's rows and a file's."""
    with connected(url, key) as client:
        options: dict[str, Any] = {"name": name, "branch": branch} | pairs(read, "--read")
        made = client.append(dataset, file, **options)
    if as_json:
        print_json(made.info)
    else:
        typer.echo(f"{plain(made.name)} now has {made.rows:,} rows, as {made.id}.")


def reread(
    dataset: DatasetReference,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Make a new dataset of a stored one's file, read with more overrides."""
    with connected(url, key) as client:
        made = client.reread(dataset, **pairs(read, "--read"))
    if as_json:
        print_json(made.info)
    else:
        typer.echo(f"{plain(made.name)} was read again, as {made.id}.")
        print_warnings(made.questions)


def refit(
    model: Annotated[str, typer.Argument(help="An id, a name, name@3 or name@alias.")],
    file: Annotated[Path | None, typer.Argument(help="A whole table to upload and fit.")] = None,
    dataset: Annotated[
        str | None, typer.Option(help="A stored dataset to fit, in place of a file.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="Default: the model's name.")] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change a field; null removes it."),
    ] = None,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Repeat a model's request on other rows, as its next version, and print the summary."""
    if (file is None) == (dataset is None):
        raise typer.BadParameter("Give either a file or --dataset.")
    if file is None and read:
        raise typer.BadParameter("It says how to read a file. Name one.", param_hint="--read")
    request: dict[str, Any] = {"name": name, "like": model}
    request |= {field: json_or_text(value) for field, value in pairs(setting, "--set").items()}
    with connected(url, key) as client, progress_bar() as progress:
        table = file if dataset is None else client.dataset(dataset)
        fitted = client.fit(table, read=pairs(read, "--read"), progress=progress, **request)
    print_json(fitted.info) if as_json else typer.echo(fitted.summary())
