"""Runs bias reduction from several pilots, and keeps the one that predicts left-out rows best."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from engine.assessment.training_fit import TrainingFit
from engine.auto.tuning import Tuning, tune
from engine.auto.warps import CLAMP_MARGIN, standardised_embedding, winsorised
from engine.inputs.defaults import DEFAULT_DF, resolve
from engine.inputs.sample import Sample
from engine.inputs.settings import IN_SAMPLE_CRITERIA, Budget, Settings
from engine.numerics.arrays import Floats, sample_rows
from engine.numerics.parallel import ordered_map
from engine.numerics.progress import SILENT, Progress
from engine.pilots.bandwidths import bandwidths_for, margins
from engine.pilots.base import Pilot
from engine.pilots.embedding import scaled_embedding
from engine.pilots.kernel import KernelPilot
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import Radial
from engine.stopping.criteria import finite_or_none
from engine.stopping.stopped_fit import Problem, StoppedFit, choose_k
from engine.summary import AutoChoice, Candidate

# Tuning for every candidate set of features would cost too much; this pilot needs none.
SELECTION_PILOT: dict[str, Any] = {"smoother": "matern"}
SPLINE_DF = 1.1
# The Matérn pilot's penalty over the likelihood's: two iterations make up the difference.
OVERSMOOTHING = 2.5
CONTEST_ROWS = 1500


@dataclass(frozen=True)
class CandidatePilot:
    name: str
    pilot: Pilot
    tuned: bool


def fit_automatically(
    sample: Sample, asked: Settings, budget: Budget, progress: Progress
) -> tuple[StoppedFit, AutoChoice]:
    settings = resolve(asked, sample.rows, sample.features)
    tuned, judged = (0.7, 0.98) if sample.rows <= CONTEST_ROWS else (0.25, 0.4)
    trimmed = winsorised(sample)
    tuning = tune(trimmed, settings.seed, progress.part(0, tuned, "tuning"))
    part = sample.take(sample_rows(sample.rows, CONTEST_ROWS, settings.seed))
    pilots = _candidate_pilots(trimmed, tuning, part.rows)
    del trimmed
    on_subsample = Settings(
        smoother="auto",
        criterion=settings.criterion if settings.criterion in IN_SAMPLE_CRITERIA else "aicc",
        solver="exact",
        **{name: getattr(asked, name) for name in ("min_iterations", "max_iterations", "max_df")},
    )
    on_subsample = resolve(on_subsample, part.rows, part.features)

    def run(candidate: CandidatePilot) -> tuple[Candidate, StoppedFit]:
        stopped = choose_k(Problem(part, on_subsample, budget, candidate.pilot), SILENT)
        return _judged(candidate, stopped), stopped

    results = list(ordered_map(run, pilots, progress.part(tuned, judged, "comparing pilots")))
    scores = [
        (found.df > (asked.max_df or np.inf), np.inf if found.loo_rmse is None else found.loo_rmse)
        for found, _ in results
    ]
    best = scores.index(min(scores))
    winner, stopped = pilots[best], results[best][1]
    candidates = [found for found, _ in results]
    del results
    problem = Problem(sample, settings, budget, winner.pilot)
    reusable = part.rows == sample.rows and settings.solver != "low_rank"
    stopped = choose_k(
        problem, progress.part(judged, 1), spectrum=stopped.spectrum if reusable else None
    )
    if winner.tuned:
        stopped.optimism = float(np.sqrt(1 + 2 * len(sample.features) / sample.rows))
    return stopped, _report(winner, candidates, tuning, part)


def _candidate_pilots(sample: Sample, tuning: Tuning, rows: int) -> list[CandidatePilot]:
    matern = SplinePilot(tuning.embedding, Radial(None), 1, penalty=OVERSMOOTHING * tuning.noise)
    pilots = [CandidatePilot("matern, learned scales", matern, tuned=True)]
    if SPLINE_DF * (tuning.embedding.dimensions + 1) < rows - 3:
        embeddings = {
            "learned scales": tuning.embedding,
            "standardised": standardised_embedding(sample),
        }
        pilots += [
            CandidatePilot(
                f"duchon {name}, {scaling}",
                SplinePilot(embedding, Radial(exponent), 2, SPLINE_DF),
                tuned=embedding is tuning.embedding,
            )
            for scaling, embedding in embeddings.items()
            for name, exponent in (("r", 1.0), ("r^3", 3.0))
        ]
    bandwidths = bandwidths_for(margins(sample, "gaussian", DEFAULT_DF), DEFAULT_DF)
    embedding = scaled_embedding(sample, bandwidths, CLAMP_MARGIN)
    kernel = KernelPilot(embedding, "gaussian", sample.by_name(bandwidths))
    return [*pilots, CandidatePilot("kernel", kernel, tuned=False)]


def _judged(candidate: CandidatePilot, stopped: StoppedFit) -> Candidate:
    left_out = TrainingFit.of(stopped, SILENT).left_out
    # A pilot that interpolates many rows cannot be judged on the others.
    judgeable = len(left_out.errors) >= 0.9 * stopped.spectrum.sample.rows
    return Candidate(
        name=candidate.name,
        iterations=stopped.k,
        df=stopped.spectrum.df(stopped.k),
        loo_rmse=finite_or_none(left_out.rmse) if judgeable else None,
    )


def _report(
    winner: CandidatePilot, candidates: list[Candidate], tuning: Tuning, part: Sample
) -> AutoChoice:
    embedding = winner.pilot.embedding
    stretch = np.abs(embedding.slopes(part.x, np.ones((part.rows, embedding.dimensions))))
    transforms: dict[str, Literal["linear", "warped", "levels"]] = {}
    scales: Floats = np.empty(len(part.features))
    for column, feature in enumerate(part.features):
        if feature.levels:
            table = embedding.tables[column]
            transforms[feature.name] = "levels"
            scales[column] = 1 / np.linalg.norm(table - np.roll(table, 1, axis=0), axis=1).mean()
        else:
            least, typical, most = np.quantile(stretch[:, column], [0.05, 0.5, 0.95])
            transforms[feature.name] = "warped" if most > 1.5 * least else "linear"
            scales[column] = 1 / (typical or most or 1.0)
    return AutoChoice(
        chosen=winner.name,
        candidates=candidates,
        tuning_rows=tuning.rows,
        transforms=transforms,
        scales=part.by_name(scales),
    )
