"""The smoother `auto`: chooses a family, tunes a composite pilot, validates it, and fits it."""

from dataclasses import dataclass, replace

import numpy as np

from engine.auto.candidates.candidate import Candidate
from engine.auto.candidates.family_choice import (
    beats,
    clearly_beats,
    has_long_tailed_errors,
    is_mostly_noise,
    likeliest_family,
    log_family,
)
from engine.auto.candidates.gaussian import GaussianCandidate
from engine.auto.candidates.linked import LinkedCandidate
from engine.auto.direction_cost import direction_notices
from engine.auto.job import Job
from engine.auto.report import report
from engine.auto.tuning.scale_choice import candidate_scales
from engine.auto.tuning.tune import Tuning
from engine.columns.column_choice import RICH_COLUMNS
from engine.columns.expansion import Kind
from engine.diagnostics.advice import AutoAdvice
from engine.inputs.sample import Sample
from engine.inputs.screening import Screened
from engine.inputs.settings import Budget, Settings
from engine.numerics.progress import Progress
from engine.procedure import Columns, Fitted
from engine.solvers.cost import Shape, SolveEstimate, composite_estimate
from engine.targets.families import LinkedFamily, asked_family
from engine.targets.target_scale import IDENTITY, SCALES, TargetScale
from engine.validation.edges import supported_trend
from engine.validation.totals import Totals


@dataclass(frozen=True)
class _Milestones:
    """The share of the progress that is done after each stage. These only pace the progress bar."""

    tuned: float
    validated: float


# Where one tuning serves the folds and the final fit.
WITH_ONE_TUNING = _Milestones(tuned=0.3, validated=0.65)
# On a small table, tuning several times takes most of the time.
WITH_SEVERAL_TUNINGS = _Milestones(tuned=0.65, validated=0.9)


class AutomaticProcedure:
    """It screens the rows, learns the pilot and the family, and always validates."""

    column_rules = RICH_COLUMNS
    learns_noise_scale = True
    advice = AutoAdvice()

    def estimate(self, settings: Settings, shape: Shape, budget: Budget) -> SolveEstimate:
        return composite_estimate(settings, shape, budget)

    def screen(self, sample: Sample, settings: Settings) -> Screened:
        return Screened.of(sample, settings)

    def for_selection(self, settings: Settings, resolved: Settings) -> Settings:
        # Tuning for every candidate set of features would cost too much; this pilot needs none.
        plain = {"smoother": "matern", "family": None, "tweedie_power": None, "monotone": None}
        return settings.model_copy(update=plain | {"criterion": resolved.criterion})

    def fit(self, columns: Columns, budget: Budget, progress: Progress) -> Fitted:
        job = Job.of(columns, budget)
        milestones = WITH_ONE_TUNING if job.tunes_once else WITH_SEVERAL_TUNINGS
        tuned = milestones.tuned / milestones.validated
        stages = _Stages(progress.part(0, milestones.validated), tuned)
        candidate = _chosen_candidate(job.without_directions(), stages)
        notices = []
        if job.resolved.monotone:
            # The free fit lends its family and its tunings, and shows what the directions cost.
            free = candidate
            candidate = free.validated_for(job, stages.again().validating())
            notices = direction_notices(job.sample, free.held_out, candidate.held_out)
        training = candidate.fit_all_rows(progress.part(milestones.validated, 1))
        # A fixed direction has curves of its own, and a date's line goes on in any case.
        is_free = [each.name not in (job.resolved.monotone or ()) for each in job.sample.features]
        free_numbers = np.flatnonzero(is_free & (columns.expansion.kinds == Kind.VALUE))
        return Fitted(
            trend=supported_trend(
                training, free_numbers, is_log=candidate.settings.target_scale == "log"
            ),
            training=training,
            settings=candidate.settings,
            held_out=candidate.held_out,
            notices=notices,
            choice=report(training, candidate.tunings[-1], columns.expansion, columns.features),
        )


@dataclass(frozen=True)
class _Stages:
    """The progress of the first candidate. It cannot go back, so it stands still for any other."""

    whole: Progress
    tuned: float  # the share that tuning takes

    def tuning(self) -> Progress:
        return self.whole.part(0, self.tuned, "tuning")

    def validating(self) -> Progress:
        return self.whole.part(self.tuned, 1, "validating")

    def again(self) -> "_Stages":
        return _Stages(self.whole.part(1, 1, "validating").as_one_stage(), self.tuned)


def _chosen_candidate(job: Job, stages: _Stages) -> Candidate:
    """Validates the likeliest way to fit, and others only where its held-out rows cast doubt."""
    if job.asked.target_scale is not None:
        return _gaussian(job, [SCALES[job.asked.target_scale]], stages)
    asked = asked_family(job.resolved, job.sample.y)
    family = asked or likeliest_family(job.sample)

    if isinstance(family, LinkedFamily):
        linked = _linked(job, family, stages)
        if asked or family.name == "binomial":
            return linked
        return _link_or_identity(job, linked, stages.again())

    gaussian = _gaussian(job, None, stages)
    if job.sample.is_series:
        # A backtest's totals are off whenever the level moved, so they cannot judge a transform.
        return gaussian
    stages = stages.again()
    if gaussian.is_transformed:
        if not Totals(job.sample, gaussian.held_out).shows_bias():
            return gaussian
        # The noise differs between rows, so no one correction undoes the transform.
        if asked:
            return _gaussian(job, [IDENTITY], stages)
        return _in_place_of_transform(job, gaussian, stages)
    if not asked and has_long_tailed_errors(gaussian.held_out, job.sample):
        linked = _linked(job, log_family(job.sample), stages)
        if beats(linked.held_out, gaussian.held_out, job.sample):
            return linked
    return gaussian


def _linked(job: Job, family: LinkedFamily, stages: _Stages) -> LinkedCandidate:
    tunings = job.tunings(scales=lambda _: [IDENTITY], progress=stages.tuning(), family=family)
    return LinkedCandidate.validated(job, family, tunings, stages.validating())


def _in_place_of_transform(job: Job, biased: GaussianCandidate, stages: _Stages) -> Candidate:
    linked = _linked(job, log_family(job.sample), stages)
    if not clearly_beats(biased.held_out, linked.held_out, job.sample):
        return linked
    return _link_or_identity(job, linked, stages)


def _gaussian(job: Job, scales: list[TargetScale] | None, stages: _Stages) -> GaussianCandidate:
    """Without `scales`, tuning chooses among those that suit the target."""

    def candidates(rows: Sample) -> list[TargetScale]:
        return scales or candidate_scales(rows, least=job.sample.y.min())

    tunings = job.tunings(scales=candidates, progress=stages.tuning())
    return GaussianCandidate.validated(job, tunings, stages.validating())


def _link_or_identity(job: Job, linked: LinkedCandidate, stages: _Stages) -> Candidate:
    """The identity is first tried with the link's tunings. Only if it wins does it get its own."""
    if is_mostly_noise(linked.held_out, job.sample):
        return linked
    borrowed: list[Tuning] = [replace(tuning, scale=IDENTITY) for tuning in linked.tunings]
    trial = GaussianCandidate.validated(job, borrowed, stages.validating())
    if not clearly_beats(trial.held_out, linked.held_out, job.sample):
        return linked
    return _gaussian(job, [IDENTITY], stages.again())
