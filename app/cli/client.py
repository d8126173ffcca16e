"""The command line's connection to a server."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Annotated, Any

import typer

from app.cli.output import plain
from app.errors import ServiceError

DEFAULT_URL = "http://127.0.0.1:8000"
OUTAGE_PATIENCE_SECONDS = 60

Url = Annotated[str, typer.Option(envvar="IBR_URL", help="The server.")]
Key = Annotated[
    str | None, typer.Option(envvar="IBR_API_KEY", help="An API key.", show_envvar=True)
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
def opened(path: Path, mode: str) -> Iterator[IO[Any]]:
    try:
        file = path.open(mode)
    except OSError as error:
        raise ServiceError("file", f"Cannot open {path}: {error.strerror}.") from None
    with file:
        yield file


class Client:
    def __init__(self, url: str, key: str | None) -> None:
        import httpx

        self.url = url if "://" in url else f"http://{url}"
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        with self._connection_errors():
            timeout = httpx.Timeout(3600, connect=5)
            self.http = httpx.Client(base_url=self.url, headers=headers, timeout=timeout)

    @contextmanager
    def _connection_errors(self) -> Iterator[None]:
        import httpx

        try:
            yield
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise ServiceError(
                "unreachable",
                f"Cannot reach a server at {self.url} ({type(error).__name__}). Start one with "
                "`ibr serve`, or set --url.",
            ) from None

    def call(self, method: str, path: str, **options: Any) -> Any:
        with self._connection_errors():
            response = self.http.request(method, path, **options)
        return None if response.status_code == 204 else self._checked(response)

    def _checked(self, response: Any) -> Any:
        with suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            body = response.json()
            if response.is_success:
                return body
            hint = " Pass it with --key or IBR_API_KEY." if body["code"] == "key_required" else ""
            raise ServiceError(body["code"], plain(body["detail"]) + hint)
        raise ServiceError(
            "unreachable",
            f"{self.url} answered {response.status_code}, unlike ibr-service. Check --url.",
        )

    def send_file(self, path: str, file: Path, fields: dict[str, Any]) -> Any:
        with opened(file, "rb") as content:
            return self.call("POST", path, files={"file": (file.name, content)}, data=fields)

    def download(self, path: str, target: IO[bytes]) -> None:
        with self._connection_errors(), self.http.stream("GET", path) as response:
            if not response.is_success:
                response.read()
                self._checked(response)
            for chunk in response.iter_bytes():
                target.write(chunk)

    def run_job(self, path: str, request: dict[str, Any]) -> Any:
        """The job, once it has succeeded. Ctrl-C cancels it."""
        from rich.console import Console
        from rich.progress import Progress

        job = self.call("POST", path, json=request, headers={"Idempotency-Key": str(uuid.uuid4())})
        console, heard = Console(stderr=True), time.monotonic()
        try:
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("queued", total=1)
                while job["status"] in ("queued", "running"):
                    try:
                        job = self.call("GET", f"/jobs/{job['id']}", params={"wait": 0.5})
                        heard = time.monotonic()
                    except ServiceError as error:  # the job outlives a restart, so wait one out
                        passing = error.code in ("unreachable", "database_unavailable")
                        if not passing or time.monotonic() - heard > OUTAGE_PATIENCE_SECONDS:
                            raise
                        time.sleep(1)
                    bar.update(task, completed=job["progress"], description=job["stage"])
        except KeyboardInterrupt:
            self.call("POST", f"/jobs/{job['id']}/cancel")
            job["status"] = "cancelled"
        if job["status"] != "succeeded":
            cause = job["error"] or {"code": "cancelled", "detail": "The job was cancelled."}
            raise ServiceError(cause["code"], plain(cause["detail"]))
        return job
