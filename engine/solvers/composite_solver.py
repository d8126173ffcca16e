"""A composite pilot's spectrum: dense, by landmarks, or by a factor and Lanczos's process.

With K the covariance and W the weights, the pilot is S = K (K + penalty W^-1)^-1. Landmarks
approximate K by F F', where F holds r features for each row.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import Budget, Settings
from engine.numerics import lapack
from engine.numerics.arrays import Floats, row_dots, sample_rows
from engine.numerics.parallel import eigh, product
from engine.numerics.progress import SILENT, Progress
from engine.pilots.basis import Variance
from engine.pilots.cell_basis import CellBasis
from engine.pilots.cell_variance import CellVariance, LandmarkFeatures
from engine.pilots.composite import CompositePilot
from engine.pilots.partition import Partition
from engine.solvers.cells import Cells, CellSolver
from engine.solvers.composite_plan import CompositePlan, most_steps
from engine.solvers.cost import Shape, SolveEstimate, composite_estimate
from engine.solvers.lanczos import KrylovSpectrum, Lanczos
from engine.solvers.landmarks import SMALLEST_EIGENVALUE, Landmarks, choose_landmarks, gram_blocks
from engine.solvers.solver import LikelyK, Task
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, RankRequest, Spectrum

# Cells are left out when landmarks miss less than this share of the penalty, in the mean row.
# So little is not worth the cells' time. Found by trial.
NEGLIGIBLE_MISS = 0.002
# A fit on landmarks alone may lose so many df for each row. Found by trial.
LOST_DF_PER_ROW = 0.02
# No more landmarks are added once S loses only this much of its trace. Found by trial.
ENOUGH_LOST_TRACE = 0.1
# Under a large penalty, they must still miss no more of K than this a row. Found by trial.
ENOUGH_MISS_PER_ROW = 1e-3
# A brief fit only predicts held-out rows, so it may lose more.
BRIEF_LOST_TRACE = 2.0
# The rows from which the lost trace is estimated. More are steadier, and cost r^2 each.
LOST_TRACE_ROWS = 1000

# Up to so many rows, the variance comes from one cell of them all, which is exact.
EXACT_VARIANCE_ROWS = 1000
# Past that, it comes from so many landmarks, and from small cells. Larger sizes bring it nearer
# the exact variance, and slow every interval. Found by trial.
VARIANCE_RANK = 320
# The rows in each of those cells, which are factored again on demand. Found by trial.
VARIANCE_CELL_ROWS = 192
# Past so many rows the variance gets half that rank, since its set-up costs n r^2.
MOST_ROWS_FOR_FULL_VARIANCE_RANK = 50_000
# A floor for the noise variance, which keeps the cells' matrices positive definite.
LEAST_NOISE = 1e-12
# The relative lift of a diagonal, so that rounding cannot break a Cholesky factorisation.
JITTER = 1e-13

# The progress at which the landmarks are chosen. A rough guess at their share of the time.
LANDMARKS_DONE = 0.1
# The progress at which the cells are factored. Lanczos's process takes the rest.
FACTORS_DONE = 0.6

_NO_LANDMARKS = Landmarks(rows=np.empty(0, np.int64), whitening=np.empty((0, 0)))


class CompositeSolver:
    """The solver of the composite pilot. `CompositePlan` sizes it from the rows and the budget."""

    grows_rank = False

    def decompose(
        self, pilot: CompositePilot, task: Task, likely_k: LikelyK, progress: Progress
    ) -> Spectrum:
        plan = CompositePlan.of(task.sample.rows, task.settings, task.budget, brief=task.brief)
        seed = task.settings.seed
        return decompose_composite(
            pilot, task.sample, plan, seed=seed, likely_k=likely_k, progress=progress
        )

    def decompose_like(
        self, whole: Spectrum, pilot: CompositePilot, task: Task, progress: Progress
    ) -> Spectrum:
        brief = whole.algorithm != "eigen"
        plan = CompositePlan.of(whole.sample.rows, task.settings, task.budget, brief=brief)
        if whole.steps:
            # Probes estimate the df, which a held-out loss does not use.
            plan = replace(plan, steps=whole.steps, probes=1)
        seed = task.settings.seed
        return decompose_composite(
            pilot, task.sample, plan, seed=seed, likely_k=None, progress=progress
        )

    def rank_suffices(self, spectrum: Spectrum, k: int) -> bool:
        # Cells make up for what landmarks miss. Without cells, what is missed acts as noise.
        allowed = LOST_DF_PER_ROW * spectrum.sample.rows
        return spectrum.algorithm != "landmarks" or spectrum.lost_df(k) <= allowed

    def estimate(
        self, settings: Settings, shape: Shape, budget: Budget, rank: int | None
    ) -> SolveEstimate:
        return composite_estimate(settings, shape, budget)


def decompose_composite(
    pilot: CompositePilot,
    sample: Sample,
    plan: CompositePlan,
    seed: int,
    likely_k: LikelyK | None,
    progress: Progress,
) -> Spectrum:
    """The spectrum, by the plan's algorithm.

    Lanczos's process runs on until it serves the k that `likely_k` finds, or may run no further.
    Without `likely_k`, it takes the plan's steps and no more.
    """
    if plan.algorithm == "eigen":
        return _dense(pilot, sample)

    tried = _NO_LANDMARKS
    if most := max(plan.rank, plan.rank_alone):
        choosing = progress.part(0, LANDMARKS_DONE)
        tried = _landmarks(pilot, sample, rank=most, seed=seed, brief=plan.brief, progress=choosing)
        if (
            plan.algorithm == "landmarks"
            or _lost_trace(pilot, sample, tried) < NEGLIGIBLE_MISS * sample.rows
        ):
            return _low_rank(pilot, sample, tried, progress.part(LANDMARKS_DONE, 1))
    landmarks = tried.leading(plan.rank)
    lost_trace = _lost_trace(pilot, sample, landmarks) if plan.rank else 0.0

    solver = CellSolver(
        Cells.of(pilot, sample, landmarks, plan.cell_rows),
        weights=sample.weights,
        spare_bytes=plan.spare_bytes,
        progress=progress.part(LANDMARKS_DONE, FACTORS_DONE),
    )
    process = Lanczos(solver.smooth, sample, probes=plan.probes, seed=seed)

    def spectrum_so_far() -> KrylovSpectrum:
        eigenvalues, coordinates, vectors = process.of_target()
        smoothed, transform = solver.smooth_with_coefficients(vectors)
        nodes, counts = process.distribution()
        return KrylovSpectrum(
            pilot=pilot,
            sample=sample,
            eigenvalues=eigenvalues,
            coordinates=coordinates,
            basis=solver.basis,
            transform=transform,
            metric=sample.weights,
            variance_rule=partial(_cell_variance, pilot, landmarks if plan.rank else tried),
            noise_rule=_ridge_noise,
            vectors=vectors,
            smoothed=smoothed,
            nodes=nodes,
            counts=counts,
            steps=process.steps,
            algorithm=plan.algorithm,
            landmark_count=len(landmarks.rows),
            lost_trace=lost_trace,
        )

    progress = progress.part(FACTORS_DONE, 1)
    process.run_to(plan.steps, progress)
    spectrum = spectrum_so_far()
    if likely_k is None:
        return spectrum
    most = most_steps(sample.rows)
    while process.steps < most and likely_k(spectrum) >= spectrum.most_iterations:
        # The first run used up the progress, so later ones only offer a chance to cancel.
        process.run_to(min(2 * process.steps, most), progress.part(1, 1))
        spectrum = spectrum_so_far()
    return spectrum


def _dense(pilot: CompositePilot, sample: Sample) -> ExactSpectrum:
    """W^(1/2) K W^(1/2) = U diag(e) U' gives S the eigenvalues e / (e + penalty)."""
    points = pilot.embedding(sample.x)
    root = np.sqrt(sample.weights)[:, None]
    covariance_eigenvalues, vectors = eigh(pilot.covariance.between(points, points) * root * root.T)
    shrinkage = 1 / (np.maximum(covariance_eigenvalues, 0) + pilot.penalty)
    duals = root * vectors * shrinkage
    vectors /= root
    return ExactSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=np.maximum(covariance_eigenvalues, 0) * shrinkage,
        coordinates=(sample.weights * sample.centred) @ vectors,
        basis=CellBasis.single(pilot.covariance, points),
        transform=_with_additive(pilot, points, duals),
        metric=sample.weights,
        variance_rule=partial(_cell_variance, pilot, _NO_LANDMARKS),
        noise_rule=_ridge_noise,
        vectors=vectors,
        orthogonal=True,
    )


