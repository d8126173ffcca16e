"""A worker's own `/health` and `/metrics`. They name no user's objects, so they need no key."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from app.config import Config
from app.db.database import Database
from app.errors import NotFoundError, ServiceError, StartupError, UnavailableError
from app.operations.metrics import database_gauges
from app.web.problems import error_response
from app.worker.background import Background
from app.worker.metrics import BackgroundMetrics
from app.worker.supervisor import Worker

# A caller that says nothing holds a thread for this long.
PATIENCE_SECONDS = 5
# How soon the server notices that it should stop.
POLL_SECONDS = 0.1


@contextmanager
def serving_probes(config: Config, database: Database, background: Background) -> Iterator[None]:
    assert config.worker_port is not None
    assert background.worker is not None
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_DatabaseMetrics(database))
    registry.register(BackgroundMetrics(background))
    try:
        server = _Server(config.worker_host, config.worker_port, background.worker, registry)
    except OSError as error:
        raise StartupError(
            f"Cannot listen on {config.worker_host}:{config.worker_port}: {error.strerror}. Choose "
            "another IBR_WORKER_PORT or IBR_WORKER_HOST."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(POLL_SECONDS,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _DatabaseMetrics(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        return database_gauges(self._database, is_up=self._database.reachable())


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, worker: Worker, registry: CollectorRegistry) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.worker = worker
        self.registry = registry
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = PATIENCE_SECONDS

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self._answer(200, CONTENT_TYPE_PLAIN_0_0_4, generate_latest(self.server.registry))
        elif path != "/health":
            self._refuse(NotFoundError("not_found", "A worker serves only /health and /metrics."))
        elif fault := self.server.worker.fault:
            self._refuse(UnavailableError("worker_unhealthy", f"{fault} Restart the worker."))
        else:
            self._answer(200, "application/json", json.dumps({"status": "ok"}).encode())

    def _refuse(self, error: ServiceError) -> None:
        problem = error_response("", error)
        self._answer(error.status, problem.headers["content-type"], bytes(problem.body))

    def _answer(self, status: int, media_type: str, body: bytes) -> None:
        self.send_response_only(HTTPStatus(status))
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with suppress(ConnectionError):  # a probe that has given up
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Probes would fill the log."""
