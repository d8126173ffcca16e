"""The `ibr` command."""

import sys
from typing import Annotated

import typer

from app import __version__
from app.cli import admin, audit, drift, models, predictions, refitting
from app.errors import ServiceError, StartupError

application = typer.Typer(
    help="Multivariate regression by iterative bias reduction.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    admin.serve,
    admin.worker,
    admin.migrate,
    models.fit,
    predictions.predict,
    predictions.forecast,
):
    application.command()(command)
application.command()(refitting.append)
application.command()(refitting.reread)
application.command()(refitting.refit)
application.command("models")(models.list_models)
application.command("jobs")(models.list_jobs)
application.command()(drift.drift)
application.command()(drift.evaluations)
application.command()(audit.audit)
application.add_typer(admin.keys, name="keys")


def _print_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"ibr {__version__}")
        raise typer.Exit


@application.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The options that come before any command."""


def main() -> None:
    try:
        application()
    except (StartupError, ServiceError) as error:
        sys.exit(f"ibr: {' '.join(str(error).split())}")
