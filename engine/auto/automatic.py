"""The smoother `auto`: tunes a composite pilot, fits it, and validates the whole procedure."""

from dataclasses import dataclass, replace

import numpy as np

from engine.assessment.advice import AutoAdvice
from engine.assessment.training_fit import TrainingFit
from engine.assessment.validation import HeldOutRows, ValidationPlan
from engine.auto.report import report
from engine.auto.scale_choice import candidate_scales
from engine.auto.search_space import SearchSpace
from engine.auto.tuning import Tuning, tune
from engine.inputs.column_choice import RICH_COLUMNS
from engine.inputs.defaults import resolve, resolve_for_fold
from engine.inputs.expansion import Expansion, Kind
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened
from engine.inputs.settings import Budget, Settings
from engine.inputs.target_scale import IDENTITY, SCALES
from engine.numerics.arrays import Ints
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.pilots.bandwidths import decreasing_root
from engine.procedure import Columns, Fitted
from engine.solvers.composite_plan import MOST_CHOLESKY_ROWS
from engine.solvers.cost import Shape, SolveEstimate, composite_estimate
from engine.solvers.spectrum import Spectrum, shares
from engine.stopping.stopped_fit import Problem, choose_k

# Where time is no feature, tuning cuts it into this many spans. More follow a faster drift, but
# leave fewer rows to measure each span's effect. Found by trial.
MOST_TIME_SPANS = 40
# A small table gets fewer spans, of about this many rows, so that a span's effect is not noise.
ROWS_PER_TIME_SPAN = 4

# The pilot's penalty over the noise variance. It makes S too smooth, as the method needs, and a
# few iterations make up the difference.
OVERSMOOTHING = 3.0
# The first k that this penalty leaves too smooth. A higher `min_iterations` raises it in step.
USUAL_FIRST_K = 2
# A further factor with groups or time, whose held-out rows may want a far smoother fit than the
# likelihood does.
STRUCTURED_OVERSMOOTHING = 3.0

# A fit that passes `max_df` is solved again with a higher penalty. This bounds the solves.
MOST_SOLVES = 5
# The new penalty aims at this share of `max_df`. The df are often estimates, and aiming at the
# limit itself would often cost another solve.
AIMED_SHARE_OF_MAX_DF = 0.8
# An eigenvalue of exactly 1 would not shrink under any penalty.
LARGEST_EIGENVALUE = 1 - 1e-12


@dataclass(frozen=True)
class _Milestones:
    """The share of the progress that is done after each stage. These only pace the progress bar."""

    tuned: float
    validated: float


# Where one tuning serves the folds and the final fit.
WITH_ONE_TUNING = _Milestones(tuned=0.3, validated=0.65)
# On a small table, tuning several times takes most of the time.
WITH_SEVERAL_TUNINGS = _Milestones(tuned=0.65, validated=0.9)
# The share of one fit's progress that is done once k is chosen.
K_CHOSEN_PROGRESS = 0.95


class AutomaticProcedure:
    """It screens the rows, learns the pilot and the target's scale, and always validates."""

    column_rules = RICH_COLUMNS
    learns_noise_scale = True
    advice = AutoAdvice()

    def estimate(self, settings: Settings, shape: Shape, budget: Budget) -> SolveEstimate:
        return composite_estimate(settings, shape, budget)

    def screen(self, sample: Sample) -> Screened:
        return Screened.of(sample)

    def for_selection(self, settings: Settings, resolved: Settings) -> Settings:
        # Tuning for every candidate set of features would cost too much; this pilot needs none.
        return settings.model_copy(update={"smoother": "matern", "criterion": resolved.criterion})

    def fit(self, columns: Columns, budget: Budget, progress: Progress) -> Fitted:
        """Tunes, fits and tests each fold, and then fits all rows."""
        sample = columns.sample
        asked = columns.settings
        resolved = resolve(asked, sample.rows, sample.features, sample.scheme)
        plan = ValidationPlan.of(sample, asked.seed)
        milestones = WITH_ONE_TUNING if _tunes_once(plan) else WITH_SEVERAL_TUNINGS

        tuning = progress.part(0, milestones.tuned, "tuning")
        tunings = _tunings(sample, columns.expansion, plan=plan, asked=asked, progress=tuning)
        *_, final_tuning = tunings

        validating = progress.part(milestones.tuned, milestones.validated, "validating")
        held_out = _held_out(
            columns, plan, tunings, resolved=resolved, budget=budget, progress=validating
        )

        training = _fit(
            sample,
            final_tuning,
            settings=resolved,
            max_df=asked.max_df,
            budget=budget,
            progress=progress.part(milestones.validated, 1),
            brief=False,
        )
        if training.scale != IDENTITY:  # asking for "identity" would also lift the limits
            resolved = resolved.model_copy(update={"target_scale": training.scale.name})
        return Fitted(
            training=training,
            settings=resolved,
            held_out=held_out,
            choice=report(training, final_tuning, columns.expansion, columns.features),
        )


