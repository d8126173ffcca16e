"""One automatic fit's rows, settings and folds, and what every family does with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from engine.auto.tuning.base_embedding import base_embedding
from engine.auto.tuning.derived.find import with_derived_coordinates
from engine.auto.tuning.latent import Latent
from engine.auto.tuning.scale_choice import warm_up_scale
from engine.auto.tuning.schedule import Schedule
from engine.auto.tuning.search_space import SearchSpace
from engine.auto.tuning.time_columns import TimeColumns
from engine.auto.tuning.tune import LEAST_PREDICTIVE_ROWS, Tuning, tune
from engine.columns.expansion import Expansion, Kind
from engine.inputs.defaults import resolve
from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics.arrays import Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.procedure import Columns
from engine.solvers.composite_plan import MOST_CHOLESKY_ROWS
from engine.targets.families import LinkedFamily
from engine.targets.target_scale import TargetScale
from engine.validation.held_out import Fold, ValidationPlan

Result = TypeVar("Result")

# Where time is no feature, tuning cuts it into this many spans. More follow a faster drift, but
# leave fewer rows to measure each span's effect. Found by trial.
MOST_TIME_SPANS = 40
# A small table gets fewer spans, of about this many rows, so that a span's effect is not noise.
ROWS_PER_TIME_SPAN = 4


@dataclass(frozen=True, kw_only=True)
class Job:
    sample: Sample
    expansion: Expansion
    asked: Settings  # with no defaults filled in
    resolved: Settings
    budget: Budget
    plan: ValidationPlan

    @classmethod
    def of(cls, columns: Columns, budget: Budget) -> "Job":
        sample = columns.sample
        return cls(
            sample=sample,
            expansion=columns.expansion,
            asked=columns.settings,
            resolved=resolve(columns.settings, sample.rows, sample.features, sample.scheme),
            budget=budget,
            plan=ValidationPlan.of(sample, columns.settings.seed),
        )

    def without_directions(self) -> "Job":
        free = {"monotone": None}
        return replace(
            self,
            asked=self.asked.model_copy(update=free),
            resolved=self.resolved.model_copy(update=free),
        )

    @property
    def tunes_once(self) -> bool:
        return len(self.plan.tunings) == 1 and self.plan.serves_final_fit

    @property
    def tuned_rows(self) -> list[Ints]:
        """The plan's tunings, and one on all rows if none will do. The last is the final fit's."""
        if self.plan.serves_final_fit:
            return self.plan.tunings
        return [*self.plan.tunings, np.arange(self.sample.rows)]

    def tunings(
        self,
        *,
        scales: Callable[[Sample], list[TargetScale]],
        progress: Progress,
        family: LinkedFamily | None = None,
    ) -> list[Tuning]:
        """One for each of `tuned_rows`. From those rows, `scales` gives the candidates."""
        is_trend = self.expansion.kinds == Kind.TREND
        grouped = self.sample
        if self.sample.times is not None and not is_trend.any():
            grouped = _grouped_by_time(self.sample)

        *of_folds, of_final_fit = self.tuned_rows

        def tuning_on(rows: Ints) -> Tuning:
            sample = grouped.take(rows)
            # The final fit's coordinates must span all rows; a fold's must not span its test rows.
            spanned = self.sample if self.plan.serves_final_fit else sample
            time_columns = TimeColumns.of(spanned, self.expansion)
            candidates = scales(sample)
            warm_up = None if family else warm_up_scale(sample, least=self.sample.y.min())
            # Ratios, jumps and scores are sought on the scale on which tuning begins.
            first_scale = warm_up or candidates[0]
            on_first_scale = replace(sample, y=first_scale.transform(sample.y))
            if family is not None:
                on_first_scale = family.deviance_residuals(sample)
            base = with_derived_coordinates(base_embedding(spanned, is_trend), on_first_scale)
            # A Laplace factor would take credit for what a group or a time shares. Only a long
            # series has the rows to tell the two apart.
            is_long_series = sample.is_series and sample.rows >= LEAST_PREDICTIVE_ROWS
            has_laplace = sample.scheme == "rows" or is_long_series
            space = SearchSpace(
                base,
                self.expansion.gap_codes,
                time_columns,
                has_laplace=has_laplace,
                latent=None if family is None else Latent(family, sample),
            )
            # Several tunings run side by side, so they report only that they are done.
            own_progress = progress if self.tunes_once else SILENT
            return tune(
                space,
                sample,
                candidates=candidates,
                seed=self.asked.seed,
                progress=own_progress,
                schedule=Schedule.of(
                    sample, only_validates=rows is not of_final_fit, is_linked=family is not None
                ),
                warm_up=warm_up,
            )

        # The final fit's tuning takes the longest, so it begins first. The others run beside it.
        final, *others = ordered_map(tuning_on, [of_final_fit, *of_folds], progress)
        return [*others, final]

    def in_each_fold(
        self, work: Callable[[int, Fold, Progress], Result], progress: Progress
    ) -> list[Result]:
        """`work` gets a fold's number, the fold, and its share of the progress."""
        folds = self.plan.folds
        # Larger folds take their turns, and each uses all threads.
        side_by_side = self.sample.rows <= MOST_CHOLESKY_ROWS

        def in_fold(number: int) -> Result:
            own_progress = SILENT
            if not side_by_side:
                share = progress.part(number / len(folds), (number + 1) / len(folds))
                own_progress = share.as_one_stage()
            return work(number, folds[number], own_progress)

        return list(ordered_map(in_fold, range(len(folds)), progress, parallel=side_by_side))


def _grouped_by_time(sample: Sample) -> Sample:
    """Makes spans of time the groups, so that no feature takes credit for a drift in time."""
    assert sample.times is not None
    ranks = np.searchsorted(np.sort(sample.times), sample.times)
    spans = min(MOST_TIME_SPANS, sample.rows // ROWS_PER_TIME_SPAN + 1)
    return replace(sample, groups=ranks * spans // sample.rows)
