"""Error and coverage, summed a part at a time."""

from dataclasses import dataclass

import numpy as np

from app.jobs.schemas import Evaluation
from engine import Prediction
from engine.service_api import Floats, Interval, finite_or_none


@dataclass
class Evaluator:
    interval: Interval
    level: float
    rows: int = 0
    mean: float = 0.0
    total_ss: float = 0.0
    squared_error: float = 0.0
    absolute_error: float = 0.0
    covered: int = 0

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, observed: Floats, prediction: Prediction) -> None:
        assert prediction.lower is not None
        assert prediction.upper is not None
        self.covered += int(((prediction.lower <= observed) & (observed <= prediction.upper)).sum())
        both = ~np.isnan(observed + prediction.values)
        observed, errors = observed[both], (observed - prediction.values)[both]
        if not len(observed):
            return
        self.squared_error += float(errors @ errors)
        self.absolute_error += float(np.abs(errors).sum())
        # Chan's update, which a target with a large mean does not upset.
        shift, rows = observed.mean() - self.mean, self.rows + len(observed)
        self.total_ss += float(len(observed) * (observed.var() + shift**2 * self.rows / rows))
        self.mean, self.rows = float(self.mean + shift * len(observed) / rows), rows

    def result(self) -> Evaluation | None:
        if not self.rows:
            return None
        return Evaluation(
            rows=self.rows,
            rmse=finite_or_none((self.squared_error / self.rows) ** 0.5),
            mae=finite_or_none(self.absolute_error / self.rows),
            r_squared=finite_or_none(1 - self.squared_error / (self.total_ss or np.nan)),
            coverage=self.covered / self.rows,
            interval=self.interval,
            level=self.level,
        )