def _with_additive(pilot: CompositePilot, centres: Floats, duals: Floats) -> Floats:
    """The basis's coefficients for the functions K(., centres) duals.

    The basis holds K's additive terms apart from its radial parts, and lists them first.
    """
    additive_terms = centres[:, pilot.covariance.coordinates :]
    return np.vstack([additive_terms.T @ duals, duals])


def _landmarks(
    pilot: CompositePilot,
    sample: Sample,
    *,
    rank: int,
    seed: int,
    progress: Progress,
    brief: bool = False,
) -> Landmarks:
    # The request counts what K loses of its trace, which is the penalty times what S loses.
    enough_trace = min(ENOUGH_LOST_TRACE * pilot.penalty, ENOUGH_MISS_PER_ROW * sample.rows)
    if brief:
        enough_trace = BRIEF_LOST_TRACE * pilot.penalty
    request = RankRequest(most=rank, seed=seed, enough_trace=enough_trace)
    return choose_landmarks(sample, pilot.embedding, pilot.covariance, request, progress)


def _features(pilot: CompositePilot, sample: Sample, landmarks: Landmarks) -> LandmarkFeatures:
    points = pilot.embedding(sample.x[landmarks.rows])
    return LandmarkFeatures(pilot.covariance, points, landmarks.inverse_root())


