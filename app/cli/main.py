"""The `ibr` command."""

import sys

import typer

from app.cli import admin, audit, drift, models, predictions, refitting
from app.errors import ServiceError, StartupError

application = typer.Typer(
    help="Multivariate regression by iterative bias reduction.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (admin.serve, admin.worker, admin.migrate, models.fit, predictions.predict):
    application.command()(command)
application.command()(refitting.append)
application.command()(refitting.refit)
application.command("models")(models.list_models)
application.command("jobs")(models.list_jobs)
application.command()(drift.drift)
application.command()(drift.evaluations)
application.command()(audit.audit)
application.add_typer(admin.keys, name="keys")


def main() -> None:
    try:
        application()
    except (StartupError, ServiceError) as error:
        sys.exit(f"ibr: {' '.join(str(error).split())}")
