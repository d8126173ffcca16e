"""Prometheus metrics. Those about jobs come from the database, so every replica reports all."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from app.db.database import OUTAGES, Database
from app.db.schema import jobs
from app.jobs.schemas import STATUSES
from app.models.catalog import Catalog

REQUEST_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)
FIT_BUCKETS = (0.1, 0.5, 2, 10, 30, 120, 600, 3600)


class Metrics(Collector):
    def __init__(self, database: Database, catalog: Catalog) -> None:
        self._database, self._catalog = database, catalog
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

    def collect(self) -> Iterator[Metric]:
        catalog = self._catalog
        yield CounterMetricFamily("ibr_model_cache_hits", "Models found in memory.", catalog.hits)
        yield CounterMetricFamily("ibr_model_cache_misses", "Models looked up.", catalog.misses)
        yield GaugeMetricFamily("ibr_model_cache_bytes", "Size of the cached models.", catalog.size)
        about_jobs: list[Metric] = []
        with suppress(*OUTAGES), self._database.read() as connection:
            about_jobs = [*_job_counts(connection), _fit_durations(connection)]
        yield GaugeMetricFamily("ibr_database_up", "1 when it answers.", int(bool(about_jobs)))
        yield from about_jobs


def _job_counts(connection: sa.Connection) -> list[Metric]:
    query = sa.select(jobs.c.status, sa.func.count()).group_by(jobs.c.status)
    counts = dict.fromkeys(STATUSES, 0) | dict(connection.execute(query).all())
    by_status = GaugeMetricFamily("ibr_jobs", "Stored jobs.", labels=["status"])
    for status, count in counts.items():
        by_status.add_metric([status], count)
    return [by_status, GaugeMetricFamily("ibr_queue_depth", "Jobs waiting.", counts["queued"])]


def _fit_durations(connection: sa.Connection) -> Metric:
    seconds = jobs.c.finished_at - jobs.c.started_at
    within = [sa.func.count(sa.case((seconds <= bound, 1))) for bound in FIT_BUCKETS]
    query = sa.select(sa.func.sum(seconds), *within, sa.func.count())
    total, *counts = connection.execute(
        query.where(jobs.c.kind == "fit", jobs.c.status == "succeeded")
    ).one()
    bounds = [*(str(float(bound)) for bound in FIT_BUCKETS), "+Inf"]
    return HistogramMetricFamily(
        "ibr_fit_duration_seconds",
        "Run time of the stored fits that succeeded.",
        buckets=list(zip(bounds, counts, strict=True)),
        sum_value=total or 0,
    )
