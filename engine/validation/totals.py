"""Whether held-out predictions add up to what was observed: overall, and in each segment."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from engine.errors import Notice
from engine.inputs.sample import Feature, Sample
from engine.numerics.arrays import Bools, Floats, Ints
from engine.validation.held_out import HeldOutRows
from engine.validation.scores import clusters_of

# A segment with fewer held-out rows has too rough a total to judge.
LEAST_SEGMENT_ROWS = 30
# A number, and the prediction, are cut into so many ranges. More find a narrower bias.
RANGES = 4
# The chance that some segment of an unbiased model is taken for biased.
FALSE_ALARM_CHANCE = 0.005
# A transform of the target is given up for a bias of this share in any segment. Found by trial.
MATERIAL_BIAS = 0.03
# The user is warned of a larger one, since any smoother shrinks a small segment somewhat.
WARNED_OVERALL = 0.05
WARNED_FOR_LEVEL = 0.1


class Segments(NamedTuple):
    """One way to divide the held-out rows. Each array has a value for each segment."""

    column: int | None  # whose levels or ranges they are
    observed: Floats  # weighted totals
    predicted: Floats
    own_errors: Floats  # the standard error of their difference, from the segment's own rows
    pooled_errors: Floats  # the same, were its noise like that of all rows
    is_judged: Bools  # whether it has rows enough


@dataclass(frozen=True)
class Totals:
    """It is for a target that is never negative, whose totals cannot cancel."""

    sample: Sample
    held_out: HeldOutRows

    def shows_bias(self) -> bool:
        """By prediction, or by any feature."""
        every = [self._segments(None, _ranges(self.held_out.means)), *self._by_feature(ranges=True)]
        threshold = _threshold(every)
        return any(
            _is_off(segments, segments.own_errors, MATERIAL_BIAS, threshold).any()
            for segments in every
        )

    def notices(self) -> list[Notice]:
        """A warning if the overall total, or else some level's, is clearly off."""
        overall = self._segments(None, np.zeros(len(self.held_out.rows), np.intp))
        by_level = list(self._by_feature(ranges=False))
        threshold = _threshold([overall, *by_level])
        for segments in (overall, *by_level):
            # A segment that happened to have no large value would understate its own noise.
            errors = np.maximum(segments.own_errors, segments.pooled_errors)
            material = WARNED_OVERALL if segments is overall else WARNED_FOR_LEVEL
            is_off = _is_off(segments, errors, material, threshold)
            if is_off.any():
                worst = int((is_off * np.abs(segments.predicted - segments.observed)).argmax())
                return [self._notice(segments, worst)]
        return []

    def _notice(self, segments: Segments, worst: int) -> Notice:
        where = "On the held-out rows"
        if segments.column is not None:
            feature = self.sample.features[segments.column]
            where += f" where {feature.name!r} is {_level_name(feature, worst)}"
        observed = segments.observed[worst]
        predicted = segments.predicted[worst]
        size = f"{predicted / observed:.2f} times the" if observed else "above 0, unlike the"
        message = (
            f"{where}, the predicted total is {size} observed one, which is more than chance "
            "explains. Do not rely on sums of these predictions. Try leaving out 'target_scale', "
            "another 'family', or a feature that tells such rows apart."
        )
        return Notice("totals_off", message)

    @cached_property
    def _unit(self) -> float:
        """Totals are in this unit, which keeps their squares finite."""
        return float(self.sample.y.max()) or 1.0

    @cached_property
    def _clusters(self) -> Ints:
        return clusters_of(self.sample, self.held_out.rows)

    def _by_feature(self, *, ranges: bool) -> Iterator[Segments]:
        for column, feature in enumerate(self.sample.features):
            values = self.sample.x[self.held_out.rows, column]
            if feature.levels:
                codes = np.nan_to_num(values, nan=feature.levels)  # a gap is one more level
                yield self._segments(column, codes.astype(np.intp))
            elif ranges:
                yield self._segments(column, _ranges(values))

    def _segments(self, column: int | None, labels: Ints) -> Segments:
        weights = self.sample.weights[self.held_out.rows]
        observed = weights * self.sample.y[self.held_out.rows] / self._unit
        predicted = weights * self.held_out.means / self._unit
        errors = observed - predicted
        # Errors of one cluster count as one, since they are not independent.
        count = labels.max() + 1
        pairs, pair_of_row = np.unique(self._clusters * count + labels, return_inverse=True)
        own_variances = np.bincount(pairs % count, np.bincount(pair_of_row, errors) ** 2, count)
        # Pooled, a row's variance is taken to grow with its mean.
        sizes = _sums(labels, np.abs(predicted))
        pooled_variances = (errors @ errors) * sizes / (sizes.sum() or 1.0)
        return Segments(
            column=column,
            observed=_sums(labels, observed),
            predicted=_sums(labels, predicted),
            own_errors=np.sqrt(own_variances),
            pooled_errors=np.sqrt(pooled_variances),
            is_judged=np.bincount(labels) >= LEAST_SEGMENT_ROWS,
        )


def _sums(labels: Ints, values: Floats) -> Floats:
    return np.asarray(np.bincount(labels, values), dtype=float)


def _level_name(feature: Feature, code: int) -> str:
    if code == feature.levels:
        return "missing"
    return repr(feature.level_names[code]) if code < len(feature.level_names) else f"level {code}"


def _ranges(values: Floats) -> Ints:
    return np.searchsorted(np.quantile(values, np.arange(1, RANGES) / RANGES), values)


def _threshold(every: list[Segments]) -> float:
    """In standard errors, with Bonferroni's allowance for the number of segments."""
    judged = max(sum(segments.is_judged.sum() for segments in every), 1)
    return float(-ndtri(FALSE_ALARM_CHANCE / 2 / judged))


def _is_off(segments: Segments, errors: Floats, material: float, threshold: float) -> Bools:
    """Whether each segment's total is off both materially and beyond chance."""
    gaps = np.abs(segments.predicted - segments.observed)
    allowed = np.maximum(material * segments.observed, threshold * errors)
    return segments.is_judged & (gaps > allowed)
