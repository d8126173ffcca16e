"""Fits the curves of the features whose direction is fixed.

A curve is a sum of ramps, each of which rises from 0 to 1 between two knots. With coefficients of
one sign, no sum of them can turn back. They are found by non-negative least squares, on rows that
were whitened by the covariance of the other features. A normal prior keeps neighbouring ramps
alike, and its size and each curve's context are chosen by the marginal likelihood.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls

from engine.auto.whitening import Whitening
from engine.inputs.sample import Sample
from engine.monotone import NO_CONTEXT, MonotoneCurve, MonotonePart, Position
from engine.numerics.arrays import Floats
from engine.pilots.composite import CompositePilot

# A curve has one ramp for so many rows, within these bounds. More follow a sharper step.
ROWS_PER_RAMP = 15
RAMPS = (6, 40)
# The prior standard deviation of a curve's whole rise, in the target's standard deviations.
RISE_DEVIATION = 2.0
# The same for its departure from an even rise. The likeliest of these is taken.
ROUGHNESSES = (0.03, 0.1, 0.3, 1.0)
# The departures of neighbouring ramps have this correlation. Found by trial.
NEIGHBOUR_CORRELATION = 0.5
# The prior standard deviation of the rise at a jump that the free fit found.
JUMP_DEVIATION = 1.0
# A jump's step has all but levelled off at this many widths from its knot.
JUMP_REACH = 2.0
# With a context, how far its rows may differ, as a share of the prior variance.
CONTEXT_SHARES = (0.02, 0.15, 1.0)
# A number as a context has its knots at these quantiles.
CONTEXT_QUANTILES = (0.05, 0.35, 0.65, 0.95)
# Each level of a context has coefficients of its own, so a category with more is not tried.
MOST_CONTEXT_LEVELS = 10
# A quick score ranks the contexts, and the likelihood is computed for so many of them.
TRIED_CONTEXTS = 2
# A context must raise the log likelihood by this much, as the best of many is tested.
LEAST_CONTEXT_GAIN = 4.0
# A feature has one curve for each context, and at most so many.
MOST_CONTEXTS = 3
# Contexts are sought only while the curves have fewer coefficients in all. Time is cubic in them.
MOST_COEFFICIENTS = 900
# The least squared error of a whitened target, which keeps its logarithm finite.
LEAST_SQUARES = 1e-300


class Context(NamedTuple):
    column: int
    knots: Floats

    def memberships(self, x: Floats) -> Floats:
        """(n, L): each row's share in each knot. They sum to 1."""
        values = np.zeros(len(x)) if self.column == NO_CONTEXT else x[:, self.column]
        position = Position.of(values, self.knots)
        shares = np.zeros((len(x), len(self.knots)))
        shares[np.arange(len(x)), position.below] = 1 - position.share
        shares[np.arange(len(x)), position.above] += position.share
        return shares


WITHOUT_CONTEXT = Context(NO_CONTEXT, np.zeros(1))


@dataclass(frozen=True, kw_only=True)
class _Shape:
    """A curve without its coefficients, of which it has one for each ramp and context knot."""

    column: int
    sign: float
    knots: Floats
    jumps: Floats  # (K, 2) where each of the feature's jumps begins and ends
    context: Context = WITHOUT_CONTEXT
    roughness: float = ROUGHNESSES[-2]
    context_share: float = 0.0

    def ramps(self, values: Floats) -> Floats:
        """(n, ramps), with the curve's sign, and 0 at the middle knot."""
        risen = np.clip((values[:, None] - self.knots[:-1]) / np.diff(self.knots), 0, 1)
        is_before_middle = np.arange(len(self.knots) - 1) < len(self.knots) // 2
        return self.sign * (risen - is_before_middle)

    def design(self, x: Floats) -> Floats:
        """(n, L ramps)"""
        terms = self.context.memberships(x)[:, :, None] * self.ramps(x[:, self.column])[:, None]
        return terms.reshape(len(x), -1)

    @cached_property
    def prior(self) -> Floats:
        """The covariance of the coefficients."""
        ramps = len(self.knots) - 1
        # An even rise is one that is straight in the feature, or straight in its rank.
        by_width = np.diff(self.knots) / np.ptp(self.knots)
        even = RISE_DEVIATION**2 * (np.outer(by_width, by_width) + 1 / ramps**2)
        apart = np.abs(np.subtract.outer(np.arange(ramps), np.arange(ramps)))
        uneven = self.roughness**2 / ramps * NEIGHBOUR_CORRELATION**apart
        # (K, ramps): each ramp's share of each jump.
        crossed = np.clip(self.knots, self.jumps[:, :1], self.jumps[:, 1:])
        shares = np.diff(crossed) / np.diff(self.jumps)
        sudden = JUMP_DEVIATION**2 * shares.T @ shares
        between_contexts = 1 + self.context_share * np.eye(len(self.context.knots))
        return np.asarray(np.kron(between_contexts, even + uneven + sudden), dtype=float)


