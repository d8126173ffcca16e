"""A stopped fit at its training rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import ScaleName
from engine.numerics.arrays import Floats, Ints
from engine.numerics.progress import Progress
from engine.prediction.surface import Surface
from engine.stopping.stopped_fit import StoppedFit
from engine.targets.families import GAUSSIAN, Family, LinkedFamily
from engine.targets.target_scale import TargetScale

# A row whose 1 - leverage is below this is interpolated, and says nothing of the noise.
LEAST_ROW_FREEDOM = 1e-8
# With n - df below this, the whole fit interpolates, and RSS / (n - df) is rounding error.
LEAST_FREEDOM = 1e-6
# When residuals are stretched by n / (n - df), n - df counts as at least this share of n. It keeps
# a fit that nearly interpolates from stretching them without bound.
LEAST_FREEDOM_SHARE = 0.02


@dataclass(frozen=True)
class OutOfSample:
    """Errors at rows that were not fitted, on the scale that was smoothed."""

    rows: Ints  # of the training sample
    fit: Floats  # what was predicted for each without it
    errors: Floats
    variances: Floats  # of the fit there, in units of the noise variance

    @cached_property
    def spreads(self) -> Floats:
        """The size of error to expect at weight 1, in units of the noise."""
        return np.asarray(np.sqrt(1 + self.variances))

    def expected_sizes(self, weights: Floats) -> Floats:
        """The same at these weights: sqrt(1/w + v).

        A fold's noise may be below the final fit's, so v can be negative. This form then keeps the
        root real.
        """
        for_weights = np.sqrt(1 + (1 / weights - 1) / np.maximum(self.spreads, 1) ** 2)
        return np.asarray(self.spreads * for_weights)


@dataclass(frozen=True, kw_only=True)
class TrainingFit:
    """beta_k and S beta_k, and what follows from the residuals."""

    stopped: StoppedFit
    sample: Sample  # with the target in the user's units; the spectrum's has it on `scale`
    scale: TargetScale  # with no correction yet; see `target`
    beta: Floats  # (n,)
    fitted: Floats  # (n,) on `scale`
    is_limited: bool  # whether predictions keep to the limits that the target shows, such as 0
    answers_new_levels: bool
    tamed: "TrainingFit | None" = None  # see `judged_by`

    def judged_by(self, y: Floats) -> Self:
        """The same fit beside the real target, where it was made to a tamer one."""
        return replace(self, sample=replace(self.sample, y=y), tamed=self)

    @classmethod
    def of(
        cls,
        stopped: StoppedFit,
        sample: Sample,
        scale: TargetScale,
        progress: Progress,
        *,
        is_limited: bool = False,
        answers_new_levels: bool = False,
    ) -> "TrainingFit":
        beta, fitted = stopped.beta_and_fitted(progress)
        return cls(
            stopped=stopped,
            sample=sample,
            scale=scale,
            beta=beta,
            fitted=fitted,
            is_limited=is_limited,
            answers_new_levels=answers_new_levels,
        )

    @property
    def family(self) -> Family:
        return GAUSSIAN

    @property
    def scale_name(self) -> ScaleName:
        """Of the transform that the target went through."""
        return self.scale.name

    def spread_of(self, sample: Sample) -> float:
        """The standard deviation of these rows' target on this fit's scale, or 1 if it has none."""
        return float(self.scale.transform(sample.y).std()) or 1.0

    @cached_property
    def residuals(self) -> Floats:
        """On the scale that was smoothed."""
        return self.stopped.smoothed.y - self.fitted

    @cached_property
    def freedom(self) -> float:
        """The residual degrees of freedom, n - df."""
        return len(self.fitted) - self.stopped.spectrum.df(self.stopped.k)

    def residual_std(self, residuals: Floats) -> float:
        """sqrt(RSS / (n - df)), or infinity if the fit interpolates."""
        rss = self.sample.in_users_units().weights @ residuals**2
        return float(np.sqrt(rss / self.freedom)) if self.freedom > LEAST_FREEDOM else np.inf

    @cached_property
    def noise(self) -> float:
        """The noise's standard deviation. The surface's variances are in units of its square."""
        spectrum = self.stopped.spectrum
        noise = spectrum.noise(self.stopped.k)
        if noise is None:
            noise = self.residual_std(self.residuals)
        if np.isfinite(noise):
            return noise
        # No residuals are left to tell by, so the target's own spread stands in.
        scaled = spectrum.sample
        return float(np.sqrt(scaled.total_ss / max(scaled.rows - 1, 1)))

    @cached_property
    def target(self) -> TargetScale:
        """The way back from the scale that was smoothed to means in the user's units."""
        return self.tamed.target if self.tamed else self._fitted_target()

    def _fitted_target(self) -> TargetScale:
        """Its constants come from residuals stretched by n / (n - df), as if left out."""
        sample = self.sample
        stretch = sample.rows / max(self.freedom, LEAST_FREEDOM_SHARE * sample.rows)
        as_if_left_out = self.fitted + (1 - stretch) * self.residuals
        target = self.scale.corrected(sample.y, as_if_left_out, sample.weights)
        return target.limited_like(sample.y) if self.is_limited else target

    @cached_property
    def surface(self) -> Surface:
        """The fit m_k, in the form that answers at any point."""
        spectrum = self.stopped.spectrum
        k = self.stopped.k
        embedding = spectrum.embedding
        if self.answers_new_levels:
            embedding = embedding.with_average_levels(self.sample)
        return Surface(
            embedding=embedding,
            basis=spectrum.basis,
            coefficients=spectrum.coefficients(k),
            mean=spectrum.sample.mean,
            variance=spectrum.variance(k),
            monotone=self.stopped.monotone,
        )

    @cached_property
    def left_out(self) -> OutOfSample:
        """What each diagnostic row's error would have been without it: residual / (1 - leverage).

        Once a row is left out, the fit's variance there is that at any new point, which follows
        the ridge smoother of the same strength, not the iteration's own leverage.
        """
        rows, leverages, ridge_leverages = self.stopped.spectrum.leverages(self.stopped.k)
        informative = np.maximum(leverages, ridge_leverages) < 1 - LEAST_ROW_FREEDOM
        rows = rows[informative]
        leverages = leverages[informative]
        ridge_leverages = ridge_leverages[informative]
        errors = self.residuals[rows] / (1 - leverages)
        return OutOfSample(
            rows=rows,
            fit=self.stopped.smoothed.y[rows] - errors,
            errors=errors,
            variances=ridge_leverages / (1 - ridge_leverages) / self.sample.weights[rows],
        )

    @cached_property
    def loo_rmse(self) -> float:
        """The leave-one-out root mean square error, in the user's units."""
        rows = self.left_out.rows
        if not len(rows):
            return np.inf
        errors = self.target.errors(self.sample.y[rows], self.left_out.fit, self.left_out.errors)
        if self.sample.exposures is not None:
            errors = errors * self.sample.exposures[rows]
        return float(np.sqrt(np.mean(self.sample.in_users_units().weights[rows] * errors**2)))


@dataclass(frozen=True, kw_only=True)
class LinkedFit(TrainingFit):
    """The last step of Fisher scoring. Its spectrum has the working response and weights."""

    linked_family: LinkedFamily

    @classmethod
    def with_family(
        cls, family: LinkedFamily, stopped: StoppedFit, sample: Sample, progress: Progress
    ) -> "LinkedFit":
        beta, fitted = stopped.beta_and_fitted(progress)
        return cls(
            stopped=stopped,
            sample=sample,
            scale=family.link,
            beta=beta,
            fitted=fitted,
            is_limited=True,
            answers_new_levels=False,
            linked_family=family,
        )

    @property
    def family(self) -> Family:
        return self.linked_family

    @property
    def scale_name(self) -> ScaleName:
        return "identity"

    def spread_of(self, sample: Sample) -> float:
        return 1.0  # a link's scale has no units

    def _fitted_target(self) -> TargetScale:
        return self.linked_family.calibrated(self.sample, self.fitted)
