"""A stopped fit at its training rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import ScaleName
from engine.inputs.target_scale import TargetScale
from engine.numerics.arrays import Floats, Ints
from engine.numerics.progress import Progress
from engine.pilots.composite import CompositePilot
from engine.pilots.embedding import Embedding
from engine.prediction.surface import Surface
from engine.stopping.stopped_fit import StoppedFit

LEAST_FREEDOM = 1e-8  # of 1 - leverage: a row that the fit interpolates says nothing of noise


@dataclass(frozen=True)
class OutOfSample:
    """Errors at rows that were not fitted, on the scale that was smoothed."""

    rows: Ints
    fit: Floats
    errors: Floats
    variances: Floats  # of the fit there, in units of the noise variance


@dataclass(frozen=True)
class TrainingFit:
    """beta_k and S beta_k, and what follows from the residuals."""

    stopped: StoppedFit
    sample: Sample  # with the target in the user's units; the spectrum's has it on `scale`
    scale: ScaleName
    beta: Floats
    fitted: Floats  # on `scale`
    answers_new_levels: bool = False

    @classmethod
    def of(
        cls, stopped: StoppedFit, sample: Sample, scale: ScaleName, progress: Progress
    ) -> "TrainingFit":
        return cls(stopped, sample, scale, *stopped.spectrum.beta_and_fitted(stopped.k, progress))

    @cached_property
    def residuals(self) -> Floats:
        return self.stopped.spectrum.sample.y - self.fitted

    @cached_property
    def freedom(self) -> float:
        return len(self.fitted) - self.stopped.spectrum.df(self.stopped.k)

    def residual_std(self, residuals: Floats) -> float:
        """sqrt(RSS / (n - df))"""
        rss = self.sample.weights @ residuals**2
        return float(np.sqrt(rss / self.freedom)) if self.freedom > 1e-6 else np.inf

    @cached_property
    def noise(self) -> float:
        """The standard deviation that the surface's variances are in units of."""
        spectrum, k = self.stopped.spectrum, self.stopped.k
        scaled = spectrum.sample
        if isinstance(spectrum.pilot, CompositePilot):
            # y' (I - ridge smoother) y / n, which holds up when nearly all df are spent.
            eigenvalues, squares = spectrum.eigenvalues, spectrum.coordinates**2
            left = squares @ ((1 - eigenvalues) / (1 + (k - 1) * eigenvalues))
            return float(
                np.sqrt((left + max(scaled.total_ss - squares.sum(), 0)) / max(scaled.rows - 1, 1))
            )
        noise = self.residual_std(self.residuals)
        return (
            noise
            if np.isfinite(noise)
            else float(np.sqrt(scaled.total_ss / max(scaled.rows - 1, 1)))
        )

    @cached_property
    def target(self) -> TargetScale:
        """Its constants come from residuals stretched by n / (n - df), as if they were left out."""
        sample, target = self.sample, TargetScale(self.scale)
        if self.scale != "identity":
            stretch = sample.rows / max(self.freedom, 0.02 * sample.rows)
            target = target.corrected(
                sample.y, self.fitted + (1 - stretch) * self.residuals, sample.weights
            )
        settings = self.stopped.problem.settings
        limited = settings.smoother == "auto" and settings.target_scale != "identity"
        return target.limited_like(sample.y) if limited else target

    @cached_property
    def surface(self) -> Surface:
        spectrum, k = self.stopped.spectrum, self.stopped.k
        embedding = spectrum.pilot.embedding
        if isinstance(embedding, Embedding) and self.answers_new_levels:
            embedding = embedding.with_average_levels(self.sample)
        return Surface(
            embedding,
            spectrum.basis,
            spectrum.coefficients(k),
            spectrum.sample.mean,
            spectrum.variance(k),
        )

    @cached_property
    def left_out(self) -> OutOfSample:
        """What each diagnostic row's error would have been without it: residual / (1 - leverage).

        Once a row is left out, the fit's variance there is that at any new point, which follows
        the ridge smoother of the same strength, not the iteration's own leverage.
        """
        rows, own, ridge = self.stopped.spectrum.leverages(self.stopped.k)
        informative = np.maximum(own, ridge) < 1 - LEAST_FREEDOM
        rows, own, ridge = rows[informative], own[informative], ridge[informative]
        errors = self.residuals[rows] / (1 - own)
        fit = self.stopped.spectrum.sample.y[rows] - errors
        return OutOfSample(rows, fit, errors, ridge / (1 - ridge) / self.sample.weights[rows])

    @cached_property
    def loo_rmse(self) -> float:
        """In the user's units."""
        rows, errors = self.left_out.rows, self.left_out.errors
        if self.scale != "identity":
            errors = self.sample.y[rows] - self.target.mean(self.left_out.fit)
        return (
            float(np.sqrt(np.mean(self.sample.weights[rows] * errors**2))) if len(rows) else np.inf
        )