class _Term(NamedTuple):
    """A curve on the whitened rows."""

    shape: _Shape
    design: Floats
    fit: Floats


class _Problem(NamedTuple):
    """The moments of a whitened regression: X'X, X'y and y'y."""

    gram: Floats
    cross: Floats
    squares: float
    rows: int

    @classmethod
    def of(cls, design: Floats, y: Floats) -> "_Problem":
        return cls(gram=design.T @ design, cross=y @ design, squares=float(y @ y), rows=len(y))

    def factored(self, prior: Floats) -> tuple[Floats, Floats]:
        """R and z, such that the penalised squared error is |R c - z|^2 plus a constant."""
        lower = np.linalg.cholesky(self.gram + np.linalg.inv(prior))
        return lower.T, solve_triangular(lower, self.cross, lower=True)

    def log_likelihood(self, prior: Floats) -> float:
        """With the coefficients integrated out, whatever their signs, and the scale at its best."""
        upper, z = self.factored(prior)
        log_determinant = 2 * np.log(np.diag(upper)).sum() + np.linalg.slogdet(prior).logabsdet
        left = max(self.squares - float(z @ z), LEAST_SQUARES)
        return float(-(self.rows * np.log(left) + log_determinant) / 2)


def fit_curves(
    tuned: CompositePilot, sample: Sample, signs: dict[int, float], *, noise: float
) -> MonotonePart:
    """The curves of the columns in `signs`, beside a pilot that is blind to those columns.

    `tuned` can still see them. `noise` is the variance of the noise on its covariance's scale.
    """
    whitening = Whitening.of(tuned.blind_to(list(signs)), sample, noise)
    rows = whitening.sample
    y = whitening(rows.y - sample.mean)
    shapes = [_plain_shape(tuned, rows, column, sign) for column, sign in signs.items()]
    designs = [whitening(shape.design(rows.x)) for shape in shapes]
    coefficients, _ = _solve(shapes, designs, y)
    terms = [
        _Term(shape, design, design @ own)
        for shape, design, own in zip(shapes, designs, coefficients, strict=True)
    ]
    free = [column for column in range(len(rows.features)) if column not in signs]
    terms = _with_contexts(whitening, terms, _contexts(rows, free), y)

    shapes = [term.shape for term in terms]
    coefficients, covariances = _solve(shapes, [term.design for term in terms], y)
    parts = zip(shapes, coefficients, covariances, strict=True)
    return MonotonePart(tuple(_curve(shape, own, spread / noise) for shape, own, spread in parts))


def _with_contexts(
    whitening: Whitening, plain: list[_Term], contexts: list[Context], y: Floats
) -> list[_Term]:
    """Refines each curve in turn, the largest first, against what the others leave of y.

    A feature whose curve takes a context is offered one more curve, for another context.
    """
    waiting = deque(sorted(plain, key=lambda term: -np.linalg.norm(term.fit)))
    residuals = y - sum(term.fit for term in plain)
    refined: list[_Term] = []
    while waiting:
        term = waiting.popleft()
        taken = [
            each.shape.context.column for each in refined if each.shape.column == term.shape.column
        ]
        likely = []
        if sum(each.design.shape[1] for each in refined) < MOST_COEFFICIENTS:
            others = [context for context in contexts if context.column not in taken]
            likely = _likely_contexts(whitening, term.shape, others, residuals)
        best = _refined(whitening, term.shape, likely, residuals + term.fit)
        has_context = best.shape.context.column != NO_CONTEXT
        if has_context or not taken:
            refined.append(best)
            residuals += term.fit - best.fit
        if has_context and len(taken) + 1 < MOST_CONTEXTS:
            waiting.append(term._replace(fit=np.zeros(len(y))))
    return refined


def _plain_shape(tuned: CompositePilot, sample: Sample, column: int, sign: float) -> _Shape:
    """A jump gets a ramp of its own, since one between two quantiles would blur it."""
    embedding = tuned.embedding
    number = embedding.numbers.tolist().index(column)
    found = embedding.derived.jumps
    is_own = found.numbers == number
    jumps = found.knots[is_own, None] + JUMP_REACH * found.widths[is_own, None] * [-1, 1]
    knots = _knots(sample.x[:, column], low=embedding.low[number], high=embedding.high[number])
    return _Shape(column=column, sign=sign, knots=np.union1d(knots, jumps), jumps=jumps)


