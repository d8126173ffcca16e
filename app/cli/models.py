"""Commands that fit and list, as clients of a server."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, Key, Reading, Url, connected, pairs, progress_bar
from app.cli.output import JsonFlag, number, print_json, print_table
from app.errors import ServiceError

Limit = Annotated[int, typer.Option(min=1, max=1000, help="How many, newest first.")]


def json_or_text(value: str) -> Any:
    with suppress(ValueError):
        return json.loads(value, parse_constant=str)
    return value


def fit(
    file: Annotated[Path, typer.Argument(help="CSV, xlsx, Parquet or JSON.")],
    target: Annotated[str, typer.Option(help="The column to predict.")],
    features: Annotated[str | None, typer.Option(help="Columns, separated by commas.")] = None,
    name: Annotated[str | None, typer.Option(help="Store it as this name's next version.")] = None,
    smoother: Annotated[
        str | None, typer.Option(help="auto, kernel, thin_plate, duchon or matern.")
    ] = None,
    df: Annotated[float | None, typer.Option(help="The pilot's degrees of freedom.")] = None,
    criterion: Annotated[
        str | None, typer.Option(help="gcv, aicc, rmse..., or several with commas.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(help="A fixed k.")] = None,
    weights: Annotated[str | None, typer.Option(help="A column of precision weights.")] = None,
    missing: Annotated[
        str | None, typer.Option(help="For rows with gaps: learn (the default), drop or error.")
    ] = None,
    groups: Annotated[
        list[str] | None,
        typer.Option(
            help="Subjects to hold out whole or, with --time, the series. May be repeated."
        ),
    ] = None,
    time: Annotated[str | None, typer.Option(help="A column to forecast along.")] = None,
    validate: Annotated[
        str | None, typer.Option(help="rows: look for no series or groups.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="The clock that dates follow, such as Europe/London.")
    ] = None,
    family: Annotated[
        str | None,
        typer.Option(help="gaussian, binomial, poisson, tweedie or gamma. Default: chosen."),
    ] = None,
    tweedie_power: Annotated[
        float | None, typer.Option(help="Between 1 and 2. Default: 1.5.")
    ] = None,
    exposure: Annotated[
        str | None, typer.Option(help="A column by which a rate is multiplied, such as years.")
    ] = None,
    positive: Annotated[
        str | None, typer.Option(help="The level of a two-level target that counts as 1.")
    ] = None,
    wild_targets: Annotated[
        str | None, typer.Option(help="For a few targets far beyond the others: keep or drop.")
    ] = None,
    monotone: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FEATURE=DIRECTION",
            help="Fix a direction: increasing or decreasing. Give it once for each feature.",
        ),
    ] = None,
    select: Annotated[bool, typer.Option("--select", help="Use forward selection.")] = False,
    setting: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Any other field of POST /fits."),
    ] = None,
    read: Reading = None,
    as_json: JsonFlag = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Upload a table, fit a model and print its summary."""
    request: dict[str, Any] = {
        "target": target,
        "name": name,
        "features": features and features.split(","),
        "smoother": smoother,
        "df": df if df is None else json_or_text(str(df)),
        "criterion": criterion.split(",") if criterion and "," in criterion else criterion,
        "iterations": iterations,
        "weights": weights,
        "selection": {} if select else None,
        "missing": missing,
        "groups": groups[0] if groups and len(groups) == 1 else groups or None,
        "time": time,
        "validate": validate,
        "time_zone": time_zone,
        "family": family,
        "tweedie_power": tweedie_power,
        "exposure": exposure,
        "positive": positive,
        "wild_targets": wild_targets,
        "monotone": _directions(monotone or []) or None,
    }
    request = {field: value for field, value in request.items() if value not in (None, "")}
    request |= {field: json_or_text(value) for field, value in pairs(setting, "--set").items()}
    with connected(url, key) as client, progress_bar() as progress:
        model = client.fit(file, read=pairs(read, "--read"), progress=progress, **request)
    print_json(model.info) if as_json else typer.echo(model.summary())


def _directions(items: list[str]) -> dict[str, str]:
    directions: dict[str, str] = {}
    for item in items:
        feature, equals, direction = item.partition("=")
        if not equals or "," in direction:
            raise ServiceError(
                "usage", "--monotone takes FEATURE=DIRECTION, once for each feature."
            )
        if directions.setdefault(feature, direction) != direction:
            raise ServiceError("usage", f"--monotone gives {feature!r} two directions. Keep one.")
    return directions


def list_models(
    limit: Limit = 50, as_json: JsonFlag = False, url: Url = DEFAULT_URL, key: Key = None
) -> None:
    """List the models."""
    with connected(url, key) as client:
        page = client.request("GET", "/models", params={"limit": limit})
    rows = [
        {field: model[field] for field in ("id", "name", "version", "target", "rows")}
        | {"aliases": ",".join(model["aliases"]), "r2": number(model["r_squared"], 3)}
        | {"created": model["created_at"][:19]}
        | {"held_out_rmse": (found := model["validation"]) and number(found["rmse"])}
        for model in page["items"]
    ]
    print_json(page) if as_json else print_table(rows, "No models yet. Make one with `ibr fit`.")


def list_jobs(
    limit: Limit = 50, as_json: JsonFlag = False, url: Url = DEFAULT_URL, key: Key = None
) -> None:
    """List the jobs."""
    with connected(url, key) as client:
        page = client.request("GET", "/jobs", params={"limit": limit})
    rows = [
        {field: job[field] for field in ("id", "kind", "status")}
        | {"progress": f"{job['progress']:.0%}", "model": job["model_id"]}
        | {"created": job["created_at"][:19], "error": job["error"] and job["error"]["code"]}
        for job in page["items"]
    ]
    print_json(page) if as_json else print_table(rows, "No jobs yet. Start one with `ibr fit`.")
