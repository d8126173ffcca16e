"""Prometheus metrics that name a workspace. They are gathered for each caller."""

from collections.abc import Iterator
from contextlib import suppress

import sqlalchemy as sa
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.db import storage
from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import jobs
from app.db.workspace import Workspace
from app.jobs.queue import IS_WHOLE
from app.jobs.schemas import STATUSES


class WorkspaceMetrics(Collector):
    """About one workspace, or about each one in the whole database."""

    def __init__(self, visible: Workspace | Database) -> None:
        self._visible = visible

    def collect(self) -> Iterator[Metric]:
        found: list[Metric] = []
        with suppress(*OUTAGES), self._visible.read() as connection:
            found = [_job_counts(connection), _stored_bytes(connection)]
        yield from found


def _job_counts(connection: sa.Connection) -> Metric:
    labels = (jobs.c.workspace, jobs.c.status)
    query = sa.select(*labels, sa.func.count()).where(IS_WHOLE).group_by(*labels)
    counts = {(workspace, status): count for workspace, status, count in connection.execute(query)}
    gauge = GaugeMetricFamily("ibr_workspace_jobs", "Stored jobs.", labels=["workspace", "status"])
    for workspace in sorted({workspace for workspace, _ in counts}):
        for status in STATUSES:
            gauge.add_metric([workspace, status], counts.get((workspace, status), 0))
    return gauge


def _stored_bytes(connection: sa.Connection) -> Metric:
    gauge = GaugeMetricFamily(
        "ibr_workspace_stored_bytes", "Of datasets, models and scored rows.", labels=["workspace"]
    )
    for workspace, size in sorted(storage.by_workspace(connection).items()):
        gauge.add_metric([workspace], size)
    return gauge