def _knots(values: Floats, *, low: float, high: float) -> Floats:
    """At the feature's quantiles. The outer ramps go on as far as the free fit would."""
    if low == high:  # a fold may have seen one value only
        return np.array([low, low + max(abs(low), 1.0)])
    ramps = int(np.clip(len(values) // ROWS_PER_RAMP, *RAMPS))
    inner = np.quantile(values, np.arange(1, ramps) / ramps, method="nearest")
    inner = inner[(inner > max(low, values.min())) & (inner < min(high, values.max()))]
    return np.unique([low, *inner, high])


def _contexts(sample: Sample, free: list[int]) -> list[Context]:
    contexts = []
    for column in free:
        levels = sample.features[column].levels
        if levels:
            knots = np.arange(levels + 1.0)  # the last code is that of a new level
        else:
            knots = np.unique(np.quantile(sample.x[:, column], CONTEXT_QUANTILES))
        if len(knots) > 1 and levels <= MOST_CONTEXT_LEVELS:
            contexts.append(Context(column, knots))
    return contexts


def _likely_contexts(
    whitening: Whitening, shape: _Shape, contexts: list[Context], residuals: Floats
) -> list[Context]:
    """Those in whose knots the whitened residuals most call for another slope."""
    x = whitening.sample.x
    rank = shape.ramps(x[:, shape.column]).mean(axis=1)
    pulls = whitening.transposed(residuals) * (rank - rank.mean())

    def score(context: Context) -> float:
        terms = context.memberships(x)
        terms = (terms - terms.mean(axis=0)) * pulls[:, None]
        variances = (terms**2).sum(axis=0)
        squares = terms.sum(axis=0)[variances > 0] ** 2 / variances[variances > 0]
        return float((squares - 1).sum())  # each is 1 by chance

    return sorted(contexts, key=score, reverse=True)[:TRIED_CONTEXTS]


def _refined(whitening: Whitening, plain: _Shape, contexts: list[Context], y: Floats) -> _Term:
    """One curve with its likeliest prior and context, fitted to y with coefficients of any sign."""
    trials = []
    for context in (WITHOUT_CONTEXT, *contexts):
        has_context = context.column != NO_CONTEXT
        design = whitening(replace(plain, context=context).design(whitening.sample.x))
        problem = _Problem.of(design, y)
        for roughness in ROUGHNESSES:
            for share in CONTEXT_SHARES if has_context else (0.0,):
                shape = replace(plain, context=context, roughness=roughness, context_share=share)
                likelihood = problem.log_likelihood(shape.prior) - has_context * LEAST_CONTEXT_GAIN
                trials.append((likelihood, shape, design, problem))
    _, shape, design, problem = max(trials, key=lambda trial: trial[0])
    upper, z = problem.factored(shape.prior)
    return _Term(shape, design, design @ solve_triangular(upper, z))


def _solve(
    shapes: list[_Shape], designs: list[Floats], y: Floats
) -> tuple[list[Floats], list[Floats]]:
    """Each curve's coefficients, none of them negative, and their covariance were they free."""
    problem = _Problem.of(np.hstack(designs), y)
    upper, z = problem.factored(block_diag(*(shape.prior for shape in shapes)))
    size = float(np.abs(z).max()) or 1.0  # the solver's tolerance is for values of about 1
    coefficients, _ = nnls(upper, z / size, maxiter=30 * len(z))
    root = solve_triangular(upper, np.eye(len(z)))
    ends = np.cumsum([design.shape[1] for design in designs])[:-1]
    return np.split(size * coefficients, ends), [own @ own.T for own in np.split(root, ends)]


def _curve(shape: _Shape, coefficients: Floats, covariance: Floats) -> MonotoneCurve:
    """`covariance` is the coefficients', in units of the noise variance."""
    contexts = len(shape.context.knots)
    at_knots = shape.ramps(shape.knots)
    # A cumulative sum cannot turn back through rounding, as separate sums for each knot could.
    rises = coefficients.reshape(contexts, -1)
    heights = shape.sign * np.column_stack([np.zeros(contexts), rises.cumsum(axis=1)])
    heights -= heights[:, [len(shape.knots) // 2]]
    # The pilot's own variance covers the overall level, so errors are about the mean height.
    centred = np.kron(np.eye(contexts), at_knots - at_knots.mean(axis=0))
    variances = np.einsum("kc,kc->k", centred @ covariance, centred)
    return MonotoneCurve(
        column=shape.column,
        knots=shape.knots,
        context=shape.context.column,
        context_knots=shape.context.knots,
        heights=heights,
        errors=np.sqrt(np.abs(variances)).reshape(contexts, -1),
    )
