"""A cheap stand-in for the pilot, on which Fisher scoring can take many steps.

Each step changes the weights, and so would need the whole pilot decomposed again. The sketch keeps
only a few landmarks, and a step on it is a small ridge regression. It chooses the penalty, and
brings the fit so near that the pilot itself needs only a step or two.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from engine.inputs.sample import Sample
from engine.inputs.settings import CrossValidation
from engine.inputs.splits import splits_of
from engine.numerics.arrays import Floats, sample_rows
from engine.numerics.parallel import row_blocks, stack_blocks
from engine.numerics.progress import SILENT
from engine.pilots.cell_variance import LandmarkFeatures
from engine.pilots.composite import CompositePilot
from engine.solvers.landmarks import choose_landmarks
from engine.solvers.spectrum import RankRequest
from engine.targets.families import LinkedFamily

# More landmarks leave less for the pilot's own steps, and each step here costs their square.
RANK = 192
# A sketch is fitted on at most so many rows. More would tell rare events better, in more time.
MOST_ROWS = 20_000
# Scoring stops once a step gains less than this share of the deviance. A start need not be exact.
ENOUGH_GAIN = 3e-4
# From a nearby start it takes two or three steps, and from the constant about eight.
MOST_STEPS = 25
# A step that makes the fit worse is halved, at most so many times.
MOST_HALVINGS = 12
# The diagonal grows by this share, so that rounding cannot break a Cholesky factorisation.
JITTER = 1e-12

# The multiples of the tuned penalty that are tried. Tuning saw a tame target, so long tails call
# for more; a rare yes calls for less. The strongest comes first, since each starts the next.
STRENGTHS = (1024.0, 256.0, 64.0, 16.0, 4.0, 1.0, 0.25, 1 / 16)
# They are compared in so many folds. The folds' Gram matrices sum to one, so more cost little.
FOLDS = 8
# With fewer rows, the folds cannot tell the strengths apart, and the tuned penalty stays.
LEAST_ROWS_TO_COMPARE = 20


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """The fit is an intercept plus the landmarks' features, with a ridge penalty on the latter."""

    family: LinkedFamily
    tuned: CompositePilot
    strength: float  # the multiple of its penalty that was chosen
    features: LandmarkFeatures
    coefficients: Floats  # on the rows that chose the penalty

    @classmethod
    def of(cls, family: LinkedFamily, pilot: CompositePilot, sample: Sample, seed: int) -> "Sketch":
        """Chooses the penalty by the held-out deviance of these rows."""
        sample = _thinned(sample)
        request = RankRequest(most=RANK, seed=seed)
        landmarks = choose_landmarks(sample, pilot.embedding, pilot.covariance, request, SILENT)
        points = pilot.embedding(sample.x[landmarks.rows])
        features = LandmarkFeatures(pilot.covariance, points, landmarks.inverse_root())
        regression = _Regression(family, sample, _design(pilot, features, sample.x))
        strength, coefficients = _best_strength(regression, pilot.penalty, seed)
        return cls(
            family=family,
            tuned=pilot,
            strength=strength,
            features=features,
            coefficients=coefficients,
        )

    @cached_property
    def pilot(self) -> CompositePilot:
        """With the penalty that was chosen, for the rows' own weights.

        The constant's variance grows with it, or the fit would be too sure of its overall level.
        """
        embedding = self.tuned.embedding
        deviations = embedding.deviations.copy()
        deviations[0] *= np.sqrt(max(self.strength, 1))
        return replace(
            self.tuned,
            embedding=replace(embedding, deviations=deviations),
            penalty=self.strength * self.tuned.penalty,
        )

    def fitted(self, sample: Sample) -> Floats:
        """Fits these rows, and gives the fit at each, on the link's scale."""
        thinned = _thinned(sample)
        design = _design(self.tuned, self.features, thinned.x)
        regression = _Regression(self.family, thinned, design)
        coefficients = regression.solve(self.pilot.penalty, start=self.coefficients)
        if thinned is sample:
            return np.asarray(design @ coefficients)
        # The features are K(., Z) L^-T, so the coefficients can take the whitening instead.
        intercept = float(coefficients[0])
        duals = self.features.inverse_root.T @ coefficients[1:]
        return intercept + stack_blocks(
            lambda rows: self.features.kernel(self.tuned.embedding(sample.x[rows])) @ duals,
            row_blocks(sample.rows, len(duals)),
        )


def _thinned(sample: Sample) -> Sample:
    return sample if sample.rows <= MOST_ROWS else sample.take(sample_rows(sample.rows, MOST_ROWS))


def _design(pilot: CompositePilot, features: LandmarkFeatures, x: Floats) -> Floats:
    """(n, 1 + r)"""
    return np.column_stack([np.ones(len(x)), features.at(pilot.embedding(x))])


@dataclass(frozen=True)
class _Regression:
    """A generalised linear model with a ridge penalty on all but its first coefficient."""

    family: LinkedFamily
    sample: Sample
    design: Floats

    def constant(self) -> Floats:
        coefficients = np.zeros(self.design.shape[1])
        coefficients[0] = self.family.constant_fit(self.sample)
        return coefficients

    def solve(self, penalty: float, start: Floats) -> Floats:
        """Fisher scoring, in which a step is halved until it lowers the penalised deviance."""
        coefficients = start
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

    def held_out_deviances(self, coefficients: Floats, penalty: float, seed: int) -> Floats:
        """Of each tested row. A fold's fit is one step from the whole's, without its own rows."""
        sample = self.sample
        rooted, response = self._weighted(coefficients)
        gram = rooted.T @ rooted
        cross = response @ rooted
        constant = self.family.constant_fit(sample)
        splits = splits_of(CrossValidation(folds=FOLDS), sample, seed)
        deviances = []
        for number in range(splits.count):
            train, test = splits.split(number)
            is_left_out = np.ones(sample.rows, dtype=bool)
            is_left_out[train] = False
            left_out = rooted[is_left_out]
            refitted = _ridge(
                gram - left_out.T @ left_out, cross - response[is_left_out] @ left_out, penalty
            )
            fit = self.design[test] @ refitted
            deviances.append(self.family.deviances_at(sample.take(test), fit, constant))
        return np.concatenate(deviances)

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


def _best_strength(regression: _Regression, penalty: float, seed: int) -> tuple[float, Floats]:
    """The multiple of the penalty with the least held-out deviance, and the coefficients there."""
    coefficients = regression.constant()
    if regression.sample.rows < LEAST_ROWS_TO_COMPARE:
        return 1.0, regression.solve(penalty, start=coefficients)
    best = 1.0, coefficients
    least_deviance = np.inf
    for strength in STRENGTHS:
        coefficients = regression.solve(strength * penalty, start=coefficients)
        deviance = regression.held_out_deviances(coefficients, strength * penalty, seed).sum()
        if deviance < least_deviance:
            best = strength, coefficients
            least_deviance = deviance
        elif strength <= 1:
            break
    return best
