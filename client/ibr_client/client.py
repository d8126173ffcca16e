"""The door to a server."""

import os
import uuid
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Self
from urllib.parse import quote

from ibr_client import tables
from ibr_client.connection import Connection, Credential, Json, Progress, warn
from ibr_client.errors import IBRError, IBRWarning
from ibr_client.model import FilePath, Model
from ibr_client.tables import Table
from ibr_client.tls import Tls

DEFAULT_URL = "http://127.0.0.1:8000"


@dataclass(frozen=True)
class Dataset:
    """A stored table. `info` is all that `GET /datasets/{ref}` says."""

    id: str
    name: str
    rows: int
    info: Json = field(repr=False)

    @classmethod
    def of(cls, info: Json) -> "Dataset":
        return cls(info["id"], info["name"], info["rows"], info)

    @property
    def questions(self) -> list[Json]:
        """What the file leaves open. `Client.reread` answers them."""
        return list(self.info["questions"])


def _path_of(dataset: Dataset | str) -> str:
    reference = dataset.id if isinstance(dataset, Dataset) else dataset
    return f"/datasets/{quote(reference, safe='')}"


def _is_news(warning: Json, old: Dataset) -> bool:
    """An appended dataset keeps the old one's warnings, which were issued in their time."""
    return warning["code"] in ("repeated_rows", "extra_columns") or (
        warning not in old.info["warnings"]
    )


