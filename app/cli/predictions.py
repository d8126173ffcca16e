"""The command that scores a file, as a client of a server."""

import csv
import io
import json
import sys
from collections import Counter
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import IO, Annotated, Any
from urllib.parse import quote

import typer

from app.cli.client import DEFAULT_URL, Client, Key, Reading, Url, opened, pairs
from app.cli.output import JsonFlag, number, print_warnings
from app.errors import ServiceError


def predict(
    model: Annotated[str, typer.Argument(help="An id, a name, name@3 or name@alias.")],
    file: Annotated[Path, typer.Argument(help="A table with the model's features.")],
    interval: Annotated[str | None, typer.Option(help="confidence or prediction.")] = None,
    level: float = 0.95,
    slopes: Annotated[bool, typer.Option("--slopes", help="Add each feature's slope.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: stdout.")] = None,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Write a file's rows as CSV, with their predictions."""
    client, reading = Client(url, key), pairs(read, "--read")
    model_id = client.call("GET", f"/models/{quote(model, safe='@')}")["id"]
    options = {"level": level, "slopes": slopes} | ({"interval": interval} if interval else {})
    if not as_json:
        try:
            return _score(client, model_id, file, reading, options, output)
        except ServiceError as error:
            if error.code != "role_insufficient":
                raise
    answer = client.send_file(f"/models/{model_id}/predict", file, reading | options)
    with _target(output) as target:
        target.write((json.dumps(answer) + "\n" if as_json else _as_csv(answer)).encode())
    predictions, flags = answer["predictions"], Counter(flag["code"] for flag in answer["flags"])
    scored = len(predictions) - predictions.count(None)
    return _report(answer | {"rows": len(predictions), "scored": scored, "flags": flags})


def _target(output: Path | None) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdout.buffer) if output is None else opened(output, "wb")


def _score(
    client: Client,
    model_id: str,
    file: Path,
    reading: dict[str, str],
    options: dict[str, Any],
    output: Path | None,
) -> None:
    """As a batch job, which takes any size and returns the input columns. It leaves no trace."""

    def remove(path: str) -> None:
        with suppress(ServiceError):
            client.call("DELETE", path)

    with ExitStack() as stack:
        dataset = client.send_file("/datasets", file, {"name": "ibr predict"} | reading)
        stack.callback(remove, f"/datasets/{dataset['id']}")
        job = client.run_job("/scorings", options | {"model": model_id, "dataset": dataset["id"]})
        stack.callback(remove, f"/jobs/{job['id']}")
        with _target(output) as target:
            client.download(f"/jobs/{job['id']}/result", target)
    _report(job["result"])
    if found := job["result"]["evaluation"]:
        figures = ", ".join(
            f"{name} {number(found[name])}" for name in ("rmse", "mae", "r_squared")
        )
        typer.echo(f"Against the file's own target: {figures}", err=True)


def _report(result: dict[str, Any]) -> None:
    print_warnings(result.get("warnings", []))
    for code, count in result["flags"].items():
        typer.echo(f"warning: {count:,} row{'s' * (count > 1)} flagged {code}", err=True)
    rows, scored = result["rows"], result["scored"]
    if not scored:
        raise ServiceError(
            "nothing_scored",
            f"{rows:,} of {rows:,} rows could not be scored. With --json, each flag says why.",
        )
    if scored < rows:
        typer.echo(f"warning: {rows - scored:,} of {rows:,} rows could not be scored", err=True)


def _as_csv(answer: dict[str, Any]) -> str:
    """For a key that may only predict, and so gets no input columns back."""
    rows = range(len(answer["predictions"]))
    headings = {
        "predictions": "prediction",
        "lower": "lower",
        "upper": "upper",
        "std_errors": "std_error",
    }
    columns = {"row": rows} | {
        head: answer[name] for name, head in headings.items() if name in answer
    }
    for feature in next(filter(None, answer.get("slopes", ())), ()):
        columns[f"slope_{feature}"] = [each and each[feature] for each in answer["slopes"]]
    codes = {flag["row"]: flag["code"] for flag in answer["flags"]}
    columns["flag"] = [codes.get(row) for row in rows]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()