def _held_out(
    columns: Columns,
    plan: ValidationPlan,
    tunings: list[Tuning],
    *,
    resolved: Settings,
    budget: Budget,
    progress: Progress,
) -> HeldOutRows:
    """What each fold of the plan predicts for its test rows."""
    sample = columns.sample
    asked = columns.settings
    # Larger folds take their turns, and each uses all threads.
    side_by_side = sample.rows <= MOST_CHOLESKY_ROWS

    def one_fold(number: int) -> HeldOutRows:
        fold = plan.folds[number]
        training_rows = sample.take(fold.train)
        settings = resolve_for_fold(asked, resolved, training_rows)
        fold_progress = SILENT
        if not side_by_side:
            count = len(plan.folds)
            fold_progress = progress.part(number / count, (number + 1) / count).as_one_stage()
        training = _fit(
            training_rows,
            tunings[fold.tuning],
            settings=settings,
            max_df=asked.max_df,
            budget=budget,
            progress=fold_progress,
            brief=True,
        )
        return HeldOutRows.of(training, sample, fold.test, number)

    numbers = range(len(plan.folds))
    return HeldOutRows.joined(list(ordered_map(one_fold, numbers, progress, parallel=side_by_side)))


def _tunes_once(plan: ValidationPlan) -> bool:
    return len(plan.tunings) == 1 and plan.serves_final_fit


def _tunings(
    sample: Sample,
    expansion: Expansion,
    *,
    plan: ValidationPlan,
    asked: Settings,
    progress: Progress,
) -> list[Tuning]:
    """The plan's tunings, and one on all rows if none of them will do. The last is the final."""
    is_trend = expansion.kinds == Kind.TREND
    grouped = sample
    if sample.times is not None and not is_trend.any():
        grouped = _grouped_by_time(sample)

    def tuning_on(rows: Ints) -> Tuning:
        tuned_rows = grouped.take(rows)
        # The final fit's coordinates must span all rows; a fold's must not span its test rows.
        spanned = sample if plan.serves_final_fit else tuned_rows
        space = SearchSpace.of(spanned, is_trend, expansion.gap_codes)
        if asked.target_scale:
            candidates = [SCALES[asked.target_scale]]
        else:
            candidates = candidate_scales(tuned_rows.y, least=sample.y.min())
        # Several tunings run side by side, so they report only that they are done.
        own_progress = progress if _tunes_once(plan) else SILENT
        return tune(
            space, tuned_rows, candidates=candidates, seed=asked.seed, progress=own_progress
        )

    row_sets = list(plan.tunings)
    if not plan.serves_final_fit:
        row_sets.append(np.arange(sample.rows))
    return list(ordered_map(tuning_on, row_sets, progress))


def _grouped_by_time(sample: Sample) -> Sample:
    """Makes spans of time the groups, so that no feature takes credit for a drift in time."""
    assert sample.times is not None
    ranks = np.searchsorted(np.sort(sample.times), sample.times)
    spans = min(MOST_TIME_SPANS, sample.rows // ROWS_PER_TIME_SPAN + 1)
    return replace(sample, groups=ranks * spans // sample.rows)


def _fit(
    sample: Sample,
    tuning: Tuning,
    *,
    settings: Settings,
    max_df: float | None,
    budget: Budget,
    progress: Progress,
    brief: bool,
) -> TrainingFit:
    """Iterates an oversmoothed version of the tuned pilot on these rows, and chooses k.

    `max_df` is the user's own limit, if any. A `brief` fit serves only to predict held-out rows.
    """
    scaled = replace(tuning.weighted(sample), y=tuning.scale.transform(sample.y))
    pilot = replace(tuning.pilot, penalty=_oversmoothing(sample, settings) * tuning.pilot.penalty)
    for attempt in range(MOST_SOLVES):
        # Progress cannot go back, so it stands still during any further solve.
        solving = progress.part(1, 1) if attempt else progress.part(0, K_CHOSEN_PROGRESS)
        problem = Problem(sample=scaled, settings=settings, budget=budget, pilot=pilot, brief=brief)
        stopped = choose_k(problem, solving)
        if max_df is None or stopped.spectrum.df(stopped.k) <= max_df:
            break
        factor = _penalty_factor(stopped.spectrum, stopped.k, AIMED_SHARE_OF_MAX_DF * max_df)
        pilot = replace(pilot, penalty=factor * pilot.penalty)
    finishing = progress.part(K_CHOSEN_PROGRESS, 1, "finishing")
    is_limited = settings.target_scale != "identity"  # which asks for the plain fit
    return TrainingFit.of(stopped, sample, tuning.scale, finishing, is_limited=is_limited)


def _oversmoothing(sample: Sample, settings: Settings) -> float:
    """The penalty over the noise variance, such that the first k allowed is still too smooth."""
    first_k = settings.min_iterations or USUAL_FIRST_K
    factor = OVERSMOOTHING * max(first_k / USUAL_FIRST_K, 1)
    if sample.scheme != "rows":
        factor *= STRUCTURED_OVERSMOOTHING
    return factor


def _penalty_factor(spectrum: Spectrum, k: int, df: float) -> float:
    """What the penalty must be multiplied by, for iteration k to have so many df."""
    eigenvalues, counts = spectrum.distribution()
    eigenvalues = np.minimum(eigenvalues, LARGEST_EIGENVALUE)

    def excess_df(log_factor: float) -> float:
        # An eigenvalue l = e / (e + penalty) becomes l / (l + factor (1 - l)).
        shrunk = eigenvalues / (eigenvalues + np.exp(log_factor) * (1 - eigenvalues))
        (kept,) = shares(shrunk, np.array([k]))
        return float(kept @ counts) - df

    return float(np.exp(decreasing_root(excess_df, 0.0)))
