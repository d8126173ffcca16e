"""Commands that show a model's drift and its past evaluations, as clients of a server."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, Key, Reading, Url, connected, pairs, progress_bar
from app.cli.output import JsonFlag, number, plain, print_json, print_table
from app.errors import listed

ModelReference = Annotated[str, typer.Argument(help="An id, a name, name@3 or name@alias.")]
_BASES = {"validation": "in validation", "leave_one_out": "by leave-one-out"}


def drift(
    model: ModelReference,
    file: Annotated[
        Path | None, typer.Argument(help="A table to compare, in place of the rows served.")
    ] = None,
    hours: Annotated[
        int | None, typer.Option(min=0, help="How far back the rows served go. Default: 24.")
    ] = None,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Compare the rows that a model served, or a file's, with its training rows."""
    if file is not None and hours is not None:
        raise typer.BadParameter("It is for the rows served, not for a file.", param_hint="--hours")
    if file is None and read:
        raise typer.BadParameter("It says how to read a file. Name one.", param_hint="--read")
    with connected(url, key) as client, progress_bar() as progress:
        reading = pairs(read, "--read")
        report = client.model(model).drift(file, hours=hours, read=reading, progress=progress)
    if as_json:
        print_json(report)
    elif not report["rows"]:
        typer.echo(f"No rows were served since {report['since'][:19]}.")
    else:
        features = sorted(report["features"], key=lambda each: -each["distance"])
        columns = [*features, report["prediction"] | {"name": "(prediction)"}]
        print_table(list(map(_as_row, columns)), "")
        typer.echo(describe_drift(report))


def _as_row(column: dict[str, Any]) -> dict[str, Any]:
    return {
        "feature": column["name"],
        "distance": None if column["distance"] is None else f"{column['distance']:.2f}",
        "drifted": "yes" if column["drifted"] else "no",
    }


def describe_drift(report: dict[str, Any]) -> str:
    rows = f"{report['rows']:,} row{'s' * (report['rows'] != 1)}"
    names = [plain(each["name"]) for each in report["features"] if each["drifted"]]
    parts = [listed(names)] * bool(names) + ["the prediction"] * report["prediction"]["drifted"]
    return f"Drift in {rows}: {' and '.join(parts)}." if parts else f"No drift was found in {rows}."


def describe_worse(comparison: dict[str, Any]) -> str:
    return (
        f"The error is clearly worse than expected: {comparison['measure']} "
        f"{number(comparison['found'])}, against {number(comparison['expected'])} "
        f"{_BASES[comparison['basis']]}."
    )


def evaluations(
    model: ModelReference, as_json: JsonFlag = False, url: Url = DEFAULT_URL, key: Key = None
) -> None:
    """List what a model's latest scorings with the target found."""
    with connected(url, key) as client:
        found = client.model(model).evaluations()
    if as_json:
        print_json({"items": found, "next": None})
    else:
        advice = "No evaluations yet. Score a file that holds the target with `ibr predict`."
        print_table(list(map(_evaluation_row, found)), advice)


def _evaluation_row(past: dict[str, Any]) -> dict[str, Any]:
    compared = past["against_validation"]
    return {
        "at": past["at"][:19],
        "dataset": past["dataset_name"],
        "rows": past["evaluation"]["rows"],
        "measure": compared["measure"] if compared else "rmse",
        "found": number(compared["found"] if compared else past["evaluation"]["rmse"]),
        "expected": compared and number(compared["expected"]),
        "worse": compared and ("yes" if compared["worse"] else "no"),
        "drifted": listed(past["drifted_features"], between=","),
    }
