"""Whether a model's error on new rows is clearly worse than its validation promised."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel
from scipy.special import stdtrit

from app.jobs.findings import ErrorComparison
from app.models.catalog import Served
from engine.service_api import Floats, named_family

# A smaller rise is within what refitting on other rows would change.
CLEARLY_WORSE = 1.1
# The one-sided level of the test.
FALSE_ALARMS = 0.01
# The squared error of normal noise has this variance, relative to the square of its mean.
NORMAL_SPREAD = 2.0


class ExpectedError(BaseModel):
    """The mean loss of rows that the fit had not seen. A row's loss is its deviance."""

    measure: Literal["rmse", "deviance"]
    basis: Literal["validation", "leave_one_out"]
    rows: int
    mean_loss: float
    spread: float  # the losses' variance, over the square of their mean
    dependence: float = 1.0

    def compared(self, *, rows: int, losses: float, squares: float) -> ErrorComparison | None:
        """From the sum of new rows' losses, and of their squares. None if they have no mean."""
        if not (rows and math.isfinite(losses)):
            return None
        power = 0.5 if self.measure == "rmse" else 1.0
        found = max(losses / rows, 0.0) ** power
        expected = self.mean_loss**power
        is_large = found > CLEARLY_WORSE * expected
        return ErrorComparison(
            measure=self.measure,
            found=found,
            expected=expected,
            basis=self.basis,
            worse=is_large and self._is_beyond_chance(rows=rows, losses=losses, squares=squares),
        )

    def _is_beyond_chance(self, *, rows: int, losses: float, squares: float) -> bool:
        """A t test on the log of the ratio of mean losses. Both means are from samples."""
        freedom = min(rows, self.rows) / self.dependence - 1
        if freedom < 1:
            return False
        if not self.mean_loss:
            return True
        # A sample that missed the rare large errors understates their spread, so the larger counts.
        spread = max(self.spread, rows * (squares / losses) / losses - 1)
        error = math.sqrt(spread * self.dependence * (1 / rows + 1 / self.rows))
        rise = math.log(losses / rows) - math.log(self.mean_loss)
        return bool(rise > stdtrit(freedom, 1 - FALSE_ALARMS) * error)


def spread_of(losses: Floats) -> float:
    mean = losses.mean()
    return float((losses / mean).var()) if mean > 0 else NORMAL_SPREAD


def as_family_takes(served: Served, values: Floats) -> Floats:
    """Any two numbers can be a binomial's, and it takes them as 0 and 1."""
    if served.record.summary.family != "binomial":
        return values
    target = served.predictor.target
    return (values - target.low) / (target.high - target.low)


def losses_of(served: Served, *, observed: Floats, means: Floats) -> Floats | None:
    """Each row's deviance. None if a target is one that the model's family cannot have."""
    summary = served.record.summary
    observed = as_family_takes(served, observed)
    possible = {
        "gaussian": True,
        "binomial": observed.min() >= 0 and observed.max() <= 1,
        "gamma": observed.min() > 0,
    }
    if not possible.get(summary.family, observed.min() >= 0):
        return None
    family = named_family(summary.family, summary.settings.tweedie_power)
    return np.asarray(family.deviances(observed, as_family_takes(served, means)))
