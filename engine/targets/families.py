"""A family is the target's distribution, with the link between its mean and the fit.

A transform of the target gives a biased mean wherever the noise differs between rows, since one
correction must serve them all. A link models the mean itself: link(mean) = m(x).

Fisher scoring fits it by repeated weighted smoothing. At a fit m with mean u, each step smooths
the *working response* m + (y - u) / u', with the *working weights* w u'^2 / V(u). Here u' is the
mean's derivative by m, and V the distribution's variance function.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from engine.errors import DataError
from engine.inputs.sample import Sample
from engine.inputs.settings import DEFAULT_TWEEDIE_POWER, FamilyName, Settings
from engine.numerics.arrays import Floats
from engine.targets.target_scale import Log, Logit, TargetScale

# A fit is held within this of the constant fit while it is scored: a factor of 1e13 in the mean or
# the odds. A class or a level without events would otherwise run off to infinity.
MOST_DEPARTURE = 30.0
# A probability counts as at least this far from 0 and 1, so that a sure miss has a finite loss.
LEAST_PROBABILITY = 1e-15
# For the same reason, a mean counts as at least this share of the value that was observed.
LEAST_MEAN_SHARE = 1e-15
# A row's working weight is at least this share of the constant fit's. A row far from its mean
# then has a finite working response, and the solvers' matrices stay well conditioned.
LEAST_WORKING_WEIGHT = 1e-6


class Working(NamedTuple):
    """One step's problem. At the constant fit, the weights are the rows' own."""

    response: Floats
    weights: Floats


class Family(ABC):
    @property
    @abstractmethod
    def name(self) -> FamilyName: ...

    @abstractmethod
    def deviances(self, y: Floats, means: Floats) -> Floats:
        """For each row, twice the log likelihood that its mean loses to a perfect one."""

    def shares(self, values: Floats) -> Floats:
        """A binomial's values as shares from 0 to 1. Other families leave them as they are."""
        return values


class Gaussian(Family):
    """Constant variance. It needs no scoring: the target, on some scale, is smoothed as it is."""

    name = "gaussian"

    def deviances(self, y: Floats, means: Floats) -> Floats:
        return (y - means) ** 2


class LinkedFamily(Family):
    """A family that is fitted by Fisher scoring."""

    # How far a fit typically lies from the constant, on the link's scale. Tuning starts there.
    link_spread: ClassVar[float]

    @property
    @abstractmethod
    def link(self) -> TargetScale: ...

    @abstractmethod
    def dispersion(self, sample: Sample) -> float:
        """The least variance over V(u) that this kind of target has at weight 1. It may be 0."""

    @abstractmethod
    def constant_fit(self, sample: Sample) -> float: ...

    @abstractmethod
    def information(self, fit: float) -> float:
        """u'^2 / V(u)"""

    @abstractmethod
    def _linearised(self, y: Floats, fit: Floats, constant: float) -> tuple[Floats, Floats]:
        """(y - u) u' / V(u) and u'^2 / V(u), each over the second at the constant fit."""

    @abstractmethod
    def calibrated(self, sample: Sample, fitted: Floats) -> TargetScale:
        """The link, with any correction that the finished fit needs."""

    def linearised(self, y: Floats, fit: Floats, constant: float) -> tuple[Floats, Floats]:
        """As `_linearised`, but finite at any fit."""
        scores, information = self._linearised(y, _held(fit, constant), constant)
        return scores, np.maximum(information, LEAST_WORKING_WEIGHT)

    def working(self, sample: Sample, fit: Floats) -> Working:
        constant = self.constant_fit(sample)
        scores, information = self.linearised(sample.y, fit, constant)
        response = _held(fit, constant) + scores / information
        return Working(response=response, weights=sample.weights * information)

    def mean(self, fit: Floats, constant: float) -> Floats:
        return self.link.mean(_held(fit, constant))

    def deviances_at(self, sample: Sample, fit: Floats, constant: float) -> Floats:
        """The rows' weighted deviances, for a fit on the link's scale."""
        return sample.weights * self.deviances(sample.y, self.mean(fit, constant))

    def deviance_residuals(self, sample: Sample) -> Sample:
        """The sample with those of the constant fit as its target. They hold the weights."""
        constant = self.constant_fit(sample)
        deviances = self.deviances_at(sample, np.full(sample.rows, constant), constant)
        residuals = np.sign(sample.centred) * np.sqrt(np.maximum(deviances, 0))
        return replace(sample, y=residuals, weights=np.ones(sample.rows))


def _held(fit: Floats, constant: float) -> Floats:
    return np.clip(fit, constant - MOST_DEPARTURE, constant + MOST_DEPARTURE)


