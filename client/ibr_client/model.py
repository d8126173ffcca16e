"""One version of a stored model."""

import csv
import html
import io
import json
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Literal, TypeAlias, cast
from urllib.parse import quote

from ibr_client import tables
from ibr_client.connection import Connection, Json, Progress, warn
from ibr_client.errors import IBRError
from ibr_client.summary import summary
from ibr_client.tables import Table

Interval: TypeAlias = Literal["confidence", "prediction"]
FilePath: TypeAlias = str | os.PathLike[str]
Columns: TypeAlias = dict[str, list[Any]]

BATCH_ROWS, EXPLAINED_ROWS = 50_000, 100


@dataclass(frozen=True, repr=False)
class Plot:
    """It shows itself in a notebook."""

    content: bytes
    format: Literal["svg", "png"]

    def save(self, path: FilePath) -> None:
        if (asked := Path(path).suffix.lower()[1:]) in {"svg", "png"} - {self.format}:
            raise ValueError(f"This plot is {self.format}. Draw it with format={asked!r}.")
        Path(path).write_bytes(self.content)

    def _repr_svg_(self) -> str | None:
        return self.content.decode() if self.format == "svg" else None

    def _repr_png_(self) -> bytes | None:
        return self.content if self.format == "png" else None


class Scoring:
    """A finished scoring. `result` has its counts, warnings, drift and any evaluation."""

    def __init__(self, connection: Connection, job: Json) -> None:
        self._connection, self._path = connection, f"/jobs/{job['id']}/result"
        self.result: Json = job["result"]

    def write(
        self, target: FilePath | IO[bytes], format: Literal["csv", "parquet"] | None = None
    ) -> None:
        """The input's rows, with their predictions: as CSV, unless the path ends in .parquet."""
        if not isinstance(target, str | os.PathLike):
            return self._connection.download(self._path, target, params={"format": format or "csv"})
        with _replacing(target) as file:
            return self.write(
                file, format or ("parquet" if Path(target).suffix == ".parquet" else "csv")
            )


