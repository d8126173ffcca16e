"""Workers side by side, a quick fit beside a long one, and wide fits against their estimates."""

import io
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.measuring import heading, median_seconds, row, timed
from benchmarks.serving import friedman_csv
from tests.support.data import friedman
from tests.support.processes import Process, Server, eventually
from tests.support.servers import PostgreSql, Redis
from tests.support.tables import ENDLESS

ONE_THREAD = {"OMP_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
WIDE_SHAPES = [(500, 200), (5000, 200), (50_000, 200), (500, 2000), (3000, 2000), (20_000, 2000)]


def ended(api, job):
    while not job["finished_at"]:
        job = api.finished(job)
    assert job["status"] == "succeeded", job
    return job


def scaling():
    heading("Measure", "Result")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database, broker = stack.enter_context(PostgreSql()), stack.enter_context(Redis())
        settings = {"database_url": database.url(), "broker_url": broker.url}
        api = stack.enter_context(Server(folder, "--no-worker", **settings)).api

        @contextmanager
        def worker():
            with mock.patch.dict(os.environ, ONE_THREAD):
                process = Process(folder, "worker", **settings)
            with process:
                eventually(lambda: process.events("worker ready"))
                yield

        stack.enter_context(worker())
        model = api.fit(api.upload(friedman_csv(folder, 500)), "y")
        request = {"model": model["id"], "dataset": api.upload(friedman_csv(folder, 10**6))["id"]}

        def score():
            return timed(lambda: ended(api, api.ok("POST", "/scorings", 202, json=request)))[0]

        def score_with_two():
            with worker():
                return score()

        # In turns, because the machine's speed drifts.
        one, two = np.median([(score(), score_with_two()) for _ in range(5)], axis=0)
        row(
            "Scoring and evaluating 1,000,000 rows",
            f"{one:.1f} s with one worker, {two:.1f} s with two: {one / two:.2f} times",
        )

        stack.enter_context(worker())
        ozone = api.example()
        quick = lambda: api.fit(ozone, "O3", df=1.1)  # noqa: E731
        row("Ozone through Redis, to a stored model", f"{median_seconds(quick, 11):.2f} s")
        for job in [api.submit(ozone, "O3", **ENDLESS) for _ in range(2)]:
            eventually(lambda job=job: api.read(f"/jobs/{job['id']}")["stage"] == "searching")
        time.sleep(10)
        times = f"{timed(quick)[0]:.2f} s the first time, then {median_seconds(quick, 11):.2f} s"
        row("The same, 10 s into a long fit on every worker", times)


def wide():
    heading("Rows", "Columns", "Estimate, s", "Fit, s", "/effects, s")
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        api = server.api
        for rows, columns in WIDE_SHAPES:
            x, y, _ = friedman(rows, features=columns - 1)
            pl.DataFrame(x).with_columns(y=y).write_parquet(content := io.BytesIO())
            request = {"dataset": api.upload(content.getvalue())["id"], "target": "y"}
            seconds, response = timed(lambda request=request: api.post("/fits", json=request))
            if not response.is_success:
                row(
                    f"{rows:,}",
                    f"{columns:,}",
                    "",
                    f"`{response.json()['code']}` in {seconds:.1f} s",
                    "",
                )
                continue
            seconds, job = timed(lambda response=response: ended(api, response.json()))
            path = f"/models/{job['model_id']}/effects"
            effects = timed(lambda path=path: eventually(lambda: api.get(path).is_success))[0]
            row(
                f"{rows:,}",
                f"{columns:,}",
                *(f"{each:.0f}" for each in (job["estimated_seconds"], seconds, effects)),
            )
