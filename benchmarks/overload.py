"""How the server answers ordinary requests while one costly kind of request is under way."""

import io
import json
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import psutil

from benchmarks.measuring import heading, row, timed
from tests.support import hostile
from tests.support.data import OZONE_ROW, friedman
from tests.support.processes import Server
from tests.support.servers import PostgreSql

ROWS = json.dumps({"model": "m", "rows": [OZONE_ROW] * 300}).encode()
GZIP = {"Content-Encoding": "gzip"}


def resident_mb(server):
    """The API and its readers, without the process that runs jobs."""
    total = 0
    for process in [psutil.Process(server.process.pid), *server.children()]:
        with suppress(psutil.Error, IndexError):
            total += process.memory_info().rss * ("app.worker.child" not in process.cmdline())
    return total / 1e6


def beside(server, name, work):
    idle, peak, waits, done = resident_mb(server), [0], [], threading.Event()

    def watch():
        while not done.wait(0.03):
            peak[0] = max(peak[0], resident_mb(server))

    with ThreadPoolExecutor(2) as pool, server.client() as api:
        pool.submit(watch)
        running = pool.submit(timed, work)
        while not waits or not running.done():
            predicting = timed(lambda: api.ok("POST", "/predict", content=ROWS))[0]
            waits.append((predicting, timed(lambda: api.read("/health"))[0]))
            time.sleep(0.02)
        done.set()
    (seconds, outcome), worst = running.result(), 1000 * np.max(waits, axis=0)
    grown = max(peak[0] - idle, 0)
    row(name, f"{outcome} in {seconds:.1f} s", *(f"{each:.0f}" for each in (*worst, grown)))


def statuses(api, paths):
    with ThreadPoolExecutor(len(paths)) as pool:
        return ", ".join(sorted({str(each.status_code) for each in pool.map(api.get, paths)}))


def sent(api, route, content, headers=None):
    with suppress(httpx.TransportError):
        return api.post(route, content=content, headers=headers).status_code
    return "closed"


@contextmanager
def held_open(server, count, request):
    with ExitStack() as stack:
        for _ in range(count):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            connection.sendall(request)
            time.sleep(0.002)
        time.sleep(1)
        yield


def stalled_uploads(server):
    with held_open(server, 600, hostile.STALLED_UPLOAD):
        status = sent(server.api, "/datasets", b"a\n1\n")
        return f"an upload gets {status}"


def abandoned_waits(server, job):
    request = f"GET /jobs/{job['id']}?wait=600 HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
    with held_open(server, 100, request):
        return "closed"


def wide_model(api, features):
    x, y, _ = friedman(500, features=features)
    pl.DataFrame(x).with_columns(y=y).write_parquet(content := io.BytesIO())
    return api.fit(api.upload(content.getvalue()), "y")["id"]


def overload():
    heading("Beside", "Its own answer", "300 rows, ms", "/health, ms", "Memory over idle, MB")
    with (
        tempfile.TemporaryDirectory() as folder,
        PostgreSql() as database,
        Server(Path(folder), database_url=database.url()) as server,
    ):
        cases(server, database)


def cases(server, database):
    api = server.api
    api.fit(ozone := api.example(), "O3", df=1.1, name="m")
    api.ok("POST", "/predict", content=ROWS)
    wide, plotted = wide_model(api, 199), [api.fit(ozone, "O3")["id"] for _ in range(4)]
    beside(server, "Nothing", lambda: time.sleep(2) or "-")
    beside(server, "A path of 60,000 characters", partial(statuses, api, [hostile.LONG_PATH]))
    for name, content in [
        ("Parquet", hostile.repeated_parquet()),
        ("A workbook", hostile.repeated_workbook()),
    ]:
        beside(server, f"{name} of repeated text", partial(sent, api, "/datasets", content))
    for name, flood in [
        ("16 million rows", "rows"),
        ("A million keys", "keys"),
        ("A tensor of 16 million rows", "tensor"),
    ]:
        route, make, _ = hostile.JSON_FLOODS[flood]
        beside(server, name, partial(sent, api, route, hostile.packed(make()), GZIP))
    beside(
        server,
        "4 x /effects on 199 features",
        partial(statuses, api, [f"/models/{wide}/effects"] * 4),
    )
    kinds = ("effects", "surface", "residuals", "path", "fit")
    beside(
        server,
        "20 different plots",
        partial(statuses, api, [f"/models/{m}/plots/{k}" for m in plotted for k in kinds]),
    )
    beside(server, "600 stalled uploads", partial(stalled_uploads, server))
    with Server(server.folder, "--no-worker") as idle:
        idle.api.ok("POST", "/models/import", 201, content=api.get("/models/m/export").content)
        job = idle.api.submit(idle.api.example(), "O3")
        beside(idle, "100 clients that leave `?wait=`", partial(abandoned_waits, idle, job))
        time.sleep(0.5)
        load = psutil.Process(idle.process.pid).cpu_percent(3)
        row("The server after that", f"{load:.0f}% of a core", "", "", "")
    with database.frozen():
        beside(
            server,
            "60 requests to a frozen database",
            partial(statuses, api, ["/jobs", "/datasets"] * 30),
        )
