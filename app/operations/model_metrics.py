"""Prometheus metrics about the busiest models. They name objects, so each caller gets its own."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.db.database import Database
from app.db.outages import OUTAGES
from app.db.schema import drift_counts, drift_profiles, models
from app.db.workspace import Workspace
from app.drift import store
from app.drift.profile import Profile
from app.jobs.findings import Drift

# A model has a series for each of so many drifted features, the farthest first.
MOST_NAMED_FEATURES = 5
_LABELS = ["workspace", "model", "version"]


class ModelMetrics(Collector):
    """About the `most_models` that served the most rows in the last day, of those visible."""

    def __init__(self, visible: Workspace | Database, most_models: int) -> None:
        self._visible = visible
        self._most_models = most_models

    def collect(self) -> Iterator[Metric]:
        found: list[Metric] = []
        with suppress(*OUTAGES):
            found = _families(self._reports())
        yield from found

    def _reports(self) -> list[tuple[sa.Row[Any], Drift]]:
        first_hour = store.hour_of(time.time()) - store.DEFAULT_HOURS
        hourly = drift_counts.c
        busiest = (
            sa.select(hourly.model_id)
            .where(hourly.hour >= first_hour)
            .group_by(hourly.model_id)
            .order_by(sa.func.sum(hourly.row_count).desc(), hourly.model_id)
            .limit(self._most_models)
        )
        with self._visible.read() as connection:
            model_ids = connection.scalars(busiest).all()
            counted = store.counts_since(connection, model_ids, first_hour)
            described = sa.select(drift_profiles, models.c.name, models.c.version).where(
                drift_profiles.c.model_id == models.c.id, models.c.id.in_(counted)
            )
            rows = connection.execute(described.order_by(models.c.seq)).all()
        return [
            (row, Profile.model_validate_json(row.profile).compare(counted[row.model_id].counts))
            for row in rows
        ]


def _families(reports: list[tuple[sa.Row[Any], Drift]]) -> list[Metric]:
    def gauge(name: str, description: str, *more_labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(name, description, labels=[*_LABELS, *more_labels])

    served = CounterMetricFamily("ibr_model_predictions", "Rows served live.", labels=_LABELS)
    flagged = CounterMetricFamily("ibr_model_flagged_rows", "Those with a flag.", labels=_LABELS)
    drifted = gauge("ibr_model_drifted_features", "How many have drifted, over the last day.")
    farthest = gauge("ibr_model_drift_distance", "The largest distance of any feature.")
    by_feature = gauge("ibr_model_feature_drift_distance", "Of a drifted feature.", "feature")
    prediction_drifted = gauge("ibr_model_prediction_drifted", "1 when the prediction has drifted.")
    prediction = gauge("ibr_model_prediction_drift_distance", "The prediction's distance.")
    for row, drift in reports:
        labels = [row.workspace, row.name or row.model_id, str(row.version or "")]
        ranked = sorted(drift.features, key=lambda each: each.distance or 0, reverse=True)
        named = [each for each in ranked if each.drifted]
        served.add_metric(labels, row.row_count)
        flagged.add_metric(labels, row.flagged_count)
        drifted.add_metric(labels, len(named))
        farthest.add_metric(labels, ranked[0].distance or 0)
        for feature in named[:MOST_NAMED_FEATURES]:
            by_feature.add_metric([*labels, feature.name], feature.distance or 0)
        prediction_drifted.add_metric(labels, drift.prediction.drifted)
        if drift.prediction.distance is not None:
            prediction.add_metric(labels, drift.prediction.distance)
    return [served, flagged, drifted, farthest, by_feature, prediction_drifted, prediction]
