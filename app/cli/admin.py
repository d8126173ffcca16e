"""Commands that run the service, or work on its database directly."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.callers import DEFAULT_WORKSPACE
from app.cli.output import JsonFlag, print_json, print_table
from app.errors import StartupError
from app.importing import importing

if TYPE_CHECKING:
    from app.config import Config
    from app.db.database import Database

# A hundred years. Far more would pass the last date that can be shown.
MOST_DAYS = 36_500

keys = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


class Role(StrEnum):
    predict = "predict"
    write = "write"
    monitor = "monitor"


def _config(**given: Any) -> "Config":
    from pydantic import ValidationError

    from app.config import Config
    from app.operations.logs import configure_logging

    try:
        config = Config(**given)
    except ValidationError as error:
        faults = (f"IBR_{str(each['loc'][0]).upper()}: {each['msg']}." for each in error.errors())
        raise StartupError(" ".join(faults)) from None
    configure_logging(config)
    os.umask(0o077)  # the database and temporary files hold users' rows. Children inherit this
    _check_engine()
    return config


def _check_engine() -> None:
    found = find_spec("engine")
    origin = Path(found.origin) if found and found.origin else None
    if origin is not None and not origin.with_name("service_api.py").exists():
        raise StartupError(f"{origin} hides our package 'engine'. Rename it, or unset PYTHONPATH.")


def _check_temporary_folder() -> None:
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        raise StartupError(
            "There is no writable temporary folder. Mount /tmp, or set TMPDIR."
        ) from None


def _check_platform() -> None:
    from engine.service_api import PlatformError, check_platform

    try:
        check_platform()
    except PlatformError as error:
        raise StartupError(str(error)) from None


def _check_processor() -> None:
    """Polars only warns of what it lacks, and then dies of an illegal instruction."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Missing required CPU features", RuntimeWarning)
        try:
            import polars  # noqa: F401
        except RuntimeWarning:
            raise StartupError(
                "This processor lacks AVX2 or another instruction set that Polars needs. Run "
                "`pip install 'polars[rtcompat]'`, which has a build for older processors."
            ) from None


@contextmanager
def _database() -> Iterator["Database"]:
    from sqlalchemy.exc import DBAPIError

    from app.db.migrate import open_database, unusable

    with closing(open_database(_config())) as database:
        try:
            yield database
        except DBAPIError as error:
            raise unusable(database, error) from None


def serve(
    host: Annotated[
        str, typer.Option(help="Beyond loopback, this needs an API key.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    worker: Annotated[bool, typer.Option(help="Run jobs here too.")] = True,
) -> None:
    """Start the API and its worker."""
    config = _config()
    _check_temporary_folder()
    with importing():
        _check_platform()
        _check_processor()
        from app.server import serving

    serving.serve(config, host, port, with_worker=worker)


def worker(
    lanes: Annotated[
        str | None, typer.Option(help="quick, long or quick,long. Default: IBR_WORKER_LANES.")
    ] = None,
) -> None:
    """Run jobs, with no API."""
    config = _config(**{"worker_lanes": lanes} if lanes else {})
    with importing():
        _check_platform()
        _check_processor()
        from app.worker.standalone import work

    work(config)


def migrate() -> None:
    """Bring the database up to this release's schema."""
    with _database():
        typer.echo("The database is up to date.")


def _check_name(check: Callable[[str], str], name: str, *, given_as: str) -> None:
    try:
        check(name)
    except ValueError as error:
        raise StartupError(f"{given_as}: {error}.") from None


@keys.command()
def create(
    name: str,
    role: Annotated[Role, typer.Option()],
    workspace: Annotated[
        str, typer.Option(help="Whose datasets, jobs and models it sees.")
    ] = DEFAULT_WORKSPACE,
    expires_in: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Default: it never expires.")
    ] = None,
) -> None:
    """Print a new key. It is shown only this once."""
    from app.access.keys import create_key
    from app.naming import checked_name, checked_workspace

    _check_name(checked_name, name, given_as="NAME")
    _check_name(checked_workspace, workspace, given_as="--workspace")
    if expires_in is not None and not 0 < expires_in <= MOST_DAYS:
        raise StartupError(f"--expires-in: give a number of days above 0, and up to {MOST_DAYS:,}.")
    with _database() as database:
        key = create_key(database, name, role=role.value, workspace=workspace, days=expires_in)
    typer.echo(key)


@keys.command("list")
def list_keys(
    workspace: Annotated[str | None, typer.Option(help="Only this workspace's.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the keys, without their secrets."""
    from app.access import keys
    from app.db.paging import moment

    def shown(seconds: float | None) -> str | None:
        return None if seconds is None else f"{moment(seconds):%Y-%m-%dT%H:%M:%SZ}"

    with _database() as database:
        items = [
            {
                "id": key.id,
                "name": key.name,
                "role": key.role,
                "created_at": shown(key.created_at),
                "status": key.status,
                "workspace": key.workspace,
                "expires_at": shown(key.expires_at),
                "last_used_at": shown(key.last_used_at),
            }
            for key in keys.list_keys(database, workspace)
        ]
    if as_json:
        print_json({"items": items, "next": None})
    else:
        print_table(items, "No keys yet. Make one with `ibr keys create`.")


@keys.command()
def revoke(
    name: Annotated[str, typer.Argument(help="The key's name or id.")],
    workspace: Annotated[
        str | None, typer.Option(help="Needed if several have a key of this name.")
    ] = None,
) -> None:
    """Revoke a key. The service stays closed even if it was the last."""
    from app.access.keys import revoke_key

    with _database() as database:
        revoke_key(database, name, workspace)
    typer.echo("Revoked.", err=True)