class Client:
    """`url` and `key` default to IBR_URL and IBR_API_KEY.

    `key` is an API key or an OIDC token, and decides the workspace. It may be a function that
    gives the current token, which is then called before each request.

    A server that is busy or restarting is tried again for `retry_seconds`. Its refusals are raised
    as `IBRError`, and its warnings issued as `IBRWarning`.

    For HTTPS, `ca_file` is a PEM file of the authorities to trust in place of the usual ones.
    `client_cert` is a PEM file with the certificate to present. It holds the private key too,
    unless `client_key` does. These default to IBR_CA_FILE, IBR_CLIENT_CERT and IBR_CLIENT_KEY.
    """

    def __init__(
        self,
        url: str | None = None,
        key: Credential | None = None,
        *,
        timeout: float = 3600,
        retry_seconds: float = 60,
        ca_file: FilePath | None = None,
        client_cert: FilePath | None = None,
        client_key: FilePath | None = None,
    ) -> None:
        tls = Tls(
            ca_file=ca_file or os.environ.get("IBR_CA_FILE"),
            client_cert=client_cert or os.environ.get("IBR_CLIENT_CERT"),
            client_key=client_key or os.environ.get("IBR_CLIENT_KEY"),
        )
        self._connection = Connection(
            url=url or os.environ.get("IBR_URL") or DEFAULT_URL,
            key=key or os.environ.get("IBR_API_KEY"),
            timeout=timeout,
            retry_seconds=retry_seconds,
            tls=tls,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.http.close()

    def upload(self, table: Table, name: str | None = None, **read: Any) -> Dataset:
        """`read` overrides how the table is read, as in `missing_values=["-999"]`."""
        with tables.as_upload(tables.with_columns(table, ()), {"name": name} | read) as upload:
            info = self._connection.call("POST", "/datasets", **upload)
        warn(info["warnings"])
        return Dataset.of(info)

    def reread(self, dataset: Dataset | str, **read: Any) -> Dataset:
        """A new dataset of the same file. To answer a question, pass its choice's `overrides`."""
        info = self.request("POST", f"{_path_of(dataset)}/reread", json=read)
        warn(info["warnings"])
        return Dataset.of(info)

    def append(
        self,
        dataset: Dataset | str,
        table: Table,
        name: str | None = None,
        *,
        branch: bool = False,
        **read: Any,
    ) -> Dataset:
        """A new dataset of the old one's rows and the table's. The old one does not change.

        `dataset` may be an id, or a name: the newest of it. The table is read as the old one was,
        unless `read` says otherwise, and the result keeps the old name unless `name` is given.
        A dataset that was already appended to is refused, unless `branch` is set.
        """
        old = dataset if isinstance(dataset, Dataset) else self.dataset(dataset)
        # A name is passed on as it is, so that the server puts simultaneous appends in a row.
        path = f"/datasets/{quote(dataset if isinstance(dataset, str) else old.id, safe='')}/rows"
        table = tables.with_columns(table, [column["name"] for column in old.info["columns"]])
        once = {"Idempotency-Key": str(uuid.uuid4())}
        with tables.as_upload(table, {"name": name, "branch": branch} | read) as upload:
            info = self._connection.call("POST", path, headers=once, **upload)
        warn([each for each in info["warnings"] if _is_news(each, old)])
        return Dataset.of(info)

    def fit(
        self,
        table: Table | Dataset,
        target: str | int | None = None,
        *,
        name: str | None = None,
        like: Model | str | None = None,
        read: Json | None = None,
        progress: Progress | bool = True,
        **settings: Any,
    ) -> Model:
        """`settings` are the other fields of `POST /fits`. An interrupt cancels the fit.

        `like` is a model, whose name, target and requested settings are then the defaults. A
        setting that is given as None goes back to its usual default.
        """
        if target is None and like is None:
            raise TypeError("Give the target, or a model to repeat as like=.")
        earlier = self.model(like) if isinstance(like, str) else like
        own = {"target": target, "name": name, "like": earlier and earlier.id}
        settings = tables.plain(settings | {f: v for f, v in own.items() if v is not None})
        dataset = table
        if not isinstance(table, Dataset):
            fields = (earlier.info if earlier else {}) | settings
            groups = fields.get("groups")
            named = [
                *map(fields.get, ("target", "weights", "exposure", "time")),
                *(groups if isinstance(groups, list) else [groups]),
                *(fields.get("features") or ()),
            ]
            table = tables.with_columns(table, [each for each in named if each])
            stored_as = None if tables.kind_of(table) == "file" else fields.get("name")
            dataset = self.upload(table, **{"name": stored_as} | (read or {}))
        request = settings | {"dataset": dataset.id}
        try:
            job = self._connection.run_job("/fits", request, progress)
        except (IBRError, KeyboardInterrupt) as error:
            if dataset is not table and getattr(error, "code", None) != "unreachable":
                with suppress(IBRError):
                    self.request("DELETE", f"/datasets/{dataset.id}")
            raise
        model = self.model(job["model_id"])
        warn([each for each in model.warnings if each not in dataset.info["warnings"]])
        return model

    def dataset(self, reference: str) -> Dataset:
        return Dataset.of(self.request("GET", _path_of(reference)))

    def delete_dataset(self, dataset: Dataset | str, *, with_scorings: bool = False) -> None:
        """It warns of the scorings, models and datasets that still hold the rows."""
        params = {"with_scorings": with_scorings}
        headers = self._connection.headers("DELETE", _path_of(dataset), params=params)
        if holders := headers.get("X-Held-By"):
            message = f"The dataset is deleted, but its rows are still in {holders}."
            warnings.warn(IBRWarning(message, "rows_still_held"), stacklevel=2)

    def model(self, reference: str) -> Model:
        """The version that an id, a name, name@3 or name@alias means now."""
        return Model(self._connection, self.request("GET", f"/models/{quote(reference, safe='@')}"))

    def models(self, name: str | None = None, limit: int | None = None) -> list[Model]:
        """Newest first."""
        found = self._connection.every("/models", **{"name": name} if name else {})
        return [Model(self._connection, info) for info in islice(found, limit)]

    def import_model(self, path: FilePath, name: str | None = None) -> Model:
        with tables.as_upload(path, {"name": name}) as upload:
            return Model(self._connection, self.request("POST", "/models/import", **upload))

    def audit(
        self,
        *,
        object: str | None = None,
        action: str | None = None,
        actor: str | None = None,
        limit: int | None = None,
    ) -> list[Json]:
        """Who changed or downloaded what in the workspace, newest first. `object` is an id."""
        filters = {"object": object, "action": action, "actor": actor}
        given = {name: value for name, value in filters.items() if value is not None}
        return list(islice(self._connection.every("/audit", **given), limit))

    def request(self, method: str, path: str, **options: Any) -> Any:
        """Any other route that answers in JSON. `options` are httpx's, such as `params`."""
        return self._connection.call(method, path, **options)
