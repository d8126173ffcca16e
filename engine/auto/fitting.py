"""The smoother `auto`: tunes a composite pilot, fits it, and validates the whole procedure."""

from dataclasses import dataclass, replace

import numpy as np

from engine.assessment.training_fit import TrainingFit
from engine.assessment.validation import HeldOutRows, ValidationPlan
from engine.auto.scale_choice import candidate_scales
from engine.auto.search_space import SearchSpace
from engine.auto.tuning import Tuning, tune
from engine.inputs.defaults import resolve, resolve_for_fold
from engine.inputs.expansion import Expansion, Kind
from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.inputs.target_scale import TargetScale
from engine.numerics.arrays import Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.pilots.bandwidths import decreasing_root
from engine.solvers.composite_plan import MOST_CHOLESKY_ROWS
from engine.solvers.spectrum import Spectrum, shares
from engine.stopping.stopped_fit import Problem, choose_k

TIME_BLOCKS = 40
# The pilot's penalty over the noise variance: two iterations make up the difference.
OVERSMOOTHING = 3.0
# Held-out groups or times may want a far smoother fit than the likelihood does.
STRUCTURED_OVERSMOOTHING = 3.0
MOST_RESOLVES = 5


@dataclass(frozen=True)
class AutomaticFit:
    training: TrainingFit
    held_out: HeldOutRows
    tuning: Tuning


def fit_automatically(
    sample: Sample, expansion: Expansion, asked: Settings, budget: Budget, progress: Progress
) -> AutomaticFit:
    """`sample` is expanded."""
    resolved = resolve(asked, sample.rows, sample.features, sample.scheme)
    is_trend = expansion.kinds == Kind.TREND
    plan = ValidationPlan.of(sample, asked.seed)
    correlated = sample if sample.times is None or is_trend.any() else _in_time_blocks(sample)
    alone = len(plan.tunings) == 1 and plan.serves_final_fit
    tuned, validated = (0.3, 0.65) if alone else (0.65, 0.9)
    stage = progress.part(0, tuned, "tuning")

    def tuning_on(rows: Ints) -> Tuning:
        part = correlated.take(rows)
        # The final fit's coordinates must span all rows; a fold's must not span its test rows.
        space = SearchSpace.of(
            sample if plan.serves_final_fit else part, is_trend, expansion.gap_codes
        )
        scales = (
            [asked.target_scale] if asked.target_scale else candidate_scales(part.y, sample.y.min())
        )
        return tune(space, part, scales, asked.seed, stage if alone else SILENT)

    final_rows = [] if plan.serves_final_fit else [np.arange(sample.rows)]
    tunings = list(ordered_map(tuning_on, [*plan.tunings, *final_rows], stage))
    side_by_side = sample.rows <= MOST_CHOLESKY_ROWS
    stage = progress.part(tuned, validated, "validating")

    def held_out(number: int) -> HeldOutRows:
        train, test, tuning = plan.folds[number]
        part = sample.take(train)
        settings = resolve_for_fold(asked, resolved, part)
        stretch = number / len(plan.folds), (number + 1) / len(plan.folds)
        steps = SILENT if side_by_side else stage.part(*stretch).as_one_stage()
        training = _fit(part, tunings[tuning], settings, asked, budget, steps, brief=True)
        return HeldOutRows.of(training, sample, test, number)

    folds = list(ordered_map(held_out, range(len(plan.folds)), stage, parallel=side_by_side))
    training = _fit(
        sample, tunings[-1], resolved, asked, budget, progress.part(validated, 1), brief=False
    )
    return AutomaticFit(training, HeldOutRows.joined(folds), tunings[-1])


def _in_time_blocks(sample: Sample) -> Sample:
    """Rows close in time share a drift that no feature may take credit for."""
    assert sample.times is not None
    ranks = np.searchsorted(np.sort(sample.times), sample.times)
    return replace(sample, groups=ranks * min(TIME_BLOCKS, sample.rows // 4 + 1) // sample.rows)


def _fit(
    sample: Sample,
    tuning: Tuning,
    settings: Settings,
    asked: Settings,
    budget: Budget,
    progress: Progress,
    *,
    brief: bool,
) -> TrainingFit:
    scaled = replace(tuning.weighted(sample), y=TargetScale(tuning.scale)(sample.y))
    # The first k allowed should still be too smooth.
    oversmoothing = OVERSMOOTHING * max((settings.min_iterations or 2) / 2, 1)
    oversmoothing *= 1 if sample.scheme == "rows" else STRUCTURED_OVERSMOOTHING
    pilot = replace(tuning.pilot, penalty=oversmoothing * tuning.pilot.penalty)
    for attempt in range(MOST_RESOLVES):
        steps = progress.part(1, 1) if attempt else progress.part(0, 0.95)
        stopped = choose_k(Problem(scaled, settings, budget, pilot, brief=brief), steps)
        if asked.max_df is None or stopped.spectrum.df(stopped.k) <= asked.max_df:
            break
        factor = _penalty_factor(stopped.spectrum, stopped.k, 0.8 * asked.max_df)
        pilot = replace(pilot, penalty=factor * pilot.penalty)
    return TrainingFit.of(stopped, sample, tuning.scale, progress.part(0.95, 1, "finishing"))


def _penalty_factor(spectrum: Spectrum, k: int, df: float) -> float:
    """What the penalty must be multiplied by, for iteration k to have so many df."""
    eigenvalues, counts = spectrum.distribution()
    eigenvalues = np.minimum(eigenvalues, 1 - 1e-12)

    def excess(log_factor: float) -> float:
        shrunk = eigenvalues / (eigenvalues + np.exp(log_factor) * (1 - eigenvalues))
        return float(shares(shrunk, np.array([k]))[0] @ counts) - df

    return float(np.exp(decreasing_root(excess, 0.0)))