@dataclass(frozen=True)
class Binomial(LinkedFamily):
    """A share between two values, with the logit link. For a yes/no target they are 0 and 1."""

    low: float = 0.0
    high: float = 1.0

    name = "binomial"
    link_spread = 2.0

    @property
    def link(self) -> TargetScale:
        return Logit(low=self.low, high=self.high)

    def shares(self, values: Floats) -> Floats:
        return (values - self.low) / (self.high - self.low)

    def dispersion(self, sample: Sample) -> float:
        return float(np.isin(sample.y, [self.low, self.high]).all())

    def constant_fit(self, sample: Sample) -> float:
        # Half a row of each kind is added, since a fold may have seen one kind only.
        share = (sample.mean - self.low) / (self.high - self.low)
        return float(logit((sample.rows * share + 0.5) / (sample.rows + 1)))

    def deviances(self, y: Floats, means: Floats) -> Floats:
        observed = self.shares(y)
        expected = np.clip(self.shares(means), LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        of_yes = xlogy(observed, observed / expected)
        of_no = xlogy(1 - observed, (1 - observed) / (1 - expected))
        return np.asarray(2 * (of_yes + of_no))

    def information(self, fit: float) -> float:
        return float(expit(fit) * expit(-fit))

    def calibrated(self, sample: Sample, fitted: Floats) -> TargetScale:
        return self.link  # with this link, a free intercept already makes the totals agree

    def _linearised(self, y: Floats, fit: Floats, constant: float) -> tuple[Floats, Floats]:
        unit = self.information(constant)
        return (self.shares(y) - expit(fit)) / unit, expit(fit) * expit(-fit) / unit


@dataclass(frozen=True)
class Tweedie(LinkedFamily):
    """Variance in proportion to mean^power, with the log link.

    The power is 1 for Poisson counts and 2 for gamma amounts. Between them, it is a Poisson number
    of gamma amounts, which may be none.
    """

    power: float

    link_spread = 1.0

    @property
    def name(self) -> FamilyName:
        names: dict[float, FamilyName] = {1: "poisson", 2: "gamma"}
        return names.get(self.power, "tweedie")

    @property
    def link(self) -> TargetScale:
        return Log(factor=1.0, low=0.0)

    def dispersion(self, sample: Sample) -> float:
        are_counts = self.power == 1 and sample.holds_counts
        return are_counts / float(sample.amounts(np.ones(sample.rows)).mean())

    def constant_fit(self, sample: Sample) -> float:
        # A fold may have seen nothing but zeros. Half a unit then stands in for their total.
        return float(np.log(sample.mean if sample.mean > 0 else 0.5 / sample.rows))

    def deviances(self, y: Floats, means: Floats) -> Floats:
        means = np.maximum(means, LEAST_MEAN_SHARE * y + np.finfo(float).tiny)
        ratios = y / means
        p = self.power
        if p == 1:
            halves = xlogy(ratios, ratios) - ratios + 1
        elif p == 2:
            halves = ratios - 1 - np.log(np.maximum(ratios, np.finfo(float).tiny))
        else:
            halves = ratios ** (2 - p) / ((1 - p) * (2 - p)) - ratios / (1 - p) + 1 / (2 - p)
        return np.asarray(2 * means ** (2 - p) * np.maximum(halves, 0))

    def information(self, fit: float) -> float:
        return float(np.exp((2 - self.power) * fit))

    def calibrated(self, sample: Sample, fitted: Floats) -> TargetScale:
        """Rescaled, so that the weighted total over the training rows is the observed one."""
        return self.link.corrected(sample.y, fitted, sample.weights)

    def _linearised(self, y: Floats, fit: Floats, constant: float) -> tuple[Floats, Floats]:
        information = np.exp((2 - self.power) * (fit - constant))
        return (y * np.exp(-fit) - 1) * information, information


GAUSSIAN = Gaussian()


def named_family(name: FamilyName, tweedie_power: float | None = None) -> Family:
    families: dict[FamilyName, Family] = {
        "gaussian": GAUSSIAN,
        "binomial": Binomial(),
        "poisson": Tweedie(power=1),
        "tweedie": Tweedie(power=tweedie_power or DEFAULT_TWEEDIE_POWER),
        "gamma": Tweedie(power=2),
    }
    return families[name]


def asked_family(settings: Settings, y: Floats) -> Family | None:
    """The family that these resolved settings name, for this target. None leaves it to `auto`."""
    if settings.family is None:
        return None
    if settings.family == "binomial" and has_two_values(y):
        return Binomial(low=float(y.min()), high=float(y.max()))
    require_support(settings.family, least=float(y.min()), most=float(y.max()))
    return named_family(settings.family, settings.tweedie_power)


def has_two_values(y: Floats) -> bool:
    return bool(y.min() < y.max() and np.isin(y, [y.min(), y.max()]).all())


def require_support(name: FamilyName, *, least: float, most: float) -> None:
    """Refuses a target that this family cannot have. Any two values will do for a binomial."""
    if name == "binomial" and (least < 0 or most > 1):
        needs = "two values, or shares from 0 to 1"
    elif name == "gamma" and least <= 0:
        needs = "values above 0. For amounts with zeros, use tweedie"
    elif name in ("poisson", "tweedie") and (least < 0 or most == 0):
        needs = "values of 0 or more, and some above 0"
    else:
        return
    raise DataError(
        "invalid_family",
        f"The target runs from {least:g} to {most:g}, and the family {name} needs {needs}. "
        "Correct the target, or change or remove 'family'.",
    )
