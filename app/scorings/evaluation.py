"""Counts, error and coverage, summed a part at a time."""

import math
from collections import Counter
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from app.drift.accuracy import as_family_takes, losses_of
from app.jobs.schemas import Evaluation
from app.models.catalog import Served
from app.scorings.ranking import Ranking
from engine import Prediction
from engine.service_api import Floats, Interval, finite_or_none, log_losses

_SUMMED = (
    *("scored", "rows", "total_ss", "squared_error", "absolute_error", "covered"),
    *("predicted_total", "above_zero", "below_zero", "deviance", "log_loss", "ranking"),
    "squared_deviance",
)


class Tally(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    scored: int = 0
    flags: dict[str, int] = {}
    bin_counts: list[int] = []  # by the model's profile
    # Over the rows that have a target too.
    rows: int = 0
    mean: float = 0.0
    total_ss: float = 0.0
    squared_error: float = 0.0
    absolute_error: float = 0.0
    covered: int = 0
    predicted_total: float = 0.0
    above_zero: int = 0
    below_zero: int = 0
    deviance: float = 0.0  # NaN once a target is one that the family cannot have
    squared_deviance: float = 0.0
    log_loss: float = 0.0
    ranking: Ranking = Ranking()

    @np.errstate(over="ignore", invalid="ignore")
    def evaluate(self, served: Served, observed: Floats, prediction: Prediction) -> None:
        assert prediction.lower is not None
        assert prediction.upper is not None
        self.covered = int(((prediction.lower <= observed) & (observed <= prediction.upper)).sum())
        both = ~np.isnan(observed + prediction.values)
        if not both.any():
            return
        observed, means = observed[both], prediction.values[both]
        errors = observed - means
        self.rows, self.mean = len(observed), float(observed.mean())
        self.total_ss = float(len(observed) * observed.var())
        self.squared_error = float(errors @ errors)
        self.absolute_error = float(np.abs(errors).sum())
        self.predicted_total = float(means.sum())
        self.above_zero = int((observed > 0).sum())
        self.below_zero = int((observed < 0).sum())
        self._evaluate_by_family(served, observed=observed, means=means)

    def _evaluate_by_family(self, served: Served, *, observed: Floats, means: Floats) -> None:
        losses = losses_of(served, observed=observed, means=means)
        if losses is None:
            self.deviance = math.nan
            return
        self.deviance = float(losses.sum())
        self.squared_deviance = float(losses @ losses)
        if served.record.summary.family == "binomial":
            shares = as_family_takes(served, observed)
            probabilities = as_family_takes(served, means)
            self.log_loss = float(log_losses(y=shares, probabilities=probabilities).sum())
            self.ranking = Ranking.of(shares=shares, scores=probabilities)

    def __add__(self, other: Self) -> Self:
        total = self.model_copy(update={n: getattr(self, n) + getattr(other, n) for n in _SUMMED})
        total.flags = dict(Counter(self.flags) + Counter(other.flags))
        if other.rows:  # Chan's update, which a target with a large mean does not upset
            shift, share = other.mean - self.mean, other.rows / total.rows
            total.mean += shift * share
            total.total_ss += self.rows * share * shift * shift
        return total

    def evaluation(self, interval: Interval, level: float) -> Evaluation | None:
        if not self.rows:
            return None
        # A total of mixed signs can be near 0 by chance, and a ratio to it says nothing.
        has_one_sign = bool(self.above_zero) != bool(self.below_zero)
        observed_total = self.mean * self.rows if has_one_sign else 0.0
        is_ranked = bool(self.ranking.rows) and math.isfinite(self.deviance)
        return Evaluation(
            rows=self.rows,
            rmse=finite_or_none((self.squared_error / self.rows) ** 0.5),
            mae=finite_or_none(self.absolute_error / self.rows),
            r_squared=finite_or_none(1 - self.squared_error / (self.total_ss or np.nan)),
            coverage=self.covered / self.rows,
            interval=interval,
            level=level,
            total_ratio=finite_or_none(self.predicted_total / (observed_total or np.nan)),
            deviance=finite_or_none(self.deviance / self.rows),
            log_loss=self.log_loss / self.rows if is_ranked else None,
            auc=self.ranking.auc() if is_ranked else None,
        )