def _lost_trace(pilot: CompositePilot, sample: Sample, landmarks: Landmarks) -> float:
    """The trace that S loses, trace(W (K - F F')) / penalty, estimated from some of the rows."""
    rows = sample_rows(sample.rows, LOST_TRACE_ROWS)
    features = _features(pilot, sample, landmarks)
    points = pilot.embedding(sample.x[rows])
    whitened = features.whiten(features.kernel(points))
    missed = np.maximum(pilot.covariance.diagonal(points) - row_dots(whitened, whitened), 0)
    return float(np.mean(sample.weights[rows] * missed)) * sample.rows / pilot.penalty


def _low_rank(
    pilot: CompositePilot, sample: Sample, landmarks: Landmarks, progress: Progress
) -> LowRankSpectrum:
    """F'WF = V diag(e) V', streamed over the rows, gives S the eigenvalues e / (e + penalty)."""
    features = _features(pilot, sample, landmarks)
    missed = np.empty(sample.rows)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        """This block's part of F'WF and F'Wy. Fills in `missed`."""
        points = pilot.embedding(sample.x[rows])
        root = np.sqrt(sample.weights[rows])
        whitened = features.whiten(features.kernel(points))
        diagonal = pilot.covariance.diagonal(points)
        missed[rows] = np.maximum(diagonal - row_dots(whitened, whitened), 0)
        whitened *= root[:, None]
        return whitened.T @ whitened, (root * sample.centred[rows]) @ whitened

    gram, cross = gram_blocks(moments, sample.rows, len(landmarks.rows), progress)
    sizes, rotation = eigh(gram)
    kept = sizes > SMALLEST_EIGENVALUE * sizes[0]
    sizes = sizes[kept]
    rotation = rotation[:, kept]
    duals = product(landmarks.whitening, rotation * (np.sqrt(sizes) / (sizes + pilot.penalty)))
    return LowRankSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=sizes / (sizes + pilot.penalty),
        coordinates=cross @ rotation / np.sqrt(sizes),
        basis=CellBasis.single(pilot.covariance, features.points),
        transform=_with_additive(pilot, features.points, duals),
        metric=sample.weights,
        variance_rule=partial(_landmark_variance, pilot, landmarks, gram),
        noise_rule=_ridge_noise,
        landmarks=landmarks.rows,
        lost_trace=float(sample.weights @ missed) / pilot.penalty,
        row_mass=sample.weights / pilot.penalty,
        row_loss=sample.weights / pilot.penalty * missed,
    )


def _landmark_variance(
    pilot: CompositePilot, landmarks: Landmarks, gram: Floats, spectrum: Spectrum, k: int
) -> Variance:
    """As `_cell_variance`, from the landmarks and one empty cell. `gram` is F'WF."""
    noise = pilot.penalty / k
    precision = gram / noise + np.diag(1 + JITTER * np.diag(gram) / noise)
    no_rows = np.empty(0, np.int64)
    return CellVariance(
        embedding=pilot.embedding,
        covariance=pilot.covariance,
        partition=Partition.whole(pilot.covariance.coordinates),
        noise=noise,
        landmarks=spectrum.sample.x[landmarks.rows],
        inverse_root=landmarks.inverse_root(),
        posterior=np.tril(lapack.inverse_of_lower(lapack.cholesky(precision))),
        rows=spectrum.sample.x[no_rows],
        members=no_rows,
        ends=np.zeros(1, np.int64),
        weights=np.empty(0),
    )


def _cell_variance(
    pilot: CompositePilot, landmarks: Landmarks, spectrum: Spectrum, k: int
) -> Variance:
    """The posterior variance of a Gaussian process with covariance K and noise penalty / k.

    That is the noise because iteration k shrinks weak components as a ridge smoother with
    penalty / k does.
    """
    sample = spectrum.sample
    cell_rows = EXACT_VARIANCE_ROWS
    if sample.rows > EXACT_VARIANCE_ROWS:
        if not len(landmarks.rows):
            landmarks = _landmarks(pilot, sample, rank=VARIANCE_RANK, seed=0, progress=SILENT)
        full_rank = sample.rows <= MOST_ROWS_FOR_FULL_VARIANCE_RANK
        landmarks = landmarks.leading(VARIANCE_RANK if full_rank else VARIANCE_RANK // 2)
        cell_rows = VARIANCE_CELL_ROWS
    noise = max(pilot.penalty / k, LEAST_NOISE)
    return Cells.of(pilot, sample, landmarks, cell_rows).variance(noise)


def _ridge_noise(spectrum: Spectrum, k: int) -> float:
    """sqrt(y' (I - R) y / (n - 1)), which holds up when nearly all df are spent.

    R is the ridge smoother of the same strength as iteration k: the pilot, with its penalty
    divided by k. Where the pilot has eigenvalue l, I - R has (1 - l) / (1 + (k - 1) l).
    """
    eigenvalues = spectrum.eigenvalues
    squares = spectrum.coordinates**2
    in_components = squares @ ((1 - eigenvalues) / (1 + (k - 1) * eigenvalues))
    outside_components = max(spectrum.sample.total_ss - squares.sum(), 0)
    return float(np.sqrt((in_components + outside_components) / max(spectrum.sample.rows - 1, 1)))
