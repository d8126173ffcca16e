"""The command line's connection to a server."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.output import plain, print_warnings
from app.errors import ServiceError

if TYPE_CHECKING:
    from ibr_client import Client

DEFAULT_URL = "http://127.0.0.1:8000"
_HINTS = {"key_required": " Pass it with --key or IBR_API_KEY.", "unreachable": " --url sets it."}

Url = Annotated[str, typer.Option(envvar="IBR_URL", help="The server.")]
Key = Annotated[
    str | None, typer.Option(envvar="IBR_API_KEY", help="An API key or a token.", show_envvar=True)
]
Reading = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Override how the file is read, as in sheet=2."),
]


def pairs(items: list[str] | None, flag: str) -> dict[str, str]:
    if any("=" not in item for item in items or ()):
        raise ServiceError("usage", f"{flag} takes NAME=VALUE.")
    return dict(item.split("=", 1) for item in items or ())


@contextmanager
def connected(url: str, key: str | None) -> Iterator["Client"]:
    """The client, with its warnings and errors as lines for a terminal."""
    from ibr_client import Client, IBRError, IBRWarning

    try:
        with (
            warnings.catch_warnings(action="always", category=IBRWarning),
            Client(url, key) as client,
        ):
            warnings.showwarning = lambda message, *_, **__: print_warnings(
                [{"message": str(message)}]
            )
            yield client
    except IBRError as error:
        raise ServiceError(error.code, plain(error.detail) + _HINTS.get(error.code, "")) from None
    except KeyboardInterrupt:
        raise ServiceError("cancelled", "The job was cancelled.") from None
    except OSError as error:
        if error.filename is None:
            raise
        raise ServiceError("file", f"Cannot open {error.filename}: {error.strerror}.") from None


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("sending", total=1)
        yield lambda stage, done: bar.update(task, completed=done, description=stage)
