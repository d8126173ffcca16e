"""Prometheus metrics. Those about jobs come from the database, so every replica reports all."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import accumulate

import sqlalchemy as sa
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import fit_durations, jobs
from app.db.workspace import Workspace
from app.drift.counting import LiveCounts
from app.jobs.queue import IS_WHOLE
from app.jobs.schemas import LANES, STATUSES
from app.models.catalog import Catalog
from app.operations.model_metrics import ModelMetrics
from app.operations.workspace_metrics import WorkspaceMetrics

REQUEST_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics(Collector):
    def __init__(
        self, config: Config, database: Database, catalog: Catalog, live_counts: LiveCounts
    ) -> None:
        self._database, self._catalog = database, catalog
        self._live_counts = live_counts
        self._most_models = config.drift_metric_models if live_counts.is_on else 0
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(self)
        requests = Counter(
            "ibr_requests", "HTTP requests.", ["method", "route", "status"], registry=self.registry
        )
        latency = Histogram(
            "ibr_request_duration_seconds",
            "Time to answer.",
            ["method", "route"],
            buckets=REQUEST_BUCKETS,
            registry=self.registry,
        )
        self._requests, self._latency = cache(requests.labels), cache(latency.labels)

    def observe_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests(method, route, status).inc()
        self._latency(method, route).observe(seconds)

    def watch_provider(self, is_up: Callable[[], bool]) -> None:
        description = "1 when the last call for the provider's signing keys succeeded."
        Gauge("ibr_oidc_provider_up", description, registry=self.registry).set_function(is_up)

    def as_text(self, workspace: Workspace) -> bytes:
        """What this caller may read. All read the registry, so it must name nobody's objects."""
        visible = self._database if workspace.caller.role == "monitor" else workspace
        collectors = [self.registry, WorkspaceMetrics(visible)]
        if self._most_models:
            collectors.append(ModelMetrics(visible, self._most_models))
        return b"".join(map(generate_latest, collectors))

    def collect(self) -> Iterator[Metric]:
        catalog = self._catalog
        yield CounterMetricFamily("ibr_model_cache_hits", "Models found in memory.", catalog.hits)
        yield CounterMetricFamily("ibr_model_cache_misses", "Models looked up.", catalog.misses)
        yield GaugeMetricFamily("ibr_model_cache_bytes", "Size of the cached models.", catalog.size)
        yield CounterMetricFamily(
            "ibr_drift_uncounted_rows",
            "Rows served whose counts were lost.",
            self._live_counts.uncounted_rows,
        )
        about_jobs: list[Metric] = []
        with suppress(*OUTAGES), self._database.read() as connection:
            about_jobs = [*_job_counts(connection), _fit_durations(connection)]
        yield from database_gauges(self._database, is_up=bool(about_jobs))
        yield from about_jobs


def database_gauges(database: Database, *, is_up: bool) -> Iterator[Metric]:
    yield GaugeMetricFamily("ibr_database_up", "1 when it answers.", is_up)
    is_writable = is_up and database.writable()
    yield GaugeMetricFamily("ibr_database_writable", "1 when it takes writes.", is_writable)


def _job_counts(connection: sa.Connection) -> list[Metric]:
    query = sa.select(jobs.c.status, sa.func.count()).where(IS_WHOLE).group_by(jobs.c.status)
    counts = dict.fromkeys(STATUSES, 0) | dict(connection.execute(query).all())
    by_status = GaugeMetricFamily("ibr_jobs", "Stored jobs.", labels=["status"])
    for status, count in counts.items():
        by_status.add_metric([status], count)
    waiting = sa.select(jobs.c.lane, sa.func.count()).where(jobs.c.status == "queued")
    by_lane = GaugeMetricFamily("ibr_lane_depth", "Jobs and their parts waiting.", labels=["lane"])
    for lane, count in (
        dict.fromkeys(LANES, 0) | dict(connection.execute(waiting.group_by(jobs.c.lane)).all())
    ).items():
        by_lane.add_metric([lane], count)
    return [
        by_status,
        by_lane,
        GaugeMetricFamily("ibr_queue_depth", "Jobs waiting.", counts["queued"]),
    ]


def _fit_durations(connection: sa.Connection) -> Metric:
    rows = connection.execute(sa.select(fit_durations).order_by(fit_durations.c.bound)).all()
    bounds = [*(str(row.bound) for row in rows[:-1]), "+Inf"]
    return HistogramMetricFamily(
        "ibr_fit_duration_seconds",
        "Run time of the fits that succeeded.",
        buckets=list(zip(bounds, accumulate(row.fits for row in rows), strict=True)),
        sum_value=sum(row.seconds for row in rows),
    )
