"""Tuning under a link, on the family's own marginal likelihood.

The covariance K then describes a latent g, and a row's mean lies at constant + deviation * g on the
link's scale. Expectation propagation stands in for each row's likelihood with a *site*: a normal
observation z of g, of variance D. So C = K + D and z take the place of the covariance and the
target, and the gradient is that of a normal target (Rasmussen and Williams, 2006, 3.6 and 5.5.2).

Laplace's approximation is cheaper, but it takes the short-range part of a yes/no target for noise.
"""

from typing import NamedTuple

import numpy as np

from engine.auto.tuning.parameters import Independent, Scalar, Values
from engine.inputs.sample import Sample
from engine.numerics import lapack
from engine.numerics.arrays import Floats
from engine.targets.families import LEAST_WORKING_WEIGHT, LinkedFamily

# Beyond what its kind fixes, a family's dispersion is this share of the left-out deviance. The
# rest is left to the latent noise, or the short-range part would take long tails for detail.
DISPERSION_SHARE = 0.4
# The prior standard deviation of its log root. It is wide, since the start knows of no feature.
DISPERSION_SPREAD = 3.0
# All sites are updated at once, so many times. With fewer, short-range detail is missed.
UPDATES = 3
# One update leaves a row at least this share of its variance, which the nodes can still resolve.
LEAST_VARIANCE_SHARE = 0.05
# Gauss-Hermite quadrature for a standard normal.
NODES, MASSES = np.polynomial.hermite_e.hermegauss(12)
# So many events tell tuning about as much as one row of a normal target. Found by trial.
EVENTS_PER_ROW = 10


class Sites(NamedTuple):
    """A block's rows as a normal problem."""

    response: Floats  # (n,) z
    variances: Floats  # (n,) D
    deviance: float  # minus twice the block's log marginal likelihood, up to a constant
    by_noise: float  # leads `log_noise` to the share of the left-out deviance, as a gradient would


class Latent:
    """A *noise* here is the variance of a working response on g's scale, at the constant fit."""

    def __init__(self, family: LinkedFamily, sample: Sample) -> None:
        self._family = family
        self._constant = family.constant_fit(sample)
        information = family.information(self._constant)
        at_constant = np.full(sample.rows, self._constant)
        deviance = float(family.deviances_at(sample, at_constant, self._constant).mean())
        fixed = family.dispersion(sample)
        # Only the amounts above 0 tell how widely amounts scatter.
        self._share = (
            DISPERSION_SHARE
            if fixed
            else DISPERSION_SHARE / np.mean(sample.y > 0).clip(1 / sample.rows)
        )
        spread = max(deviance, fixed) / information or 1.0
        self._deviation = min(spread**0.5, family.link_spread)
        self._unit = information * self._deviation**2  # the dispersion that a noise of 1 means
        self._least_noise = fixed / self._unit
        self._most_noise = float(
            np.mean(self.residuals(sample.y, sample.weights, 0 * at_constant) ** 2)
        )
        self.rows_per_row = EVENTS_PER_ROW * fixed / information
        start = np.log(self._share * spread / self._deviation**2) / 2
        self.log_noise = Scalar(start=start, prior=Independent(DISPERSION_SPREAD))

    def noise(self, values: Values, latent_noise: float) -> float:
        """The family's own, with what a latent noise of this variance adds to it."""
        variance = self._deviation**2
        added = float(np.expm1(variance * latent_noise)) / variance
        own = self._own_noise(values)
        return max(min(own + added, self._most_noise), min(own, added), self._least_noise)

    def residuals(self, y: Floats, weights: Floats, g: Floats) -> Floats:
        """Pearson's, on g's scale."""
        scores, information = self._family.linearised(y, self._fit(g), self._constant)
        return np.asarray(scores * np.sqrt(weights / information) / self._deviation)

    def sites(self, values: Values, covariance: Floats, y: Floats, weights: Floats) -> Sites:
        """`covariance` is the lower triangle of K."""
        precisions = weights / self._own_noise(values)
        response, variances = self._first_sites(y, precisions)
        for _ in range(UPDATES):
            lower = covariance.copy()
            np.einsum("ii->i", lower)[:] += variances
            root = np.tril(lapack.inverse_of_lower(lapack.cholesky(lower)))
            whitened = root @ response
            alpha = whitened @ root
            diagonal = np.einsum("ij,ij->j", root, root)
            left_out = response - alpha / diagonal
            means = response - variances * alpha
            spreads = variances * (1 - variances * diagonal)

            # Each row's posterior, were its site swapped for its true likelihood.
            g = means[:, None] + np.sqrt(spreads)[:, None] * NODES
            of_site = (g - response[:, None]) ** 2 / variances[:, None] + np.log(variances)[:, None]
            logs = (of_site - precisions[:, None] * self._deviances(y[:, None], g)) / 2
            highest = logs.max(axis=1)
            masses = MASSES * np.exp(logs - highest[:, None])
            totals = masses.sum(axis=1)
            shifts = masses @ NODES / totals
            shares = np.maximum(masses @ NODES**2 / totals - shifts**2, LEAST_VARIANCE_SHARE)
            deviance = whitened @ whitened - 2 * np.sum(np.log(np.diag(root) * totals) + highest)

            # The new site is the one that gives the posterior that mean and variance.
            of_others = 1 / spreads - 1 / variances
            variances = 1 / np.maximum(
                1 / (shares * spreads) - of_others, LEAST_WORKING_WEIGHT * precisions
            )
            means += np.sqrt(spreads) * shifts
            response = means + variances * of_others * (means - left_out)
        wanted = self._share * weights @ self._deviances(y, left_out)
        by_noise = len(y) - wanted / np.exp(2 * values[self.log_noise])
        return Sites(response, variances, float(deviance), float(by_noise))

    def _first_sites(self, y: Floats, precisions: Floats) -> tuple[Floats, Floats]:
        """A step of Fisher scoring, from between each row's own value and the constant fit."""
        link = self._family.link
        usual = link.mean(np.array([self._constant]))
        fit = link.transform(usual + (y - usual) * precisions / (precisions + 1))
        scores, information = self._family.linearised(y, fit, self._constant)
        response = (fit - self._constant + scores / information) / self._deviation
        return response, 1 / (precisions * information)

    def _own_noise(self, values: Values) -> float:
        return max(float(np.exp(2 * values[self.log_noise])), self._least_noise)

    def _deviances(self, y: Floats, g: Floats) -> Floats:
        return (
            self._family.deviances(y, self._family.mean(self._fit(g), self._constant)) / self._unit
        )

    def _fit(self, g: Floats) -> Floats:
        return self._constant + self._deviation * g
