"""A cheap stand-in for the pilot, on which Fisher scoring can take many steps.

Each step changes the weights, and so would need the whole pilot decomposed again. The sketch keeps
only a few landmarks, and a step on it is a small ridge regression. It brings the fit so
near that the pilot itself needs only a step or two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, sample_rows
from engine.numerics.parallel import row_blocks, stack_blocks
from engine.numerics.progress import SILENT
from engine.pilots.cell_variance import LandmarkFeatures
from engine.pilots.composite import CompositePilot
from engine.solvers.composite_solver import BRIEF_LOST_TRACE
from engine.solvers.landmarks import choose_landmarks
from engine.solvers.spectrum import RankRequest
from engine.targets.families import LinkedFamily

# More landmarks leave less for the pilot's own steps, and each step here costs their square.
RANK = 192
# A sketch is fitted on at most so many rows. More would tell rare events better, in more time.
MOST_ROWS = 20_000
# Scoring stops once a step gains less than this share of the deviance. A start need not be exact.
ENOUGH_GAIN = 3e-4
# It usually takes about six.
MOST_STEPS = 25
# A step that makes the fit worse is halved, at most so many times.
MOST_HALVINGS = 12
# The diagonal grows by this share, so that rounding cannot break a Cholesky factorisation.
JITTER = 1e-12


def sketched_fit(family: LinkedFamily, pilot: CompositePilot, sample: Sample, seed: int) -> Floats:
    """The fit at each row, on the link's scale: an intercept plus the landmarks' features."""
    thinned = sample.take(sample_rows(sample.rows, MOST_ROWS))
    request = RankRequest(most=RANK, seed=seed, enough_trace=BRIEF_LOST_TRACE * pilot.penalty)
    landmarks = choose_landmarks(thinned, pilot.embedding, pilot.covariance, request, SILENT)
    points = pilot.embedding(thinned.x[landmarks.rows])
    features = LandmarkFeatures(pilot.covariance, points, landmarks.inverse_root())
    design = np.column_stack([np.ones(thinned.rows), features.at(pilot.embedding(thinned.x))])
    coefficients = _Regression(family, thinned, design).solve(pilot.penalty)
    if thinned.rows == sample.rows:
        return np.asarray(design @ coefficients)
    # The features are K(., Z) L^-T, so the coefficients can take the whitening instead.
    duals = features.inverse_root.T @ coefficients[1:]
    return float(coefficients[0]) + stack_blocks(
        lambda rows: features.kernel(pilot.embedding(sample.x[rows])) @ duals,
        row_blocks(sample.rows, len(duals)),
    )


@dataclass(frozen=True)
class _Regression:
    """A generalised linear model with a ridge penalty on all but its first coefficient."""

    family: LinkedFamily
    sample: Sample
    design: Floats

    def solve(self, penalty: float) -> Floats:
        """Fisher scoring, in which a step is halved until it lowers the penalised deviance."""
        coefficients = np.zeros(self.design.shape[1])
        coefficients[0] = self.family.constant_fit(self.sample)
        loss = self._loss(coefficients, penalty)
        for _ in range(MOST_STEPS):
            rooted, response = self._weighted(coefficients)
            step = _ridge(rooted.T @ rooted, response @ rooted, penalty) - coefficients
            for _ in range(MOST_HALVINGS):
                if (new_loss := self._loss(coefficients + step, penalty)) <= loss:
                    break
                step /= 2
            else:
                break
            coefficients = coefficients + step
            if loss - new_loss <= ENOUGH_GAIN * new_loss:
                break
            loss = new_loss
        return coefficients

    def _weighted(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The design and the working response, each times the root of the working weights."""
        working = self.family.working(self.sample, self.design @ coefficients)
        roots = np.sqrt(working.weights)
        return self.design * roots[:, None], working.response * roots

    def _loss(self, coefficients: Floats, penalty: float) -> float:
        """The deviance plus the penalty, in the units of the working weights."""
        constant = self.family.constant_fit(self.sample)
        deviance = self.family.deviances_at(self.sample, self.design @ coefficients, constant).sum()
        penalised = coefficients[1:]
        return float(deviance / self.family.information(constant) + penalty * penalised @ penalised)


def _ridge(gram: Floats, cross: Floats, penalty: float) -> Floats:
    penalties = np.full(len(gram), penalty)
    penalties[0] = 0  # the intercept is free
    matrix = gram + np.diag(penalties + JITTER * np.abs(np.diag(gram)).max())
    return np.asarray(cho_solve(cho_factor(matrix, check_finite=False), cross, check_finite=False))
