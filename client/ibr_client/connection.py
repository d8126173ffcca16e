"""Requests to the server: their errors, their retries, and the wait for a job."""

import random
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import IO, Any, TypeAlias

import httpx

from ibr_client.errors import IBRError, IBRWarning
from ibr_client.tls import Tls, tls_advice

Json: TypeAlias = dict[str, Any]
Progress: TypeAlias = Callable[[str, float], None]
"""Called with the stage and the fraction done."""
Credential: TypeAlias = str | Callable[[], str]
"""A key or a token, or a function that gives the current one."""

POLL_SECONDS = 0.5
CONNECT_SECONDS = 5
_PASSING = (429, 503)
_FROM_A_PROXY = (502, 504)


class Connection:
    def __init__(
        self, url: str, key: Credential | None, *, timeout: float, retry_seconds: float, tls: Tls
    ) -> None:
        self.url = url if "://" in url else f"http://{url}"
        self.retry_seconds = retry_seconds
        self._current_key = key if callable(key) else None
        headers = _bearer(key) if key and isinstance(key, str) else {}
        patience = httpx.Timeout(timeout, connect=min(timeout, CONNECT_SECONDS))
        try:
            self.http = httpx.Client(
                base_url=self.url, headers=headers, timeout=patience, verify=tls.context()
            )
        except (httpx.InvalidURL, UnicodeError) as error:
            raise self._unreachable(error) from None
        self._has_answered = False

    def __reduce__(self) -> Any:
        raise TypeError("This holds a connection. Keep the model's id, or call its export(path).")

    def call(self, method: str, path: str, **options: Any) -> Any:
        with closing(self._send(method, path, **options)) as response:
            try:
                return response.json() if self._read(response) else None
            except ValueError:
                raise self._foreign(response) from None

    def headers(self, method: str, path: str, **options: Any) -> httpx.Headers:
        with closing(self._send(method, path, **options)) as response:
            return response.headers

    def download(
        self, path: str, target: IO[bytes], *, method: str = "GET", **options: Any
    ) -> None:
        with closing(self._send(method, path, **options)) as response:
            try:
                target.writelines(response.iter_bytes())
            except httpx.HTTPError as error:
                raise self._unreachable(error) from error

    def every(self, path: str, **params: Any) -> Iterator[Json]:
        while True:
            page = self.call("GET", path, params=params)
            yield from page["items"]
            if not (cursor := page["next"]):
                return
            params["cursor"] = cursor

    def run_job(self, path: str, request: Json, progress: Progress | bool) -> Json:
        """The job, once it has succeeded. An interrupt cancels it."""
        report = _print_progress if progress is True and _is_watched() else progress
        job: Json = self.call(
            "POST", path, json=request, headers={"Idempotency-Key": str(uuid.uuid4())}
        )
        try:
            while job["status"] in ("queued", "running"):
                if callable(report):
                    report(job["stage"], job["progress"])
                job = self.call("GET", f"/jobs/{job['id']}", params={"wait": POLL_SECONDS})
        except KeyboardInterrupt:
            with suppress(IBRError):  # it may just have ended
                self.call("POST", f"/jobs/{job['id']}/cancel")
            raise
        finally:
            if report is _print_progress:
                print(f"\r{'':40}\r", end="", file=sys.stderr, flush=True)
        if job["status"] != "succeeded":
            raise IBRError(
                **job["error"] or {"code": "cancelled", "detail": "The job was cancelled."}
            )
        if callable(progress):
            progress(job["stage"], 1.0)
        return job

    def _send(self, method: str, path: str, **options: Any) -> httpx.Response:
        """After 429 or 503 any request may be repeated. After silence, only some."""
        is_repeatable = method in ("GET", "PUT") or "Idempotency-Key" in options.get("headers", ())
        deadline, pause = time.monotonic() + self.retry_seconds, 0.25
        while True:
            if self._current_key is not None:  # a token may expire during a long fit
                self.http.headers.update(_bearer(self._current_key()))
            try:
                response = self.http.send(
                    self.http.build_request(method, path, **options), stream=True
                )
            except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
                failure, asked = self._unreachable(error), ""
                # A server that has never answered is more likely absent than restarting.
                again = self._has_answered and (
                    is_repeatable or isinstance(error, httpx.ConnectError)
                )
            else:
                self._has_answered = True
                if response.is_success:
                    return response
                failure, asked = self._refusal(response), response.headers.get("Retry-After", "")
                again = response.status_code in _PASSING + _FROM_A_PROXY * is_repeatable
            wait = max(float(asked) if asked.isdecimal() else 0, pause * random.uniform(1, 1.5))
            if not again or time.monotonic() + wait > deadline:
                raise failure
            time.sleep(wait)
            pause = min(2 * pause, 5)

    def _read(self, response: httpx.Response) -> bytes:
        try:
            return response.read()
        except httpx.HTTPError as error:
            raise self._unreachable(error) from error

    def _refusal(self, response: httpx.Response) -> IBRError:
        self._read(response)
        with suppress(ValueError, KeyError, TypeError):
            problem = response.json()
            return IBRError(problem["code"], problem["detail"], response.status_code)
        return self._foreign(response)

    def _foreign(self, response: httpx.Response) -> IBRError:
        detail = f"{self.url} answered {response.status_code}, unlike ibr-service. Check the URL."
        if response.url.scheme == "https":  # a proxy may ask for one only after the handshake
            detail += " If it needs a client certificate, set client_cert or IBR_CLIENT_CERT."
        return IBRError("unreachable", detail, response.status_code)

    def _unreachable(self, error: Exception) -> IBRError:
        if advice := tls_advice(error):
            return IBRError("unreachable", f"Cannot reach {self.url} over TLS. {advice}")
        return IBRError(
            "unreachable",
            f"Cannot reach a server at {self.url} ({type(error).__name__}). Start one with "
            "`ibr serve`, or check the URL.",
        )


def _bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key.strip()}"}


def warn(notices: list[Json]) -> None:
    for notice in notices:
        warnings.warn(IBRWarning(notice["message"], notice["code"]), stacklevel=3)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _print_progress(stage: str, done: float) -> None:
    print(f"\r{done:4.0%} {stage:35}", end="", file=sys.stderr, flush=True)