class Model:
    """`info` is all that `GET /models/{ref}` says. Its fields are attributes too."""

    def __init__(self, connection: Connection, info: Json) -> None:
        self._connection, self._path, self.info = connection, f"/models/{info['id']}", info

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("info", ()):
            raise AttributeError(f"A model has no {name!r}.")
        return self.info[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.info]

    def __repr__(self) -> str:
        reference = f"{self.name}@{self.version}" if self.name else self.id
        return f"<Model {reference}: {self.target}>"

    def _repr_html_(self) -> str:
        warnings = "".join(f"<li>{html.escape(each['message'])}</li>" for each in self.warnings)
        return f"<pre>{html.escape(self.summary())}</pre><ul>{warnings}</ul>"

    def summary(self) -> str:
        return summary(self.info)

    def predict(
        self,
        table: Table,
        *,
        interval: Interval | None = None,
        level: float = 0.95,
        slopes: bool = False,
        explain: bool = False,
        quantiles: Sequence[float] | None = None,
        read: Json | None = None,
    ) -> Table:
        """A table of the same kind, with a row for each of its rows and pandas's index.

        Its columns are prediction; lower, upper and std_error; quantile_0.9 and the like;
        slope_NAME; baseline and contribution_NAME; and flag. `read` overrides how the table is
        read.
        """
        quantiles = None if quantiles is None else list(map(float, quantiles))
        asked: Json = {
            "interval": interval,
            "level": level,
            "slopes": slopes,
            "quantiles": quantiles,
        }
        options = asked | {"explain": explain}
        columns: Columns = {name: [] for name in self._column_names(options)}
        try:
            for answer in self._answers(table, options | (read or {})):
                warn(answer["warnings"])
                for name, values in self.columns_of(answer, quantiles).items():
                    columns[name] += values
        except IBRError as error:
            if error.status != 413 or explain or tables.kind_of(table) != "file":
                raise
            with self.scoring(table, read=read, **asked) as done:
                warn(done.result["warnings"])
                _append_last_columns(done, columns)
        return tables.like(table, columns)

    def forecast(
        self,
        horizon: int,
        rows: Table | None = None,
        *,
        series: Sequence[Any] | None = None,
        level: float = 0.95,
        quantiles: Sequence[float] | None = None,
        totals: bool = False,
        read: Json | None = None,
    ) -> Table:
        """The next periods of each series or, with `totals`, their sum at each time.

        `rows` has the future values of other features. The columns are those that name a series;
        the time; prediction, lower and upper; quantile_0.9 and the like; and flag.
        """
        quantiles = None if quantiles is None else list(map(float, quantiles))
        options = {"horizon": horizon, "series": series, "level": level, "quantiles": quantiles}
        with self._forecast_request(rows, options | (read or {})) as request:
            answer = self._connection.call("POST", f"{self._path}/forecast", **request)
        warn(answer["warnings"])
        entries, names = answer["totals" if totals else "items"], answer["series_columns"]
        columns: Columns = {
            name: [each["series"][at] if len(names) > 1 else each["series"] for each in entries]
            for at, name in enumerate([] if totals else names)
        }
        columns[self.time] = [_local_time(each["time"]) for each in entries]
        numbers = {
            name: [each[name] for each in entries] for name in ("prediction", "lower", "upper")
        }
        for at, probability in enumerate(quantiles or ()):
            numbers[f"quantile_{probability}"] = [each["quantiles"][at] for each in entries]
        columns |= numbers
        if not totals:
            codes = {flag["row"]: flag["code"] for flag in answer["flags"]}
            columns["flag"] = [codes.get(row) for row in range(len(entries))]
        kind = "file" if rows is None else tables.kind_of(rows)
        return tables.of_kind(kind, columns, numbers=numbers)

    def write_forecast(self, target: IO[bytes], rows: Table | None, **options: Any) -> None:
        """As the server's CSV. `options` are the request's fields."""
        with self._forecast_request(rows, options) as request:
            path, headers = f"{self._path}/forecast", {"Accept": "text/csv"}
            self._connection.download(path, target, method="POST", headers=headers, **request)

    @contextmanager
    def _forecast_request(self, rows: Table | None, options: Json) -> Iterator[Json]:
        options = tables.plain(options)
        if rows is None:
            yield {"json": options}
            return
        series = None if options["series"] is None else json.dumps(options["series"])
        rows = tables.with_columns(rows, self._inputs)
        with tables.as_upload(rows, options | {"series": series}) as upload:
            yield upload

    def answer(self, table: Table, **options: Any) -> Json:
        """The server's own answer for one request, with each flag's message."""
        with tables.as_upload(table, options) as upload:
            found: Json = self._connection.call("POST", f"{self._path}/predict", **upload)
        return found

    def _answers(self, table: Table, options: Json) -> Iterator[Json]:
        if tables.kind_of(table) == "file":
            yield self.answer(table, **options)
            return
        table = tables.with_columns(table, self._inputs, only=True)
        start, size = 0, EXPLAINED_ROWS if options["explain"] else BATCH_ROWS
        while start < len(table):
            try:
                yield self.answer(tables.rows_of(table, start, start + size), **options)
                start += size
            except IBRError as error:
                size = min(size, len(table) - start) // 2
                if not size or (error.status != 413 and error.code != "too_many_to_explain"):
                    raise

    @property
    def _inputs(self) -> list[str]:
        return list(dict.fromkeys([*self._contributors, *filter(None, [self.weights])]))

    @property
    def _contributors(self) -> list[str]:
        return list(dict.fromkeys([*self.features, *filter(None, [self.exposure])]))

    def _column_names(self, options: Json) -> list[str]:
        return [
            "prediction",
            *(("lower", "upper", "std_error") if options["interval"] else ()),
            *(f"quantile_{probability}" for probability in options["quantiles"] or ()),
            *(f"slope_{name}" for name in self.features if options["slopes"]),
            *(["baseline"] if options["explain"] else ()),
            *(f"contribution_{name}" for name in self._contributors if options["explain"]),
            "flag",
        ]

    def columns_of(self, answer: Json, quantiles: Sequence[float] | None = None) -> Columns:
        """An `answer` as the columns of a table. `quantiles` are those that it was asked for."""
        predictions = answer["predictions"]
        columns = {"prediction": predictions}
        if "lower" in answer:
            columns |= {
                "lower": answer["lower"],
                "upper": answer["upper"],
                "std_error": answer["std_errors"],
            }
        for at, probability in enumerate(quantiles or ()):
            columns[f"quantile_{probability}"] = [row and row[at] for row in answer["quantiles"]]
        if "baseline" in answer:
            columns["baseline"] = [
                None if each is None else answer["baseline"] for each in predictions
            ]
        for prefix, field, names in (
            ("slope", "slopes", self.features),
            ("contribution", "contributions", self._contributors),
        ):
            for name in names if field in answer else ():
                columns[f"{prefix}_{name}"] = [row and row[name] for row in answer[field]]
        codes = {flag["row"]: flag["code"] for flag in answer["flags"]}
        return columns | {"flag": [codes.get(row) for row in range(len(predictions))]}

    @contextmanager
    def scoring(
        self,
        table: Table,
        *,
        read: Json | None = None,
        progress: Progress | bool = True,
        **options: Any,
    ) -> Iterator[Scoring]:
        """A background job, for a table of any size. Afterwards it leaves nothing on the server."""

        def remove(path: str) -> None:
            with suppress(IBRError):
                self._connection.call("DELETE", path)

        table = tables.with_columns(table, [*self._inputs, self.target])
        unused_name = f"to be scored {uuid.uuid4()}"  # a name means its newest dataset
        with ExitStack() as stack:
            with tables.as_upload(table, {"name": unused_name} | (read or {})) as upload:
                dataset = self._connection.call("POST", "/datasets", **upload)["id"]
            stack.callback(remove, f"/datasets/{dataset}")
            request = tables.plain(options) | {"model": self.id, "dataset": dataset}
            job = self._connection.run_job("/scorings", request, progress)
            stack.callback(remove, f"/jobs/{job['id']}")
            yield Scoring(self._connection, job)

    def evaluate(self, table: Table, *, level: float = 0.95, read: Json | None = None) -> Json:
        """A scoring's `evaluation`, such as rmse and deviance, on a table that holds the target."""
        with self.scoring(table, level=level, read=read) as done:
            warn(done.result["warnings"])
            found: Json | None = done.result["evaluation"]
        if found is None:
            raise ValueError(f"No row has both a prediction and a value for {self.target!r}.")
        return found

    def evaluations(self) -> list[Json]:
        """What this version's latest scorings with the target found, newest first."""
        return list(self._connection.every(f"{self._path}/evaluations"))

    def drift(
        self,
        table: Table | None = None,
        *,
        hours: int | None = None,
        read: Json | None = None,
        progress: Progress | bool = True,
    ) -> Json:
        """Compares a table with the training rows or, without one, the rows that were served.

        Those are of the last day, or of the last `hours`. The answer has `rows`, `drifted`,
        `prediction` and `features`.
        """
        if table is None:
            params = {} if hours is None else {"hours": hours}
            served: Json = self._connection.call("GET", f"{self._path}/drift", params=params)
            return served
        if hours is not None:
            raise ValueError("'hours' is for the rows that were served. Give it without a table.")
        with self.scoring(table, read=read, progress=progress) as done:
            warn(done.result["warnings"])
            found: Json = done.result["drift"]
        return found

    def effects(self) -> dict[str, Json]:
        """By feature, the largest share first, as `GET /models/{ref}/effects` gives them."""
        found = self._connection.call("GET", f"{self._path}/effects")["effects"]
        return {each["feature"]: each for each in sorted(found, key=lambda each: -each["share"])}

    def interactions(self) -> list[Json]:
        """The pairs of `features` that act together, each with its `share`, the strongest first."""
        return list(self._connection.call("GET", f"{self._path}/effects")["interactions"])

    def plot(
        self, kind: str = "effects", format: Literal["svg", "png"] = "svg", **axes: str
    ) -> Plot:
        """The kind is effects, validation, calibration, fit, residuals, path or selection.

        It can also be surface, with the features `x` and `y`, or forecast, with a panel's `series`.
        """
        content, params = io.BytesIO(), {"format": format, **axes}
        self._connection.download(
            f"{self._path}/plots/{quote(kind, safe='')}", content, params=params
        )
        return Plot(content.getvalue(), format)

    def export(self, path: FilePath) -> None:
        """It holds the training rows too. A download that fails leaves `path` as it was."""
        with _replacing(path) as file:
            self._connection.download(f"{self._path}/export", file)

    def versions(self) -> "list[Model]":
        """All under this model's name, newest first."""
        found = self._connection.every("/models", name=self.name) if self.name else [self.info]
        return [Model(self._connection, info) for info in found]

    def set_alias(self, alias: str) -> None:
        self._change_alias("PUT", alias, json={"version": self.version})

    def remove_alias(self, alias: str) -> None:
        """From this version. If it points at another, that is an error."""
        self._change_alias("DELETE", alias, params={"version": self.version})

    def _change_alias(self, method: str, alias: str, **options: Any) -> None:
        if not self.name:
            raise ValueError("Only a named model can have aliases. Fit it with name=...")
        path = f"/models/{quote(self.name, safe='')}/aliases/{quote(alias, safe='')}"
        self._connection.call(method, path, **options)
        self.info = self._connection.call("GET", self._path)

    def delete(self) -> None:
        self._connection.call("DELETE", self._path)


def _local_time(time: str | float) -> datetime | float:
    """On the model's own clock, which is how `predict` reads a time without an offset."""
    return (
        datetime.fromisoformat(time[: len("2024-01-31T23:59:59")])
        if isinstance(time, str)
        else time
    )


@contextmanager
def _replacing(path: FilePath) -> Iterator[IO[bytes]]:
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _append_last_columns(scoring: Scoring, columns: Columns) -> None:
    """By position: the input may have had columns of the same names."""
    with TemporaryFile("w+", encoding="utf-8", newline="") as file:
        scoring.write(cast(IO[bytes], file.buffer))
        file.seek(0)
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            for (name, values), cell in zip(columns.items(), row[-len(columns) :], strict=True):
                values.append(None if not cell else cell if name == "flag" else float(cell))
