"""A checked request for a fit: the rows, the features in use, and the settings for those."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import DataError, Notice
from engine.inputs.feature_settings import for_features, without_selection
from engine.inputs.sample import Feature, Sample
from engine.inputs.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Request:
    offered: tuple[Feature, ...]  # the columns of the caller's x
    in_use: list[int]  # the positions among them of the sample's features
    sample: Sample  # every row, with the features in use
    asked: Settings  # for those features, with no defaults filled in
    answers_gaps: bool  # `missing` is "learn"
    mean_weight: float  # of the weights as they were given; the sample's have mean 1
    notices: list[Notice]  # about the features that were left out

    @classmethod
    def of(
        cls, offered: Sample, settings: Settings, *, weights: ArrayLike | None, answers_gaps: bool
    ) -> "Request":
        """Leaves out the features that are constant."""
        in_use, notices = _varying_columns(offered)
        sample = offered if len(in_use) == len(offered.features) else offered.select(in_use)
        return cls(
            offered=offered.features,
            in_use=in_use,
            sample=sample,
            asked=for_features(settings, offered.features, sample.features),
            answers_gaps=answers_gaps,
            mean_weight=_mean_weight(weights),
            notices=notices,
        )

    def after_selection(self, chosen: list[int], resolved: Settings) -> "Request":
        """With only the features at these positions in the sample."""
        sample = self.sample.select(chosen)
        return replace(
            self,
            in_use=[self.in_use[position] for position in chosen],
            sample=sample,
            asked=without_selection(self.asked, resolved, self.sample.features, sample.features),
        )


def _mean_weight(weights: ArrayLike | None) -> float:
    given = np.asarray(1.0 if weights is None else weights, dtype=float)
    # Dividing first keeps the sum of huge weights finite.
    return float((given / given.max()).mean() * given.max())


def _varying_columns(sample: Sample) -> tuple[list[int], list[Notice]]:
    """The positions of the features that vary, and a warning for each of the others."""
    gaps = np.isnan(sample.x)
    has_two_values = np.fmax.reduce(sample.x) > np.fmin.reduce(sample.x)
    has_value_and_gap = gaps.any(axis=0) & ~gaps.all(axis=0)
    varies = has_two_values | has_value_and_gap
    constant = [sample.features[position].name for position in np.flatnonzero(~varies)]
    if not varies.any():
        raise DataError(
            "no_features", f"Every feature is constant ({constant}). Add one that varies."
        )
    notices = [
        Notice("constant_feature", f"{name!r} has one value only, and was left out.")
        for name in constant
    ]
    return np.flatnonzero(varies).tolist(), notices
