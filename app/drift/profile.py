"""What a model's training rows look like, and how counts of new rows compare with that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import BaseModel

from app.drift.accuracy import ExpectedError
from app.drift.bins import Bins
from app.drift.measure import chance, distance
from app.jobs.findings import BinShares, ColumnDrift, Drift
from engine.service_api import Bools, Floats, Ints

# A normal feature is this far from itself after a shift of 0.3 standard deviations.
LARGE_DISTANCE = 0.12
# The chance that a report on unchanged rows names anything. The columns share it equally. It
# leaves room under the promised 5% for the two tests that are approximate.
FALSE_ALARMS = 0.035
# The part of a column's allowance that goes to its gaps. Their test needs little.
GAP_SHARE = 0.1
# Fewer new rows than this are no distribution. Each has its own flag, if it is odd.
LEAST_ROWS = 10


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Rows that were predicted."""

    x: Floats  # (n, d)
    gaps: Bools | None  # (n, d): the NaN that mean "missing". None if all do
    predictions: Floats
    exposures: Floats | None
    flagged: int


class Profile(BaseModel):
    """It is stored once for each model, so that all counts ever made share its bins.

    *Counts* are one array: each feature's bins in turn, and then the prediction's.
    """

    features: list[Bins]
    prediction: Bins
    # False where predictions are expected to differ from the training ones although no feature has.
    prediction_stands_alone: bool
    error: ExpectedError | None

    @cached_property
    def _ends(self) -> list[int]:
        sizes = [len(bins.labels) for bins in (*self.features, self.prediction)]
        return list(np.cumsum(sizes).tolist())

    def count(self, batch: Batch) -> Ints:
        counts = [
            bins.count(batch.x[:, at], None if batch.gaps is None else batch.gaps[:, at])
            for at, bins in enumerate(self.features)
        ]
        rates = batch.predictions
        if batch.exposures is not None:
            with np.errstate(all="ignore"):  # a row with a bad exposure has no prediction
                rates = rates / batch.exposures
        of_predictions = self.prediction.count(rates)
        of_predictions[-1] = 0  # a row without a prediction shows in its features
        return np.concatenate([*counts, of_predictions])

    def compare(self, counts: Ints) -> Drift:
        *of_features, of_predictions = np.split(counts, self._ends[:-1])
        allowance = FALSE_ALARMS / len(self._ends)
        features = [
            _compared(bins, new, allowance)
            for bins, new in zip(self.features, of_features, strict=True)
        ]
        any_feature = any(each.drifted for each in features)
        may_drift = self.prediction_stands_alone or any_feature
        prediction = _compared(self.prediction, of_predictions, allowance if may_drift else 0.0)
        return Drift(
            rows=int(of_features[0].sum()),
            drifted=any_feature or prediction.drifted,
            prediction=prediction,
            features=features,
        )


def no_rows(features: list[str], target: str) -> Drift:
    """The report while there is nothing to compare."""
    return Drift(
        rows=0, drifted=False, prediction=_empty(target), features=list(map(_empty, features))
    )


def _empty(name: str) -> ColumnDrift:
    return ColumnDrift(name=name, distance=None, drifted=False)


def _compared(bins: Bins, new: Ints, allowance: float) -> ColumnDrift:
    rows = int(new.sum())
    if not rows:
        return _empty(bins.name)
    training = np.array(bins.training)
    apart = distance(training, new)
    if rows < LEAST_ROWS or apart < LARGE_DISTANCE or _chance(bins, training, new) >= allowance:
        return ColumnDrift(name=bins.name, distance=apart, drifted=False)
    shares = zip(bins.labels, training / training.sum(), new / rows, strict=True)
    shown = [
        BinShares(label=label, training=old, new=now) for label, old, now in shares if old or now
    ]
    return ColumnDrift(name=bins.name, distance=apart, drifted=True, bins=shown)


def _chance(bins: Bins, training: Ints, new: Ints) -> float:
    """Gaps have no place in the order of the values, so they get a test of their own."""
    of_values = chance(
        training[:-1], new[:-1], is_ordered=bins.level_bins is None, dependence=bins.dependence
    )
    if not (training[-1] or new[-1]):
        return of_values / (1 - GAP_SHARE)
    of_gaps = chance(
        np.array([training[:-1].sum(), training[-1]]),
        np.array([new[:-1].sum(), new[-1]]),
        is_ordered=False,
        dependence=bins.gap_dependence,
    )
    return min(of_values / (1 - GAP_SHARE), of_gaps / GAP_SHARE)
