"""The commands that score a file and forecast, as clients of a server."""

import csv
import io
import json
import sys
from collections import Counter
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, Key, Reading, Url, connected, pairs, progress_bar
from app.cli.drift import describe_drift, describe_worse
from app.cli.output import JsonFlag, number, print_warnings
from app.errors import ServiceError

if TYPE_CHECKING:
    from ibr_client import Model


def predict(
    model: Annotated[str, typer.Argument(help="An id, a name, name@3 or name@alias.")],
    file: Annotated[Path, typer.Argument(help="A table with the model's features.")],
    interval: Annotated[str | None, typer.Option(help="confidence or prediction.")] = None,
    level: float = 0.95,
    slopes: Annotated[bool, typer.Option("--slopes", help="Add each feature's slope.")] = False,
    quantiles: Annotated[
        str | None, typer.Option(help="Add a new observation's quantiles, such as 0.1,0.9.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: stdout.")] = None,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Write a file's rows as CSV, with their predictions."""
    from ibr_client import IBRError

    reading = pairs(read, "--read")
    probabilities = None if quantiles is None else _probabilities(quantiles)
    options: dict[str, Any] = {
        "level": level,
        "slopes": slopes,
        "interval": interval,
        "quantiles": probabilities,
    }
    with connected(url, key) as client:
        found = client.model(model)
        try:
            if not as_json:
                return _score(found, file, reading, options, output)
        except IBRError as error:
            if error.code != "role_insufficient":
                raise
        answer = found.answer(file, **reading | options)
        with _target(output) as target:
            if as_json:
                text = json.dumps(answer) + "\n"
            else:
                text = _as_csv(found.columns_of(answer, probabilities))
            target.write(text.encode())
    predictions, flags = answer["predictions"], Counter(flag["code"] for flag in answer["flags"])
    scored = len(predictions) - predictions.count(None)
    return _report(answer | {"rows": len(predictions), "scored": scored, "flags": flags})


def forecast(
    model: Annotated[str, typer.Argument(help="An id, a name, name@3 or name@alias.")],
    horizon: Annotated[int, typer.Option(help="How many periods to forecast.")],
    rows: Annotated[
        Path | None, typer.Option(help="A table of other features' future values.")
    ] = None,
    series: Annotated[
        list[str] | None, typer.Option(help="Only this one, such as north or 'north / tea'.")
    ] = None,
    totals: Annotated[bool, typer.Option("--totals", help="Sum the series at each time.")] = False,
    level: float = 0.95,
    quantiles: Annotated[str | None, typer.Option(help="Add quantiles, such as 0.1,0.9.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: stdout.")] = None,
    read: Reading = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Write the next periods of each series as CSV."""
    options = pairs(read, "--read") | {
        "horizon": horizon,
        "series": series,
        "table": "totals" if totals else "items",
        "level": level,
        "quantiles": None if quantiles is None else _probabilities(quantiles),
    }
    content = io.BytesIO()
    with connected(url, key) as client:
        client.model(model).write_forecast(content, rows, **options)
    with _target(output) as target:
        target.write(content.getvalue())


def _probabilities(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise typer.BadParameter(
            "Give numbers separated by commas, such as 0.1,0.9.", param_hint="--quantiles"
        ) from None


def _target(output: Path | None) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdout.buffer) if output is None else output.open("wb")


def _score(
    model: "Model",
    file: Path,
    reading: dict[str, str],
    options: dict[str, Any],
    output: Path | None,
) -> None:
    """As a batch job, which takes any size and returns the input columns."""
    with ExitStack() as stack:
        with progress_bar() as progress:
            done = stack.enter_context(
                model.scoring(file, read=reading, progress=progress, **options)
            )
        done.write(stack.enter_context(_target(output)))
    _report(done.result)
    if found := done.result["evaluation"]:
        measures = ("rmse", "mae", "r_squared", "total_ratio", "log_loss", "auc")
        names = [name for name in measures if found[name] is not None]
        figures = ", ".join(f"{name} {number(found[name])}" for name in names)
        typer.echo(f"Against the file's own target: {figures}", err=True)
    if (drift := done.result["drift"])["drifted"]:
        typer.echo(f"warning: {describe_drift(drift)}", err=True)
    if (compared := done.result["against_validation"]) and compared["worse"]:
        typer.echo(f"warning: {describe_worse(compared)}", err=True)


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


def _as_csv(columns: dict[str, list[Any]]) -> str:
    """For a key that may only predict, and so gets no input columns back."""
    rows = ([at, *row] for at, row in enumerate(zip(*columns.values(), strict=True)))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([["row", *columns], *rows])
    return text.getvalue()
