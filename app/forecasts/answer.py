"""A forecast's items and totals, as JSON or as CSV."""

from typing import Any

import numpy as np
import polars as pl

from app.forecasts.future_rows import FutureRows
from app.forecasts.history import History
from app.forecasts.schemas import ForecastOptions
from app.models.catalog import Served
from app.models.encoding import decoded
from app.predictions.outcome import Outcome
from app.predictions.schemas import PredictionOptions
from app.predictions.tabular import as_csv
from engine.service_api import Floats, quantiles_of_totals


def prediction_options(asked: ForecastOptions) -> PredictionOptions:
    """A total's quantile needs each row's on both sides."""
    wanted = asked.quantiles or []
    both = [*wanted, *(1 - each for each in wanted)] or None
    return PredictionOptions.model_construct(
        interval="prediction", level=asked.level, quantiles=both
    )


class Tables:
    """The numbers of the items and of the totals: prediction, lower, upper, and the quantiles."""

    def __init__(
        self, served: Served, history: History, future: FutureRows, outcome: Outcome
    ) -> None:
        found, forecast = outcome.prediction, served.predictor.forecast
        both = np.empty((len(found.values), 0)) if found.quantiles is None else found.quantiles
        quantiles, opposites = np.hsplit(both, 2)
        self.items = np.column_stack([found.values, found.lower, found.upper, quantiles])  # type: ignore[list-item]
        times, self._time_of_item = np.unique(future.times, return_inverse=True)
        totals = np.bincount(self._time_of_item, found.values).astype(float)
        bounds = quantiles_of_totals(
            found.values,
            wanted=self.items[:, 1:],
            opposite=np.column_stack([self.items[:, [2, 1]], opposites]),
            labels=self._time_of_item,
            correlation=1.0 if forecast is None else forecast.correlation,
        )
        if served.predictor.target.low >= 0 or (self.items[:, 1] >= 0).all():
            bounds = np.maximum(bounds, 0)
        self.totals = np.column_stack([totals, bounds])
        self._times = list(map(_written, decoded(history.encodings[history.time], times)))
        self._served, self._history, self._outcome = served, history, outcome
        self._labels = [history.labels[each] for each in future.series]

    @property
    def _key_names(self) -> list[str]:
        return [self._served.features[key] for key in self._history.keys]

    def as_json(self) -> dict[str, Any]:
        items = zip(self._labels, self._time_of_item, _figures(self.items), strict=True)
        totals = zip(self._times, _figures(self.totals), strict=True)
        return {
            "model_id": self._served.id,
            "series_columns": self._key_names,
            "items": [
                {
                    "series": labels if len(labels) > 1 else next(iter(labels), None),
                    "time": self._times[time],
                    **figures,
                }
                for labels, time, figures in items
            ],
            "totals": [{"time": time, **figures} for time, figures in totals],
            "flags": self._outcome.flags,
        }

    def as_csv(self, asked: ForecastOptions) -> bytes:
        times = pl.Series([str(each).removesuffix("T00:00:00Z") for each in self._times])
        names = [self._served.features[self._history.time], "prediction", "lower", "upper"]
        names += [f"quantile_{probability}" for probability in asked.quantiles or ()]
        numbers = self.totals if asked.table == "totals" else self.items
        columns = [times, *(pl.Series(each, nan_to_null=True) for each in numbers.T)]
        if asked.table == "items":
            codes = {flag["row"]: flag["code"] for flag in self._outcome.flags}
            flags = pl.Series(list(map(codes.get, range(len(numbers)))), dtype=pl.String)
            labels = [pl.Series(each, dtype=pl.String) for each in zip(*self._labels, strict=True)]
            names = [*self._key_names, *names, "flag"]
            columns = [*labels, times[self._time_of_item], *columns[1:], flags]
        body = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
        return as_csv(pl.DataFrame([names], orient="row")) + as_csv(body)


def _written(time: Any) -> str | float:
    if isinstance(time, float):
        return int(time) if time.is_integer() else time
    return str(time.isoformat()).replace("+00:00", "Z")


def _figures(numbers: Floats) -> list[dict[str, Any]]:
    return [
        {"prediction": mean, "lower": lower, "upper": upper} | ({"quantiles": rest} if rest else {})
        for mean, lower, upper, *rest in numbers.tolist()
    ]
