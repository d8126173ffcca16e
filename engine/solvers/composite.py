"""A composite pilot's spectrum: dense, by landmarks, or by a factor and Lanczos's process."""

from collections.abc import Callable
from functools import partial

import numpy as np

from engine.inputs.sample import Sample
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
from engine.solvers.lanczos import KrylovSpectrum, Lanczos
from engine.solvers.landmarks import SMALLEST_EIGENVALUE, Landmarks, choose_landmarks, gram_blocks
from engine.solvers.spectrum import ExactSpectrum, LowRankSpectrum, RankRequest, Spectrum

# Cells are left out when landmarks miss less than this share of the penalty, in the mean row.
NEGLIGIBLE_MISS = 0.002
ENOUGH_LOST_TRACE = 0.1
EXACT_VARIANCE_ROWS, VARIANCE_RANK, VARIANCE_CELL_ROWS = 1000, 320, 192
MANY_ROWS = 50_000
_NO_LANDMARKS = Landmarks(np.empty(0, np.int64), np.empty((0, 0)))


def decompose_composite(
    pilot: CompositePilot,
    sample: Sample,
    plan: CompositePlan,
    seed: int,
    likely_k: Callable[[Spectrum], int] | None,
    progress: Progress,
) -> Spectrum:
    if plan.algorithm == "eigen":
        return _dense(pilot, sample)
    landmarks, lost_trace = _NO_LANDMARKS, 0.0
    if plan.rank:
        landmarks = _landmarks(pilot, sample, plan.rank_alone, seed, progress.part(0, 0.1))
        if (
            plan.algorithm == "landmarks"
            or _lost_trace(pilot, sample, landmarks) < NEGLIGIBLE_MISS * sample.rows
        ):
            return _low_rank(pilot, sample, landmarks, progress.part(0.1, 1))
        landmarks = landmarks.leading(plan.rank)
        lost_trace = _lost_trace(pilot, sample, landmarks)
    cells = Cells.of(pilot, sample, landmarks, plan.cell_rows)
    solver = CellSolver(cells, sample.weights, plan.spare_bytes, progress.part(0.1, 0.6))
    process, steps = Lanczos(solver.smooth, sample, plan.probes, seed), plan.steps
    progress = progress.part(0.6, 1)
    while True:
        process.run_to(steps, progress)
        eigenvalues, coordinates, vectors = process.of_target()
        smoothed, transform = solver.smooth_with_coefficients(vectors)
        nodes, counts = process.distribution()
        spectrum = KrylovSpectrum(
            pilot=pilot,
            sample=sample,
            eigenvalues=eigenvalues,
            coordinates=coordinates,
            basis=solver.basis,
            transform=transform,
            metric=sample.weights,
            variance_rule=partial(_cell_variance, landmarks),
            vectors=vectors,
            smoothed=smoothed,
            nodes=nodes,
            counts=counts,
            steps=steps,
            algorithm=plan.algorithm,
            landmarks=len(landmarks.rows),
            lost_trace=lost_trace,
        )
        most = most_steps(sample.rows)
        if likely_k is None or steps >= most or likely_k(spectrum) < spectrum.most_iterations:
            return spectrum
        steps, progress = min(2 * steps, most), progress.part(1, 1)


def _dense(pilot: CompositePilot, sample: Sample) -> ExactSpectrum:
    """W^(1/2) K W^(1/2) = U diag(e) U' gives S the eigenvalues e / (e + penalty)."""
    points, root = pilot.embedding(sample.x), np.sqrt(sample.weights)[:, None]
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
        variance_rule=partial(_cell_variance, _NO_LANDMARKS),
        vectors=vectors,
        orthogonal=True,
    )


def _with_additive(pilot: CompositePilot, centres: Floats, duals: Floats) -> Floats:
    return np.vstack([centres[:, pilot.covariance.coordinates :].T @ duals, duals])


def _landmarks(
    pilot: CompositePilot, sample: Sample, rank: int, seed: int, progress: Progress
) -> Landmarks:
    request = RankRequest(rank, seed, min(ENOUGH_LOST_TRACE * pilot.penalty, 1e-3 * sample.rows))
    return choose_landmarks(sample, pilot.embedding, pilot.covariance, request, progress)


