"""Counts, error and coverage, summed a part at a time."""

from collections import Counter
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from app.jobs.schemas import Evaluation
from engine import Prediction
from engine.service_api import Floats, Interval, finite_or_none


class Tally(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    scored: int = 0
    flags: dict[str, int] = {}
    # Over the rows that have a target too.
    rows: int = 0
    mean: float = 0.0
    total_ss: float = 0.0
    squared_error: float = 0.0
    absolute_error: float = 0.0
    covered: int = 0

    @np.errstate(over="ignore", invalid="ignore")
    def evaluate(self, observed: Floats, prediction: Prediction) -> None:
        assert prediction.lower is not None
        assert prediction.upper is not None
        self.covered = int(((prediction.lower <= observed) & (observed <= prediction.upper)).sum())
        both = ~np.isnan(observed + prediction.values)
        observed, errors = observed[both], (observed - prediction.values)[both]
        if len(observed):
            self.rows, self.mean = len(observed), float(observed.mean())
            self.total_ss = float(len(observed) * observed.var())
            self.squared_error = float(errors @ errors)
            self.absolute_error = float(np.abs(errors).sum())

    def __add__(self, other: Self) -> Self:
        summed = ("scored", "rows", "total_ss", "squared_error", "absolute_error", "covered")
        total = self.model_copy(update={n: getattr(self, n) + getattr(other, n) for n in summed})
        total.flags = dict(Counter(self.flags) + Counter(other.flags))
        if other.rows:  # Chan's update, which a target with a large mean does not upset
            shift, share = other.mean - self.mean, other.rows / total.rows
            total.mean += shift * share
            total.total_ss += self.rows * share * shift * shift
        return total

    def evaluation(self, interval: Interval, level: float) -> Evaluation | None:
        if not self.rows:
            return None
        return Evaluation(
            rows=self.rows,
            rmse=finite_or_none((self.squared_error / self.rows) ** 0.5),
            mae=finite_or_none(self.absolute_error / self.rows),
            r_squared=finite_or_none(1 - self.squared_error / (self.total_ss or np.nan)),
            coverage=self.covered / self.rows,
            interval=interval,
            level=level,
        )
