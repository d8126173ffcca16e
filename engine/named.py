"""A fit with a named smoother: exactly the paper's method, with the pilot that was asked for."""

from dataclasses import replace

from engine.columns.column_choice import PLAIN_COLUMNS
from engine.diagnostics.advice import NamedAdvice
from engine.errors import Notice
from engine.inputs.defaults import resolve, resolve_for_fold
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import SILENT, Progress
from engine.pilots.base import Pilot
from engine.pilots.from_settings import named_pilot
from engine.procedure import Columns, Fitted
from engine.solvers.cost import Shape, SolveEstimate, named_estimate
from engine.stopping.stopped_fit import Problem, StoppedFit, choose_k
from engine.targets.target_scale import SCALES, TargetScale
from engine.validation.held_out import HeldOutRows, ValidationPlan
from engine.validation.training_fit import TrainingFit

# These only pace the progress bar. Of one fit, the shares done once it has its pilot and its k.
PILOT_FOUND = 0.02
K_CHOSEN = 0.94
# With groups or time, the share that the final fit takes. The folds take the rest.
FINAL_FIT_SHARE = 0.25


class NamedProcedure:
    """It fits every row as it is, and validates only with groups or time."""

    column_rules = PLAIN_COLUMNS
    learns_noise_scale = False
    advice = NamedAdvice()

    def estimate(self, settings: Settings, shape: Shape, budget: Budget) -> SolveEstimate:
        return named_estimate(settings, shape, budget, rank=None)

    def screen(self, sample: Sample, settings: Settings) -> Screened:
        if settings.wild_targets == "drop":
            return Screened.without_wild(sample)
        return Screened.whole(sample)

    def for_selection(self, settings: Settings, resolved: Settings) -> Settings:
        return settings

    def fit(self, columns: Columns, budget: Budget, progress: Progress) -> Fitted:
        sample = columns.sample
        resolved = resolve(columns.settings, sample.rows, sample.features, sample.scheme)
        validates = sample.scheme != "rows"
        share = FINAL_FIT_SHARE if validates else 1.0

        stopped, notices = stop_named(sample, resolved, budget, progress.part(0, K_CHOSEN * share))
        training = TrainingFit.of(
            stopped,
            sample,
            _scale(resolved),
            progress.part(K_CHOSEN * share, share, "finishing"),
            answers_new_levels=columns.answers_gaps,
        )
        held_out = None
        if validates:
            held_out = _held_out(columns, resolved, budget, progress.part(share, 1, "validating"))
        return Fitted(
            training=training,
            settings=resolved.model_copy(update={"target_scale": training.scale.name}),
            held_out=held_out,
            notices=notices,
        )


def stop_named(
    sample: Sample, settings: Settings, budget: Budget, progress: Progress
) -> tuple[StoppedFit, list[Notice]]:
    """Builds the pilot and chooses k. Also gives any warnings about the pilot.

    `settings` are resolved.
    """
    scaled = replace(sample, y=_scale(settings).transform(sample.y))
    progress.part(0, PILOT_FOUND, "tuning")
    pilot, notices = named_pilot(scaled, settings)

    def retuned(rows: Sample) -> Pilot:
        pilot_for_rows, _ = named_pilot(rows, settings)
        return pilot_for_rows

    problem = Problem(sample=scaled, settings=settings, budget=budget, pilot=pilot, retuned=retuned)
    return choose_k(problem, progress.part(PILOT_FOUND, 1)), notices


def _scale(settings: Settings) -> TargetScale:
    return SCALES[settings.target_scale or "identity"]


def _held_out(
    columns: Columns, resolved: Settings, budget: Budget, progress: Progress
) -> HeldOutRows:
    """Each fold builds its own pilot and chooses its own k."""
    sample = columns.sample
    folds = ValidationPlan.of(sample, resolved.seed).folds
    predicted = []
    for number, fold in enumerate(folds):
        progress(number / len(folds))
        rows = sample.take(fold.train)
        settings = resolve_for_fold(columns.settings, resolved, rows)
        stopped, _ = stop_named(rows, settings, budget, SILENT)
        training = TrainingFit.of(stopped, rows, _scale(resolved), SILENT)
        predicted.append(HeldOutRows.of(training, sample, fold.test, number))
    return HeldOutRows.joined(predicted)
