"""Prometheus metrics about this process's slots, and its view of the broker."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.worker.background import Background
from app.worker.supervisor import Worker


class BackgroundMetrics(Collector):
    def __init__(self, background: Background) -> None:
        self._background = background

    def collect(self) -> Iterator[Metric]:
        if (worker := self._background.worker) is not None:
            yield from _about_slots(worker)
        if (publisher := self._background.publisher) is not None:
            consumer = self._background.consumer
            is_up = publisher.is_up and (consumer is None or consumer.is_connected)
            yield GaugeMetricFamily("ibr_broker_up", "1 when it answers and accepts us.", is_up)
            yield CounterMetricFamily(
                "ibr_broker_errors", "Tries to use the broker that failed.", publisher.errors
            )


def _about_slots(worker: Worker) -> Iterator[Metric]:
    running = sum(slot.running is not None for slot in worker.slots)
    yield GaugeMetricFamily("ibr_worker_running_jobs", "Jobs that run here now.", running)
    outcomes = Counter[str]()
    for slot in worker.slots:
        outcomes.update(slot.outcomes.copy())
    attempts = CounterMetricFamily(
        "ibr_worker_attempts", "Attempts at jobs that have ended here.", labels=["outcome"]
    )
    for outcome, count in outcomes.items():
        attempts.add_metric([outcome], count)
    yield attempts