def _features(pilot: CompositePilot, sample: Sample, landmarks: Landmarks) -> LandmarkFeatures:
    points = pilot.embedding(sample.x[landmarks.rows])
    return LandmarkFeatures(pilot.covariance, points, landmarks.whitening.T.copy())


def _lost_trace(pilot: CompositePilot, sample: Sample, landmarks: Landmarks) -> float:
    """sum w (K - F F') / penalty over the diagonal, from a sample of it."""
    rows, features = sample_rows(sample.rows, 1000), _features(pilot, sample, landmarks)
    points = pilot.embedding(sample.x[rows])
    held = features.whiten(features.kernel(points))
    missed = np.maximum(pilot.covariance.diagonal(points) - row_dots(held, held), 0)
    return float(np.mean(sample.weights[rows] * missed)) * sample.rows / pilot.penalty


def _low_rank(
    pilot: CompositePilot, sample: Sample, landmarks: Landmarks, progress: Progress
) -> LowRankSpectrum:
    """F'WF = V diag(e) V', streamed over the rows."""
    features, missed = _features(pilot, sample, landmarks), np.empty(sample.rows)

    def moments(rows: slice) -> tuple[Floats, Floats]:
        points, root = pilot.embedding(sample.x[rows]), np.sqrt(sample.weights[rows])
        held = features.whiten(features.kernel(points))
        missed[rows] = np.maximum(pilot.covariance.diagonal(points) - row_dots(held, held), 0)
        held *= root[:, None]
        return held.T @ held, (root * sample.centred[rows]) @ held

    gram, cross = gram_blocks(moments, sample.rows, len(landmarks.rows), progress)
    sizes, rotation = eigh(gram)
    kept = sizes > SMALLEST_EIGENVALUE * sizes[0]
    sizes, rotation = sizes[kept], rotation[:, kept]
    duals = product(landmarks.whitening, rotation * (np.sqrt(sizes) / (sizes + pilot.penalty)))
    return LowRankSpectrum(
        pilot=pilot,
        sample=sample,
        eigenvalues=sizes / (sizes + pilot.penalty),
        coordinates=cross @ rotation / np.sqrt(sizes),
        basis=CellBasis.single(pilot.covariance, features.points),
        transform=_with_additive(pilot, features.points, duals),
        metric=sample.weights,
        variance_rule=partial(_landmark_variance, landmarks, gram),
        landmarks=landmarks.rows,
        lost_trace=float(sample.weights @ missed) / pilot.penalty,
        row_mass=sample.weights / pilot.penalty,
        row_loss=sample.weights / pilot.penalty * missed,
    )


def _landmark_variance(landmarks: Landmarks, gram: Floats, spectrum: Spectrum, k: int) -> Variance:
    pilot, x, none = spectrum.pilot, spectrum.sample.x, np.empty(0, np.int64)
    assert isinstance(pilot, CompositePilot)
    noise = pilot.penalty / k
    precision = gram / noise + np.diag(1 + 1e-13 * np.diag(gram) / noise)
    return CellVariance(
        pilot.embedding,
        pilot.covariance,
        Partition.whole(pilot.covariance.coordinates),
        noise,
        x[landmarks.rows],
        landmarks.whitening.T.copy(),
        np.tril(lapack.inverse_of_lower(lapack.cholesky(precision))),
        x[none],
        none,
        np.zeros(1, np.int64),
        np.empty(0),
    )


def _cell_variance(landmarks: Landmarks, spectrum: Spectrum, k: int) -> Variance:
    """Iteration k shrinks weak components as a ridge with penalty / k does: that is the noise."""
    pilot, sample, cell_rows = spectrum.pilot, spectrum.sample, EXACT_VARIANCE_ROWS
    assert isinstance(pilot, CompositePilot)
    if sample.rows > EXACT_VARIANCE_ROWS:
        if not len(landmarks.rows):
            landmarks = _landmarks(pilot, sample, VARIANCE_RANK, 0, SILENT)
        rank = VARIANCE_RANK if sample.rows <= MANY_ROWS else VARIANCE_RANK // 2
        landmarks, cell_rows = landmarks.leading(rank), VARIANCE_CELL_ROWS
    return Cells.of(pilot, sample, landmarks, cell_rows).variance(max(pilot.penalty / k, 1e-12))
