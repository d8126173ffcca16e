"""How much of the fit goes with each feature."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from engine.columns.expansion import PHASE_KINDS, Kind
from engine.explanations.background import VALUES_AT_ONCE, Background, mean_of_finite
from engine.numerics.arrays import Floats, Ints

# A row is used in at most so many shuffles or walks. More would add time, but no new rows.
MOST_SHUFFLES = 8
# The shares take so many walks even if that overruns the budget, or they would be mostly chance.
LEAST_WALKS = 16
# Two numbers are linked, and move together in a walk, if their correlation passes the first value
# or their partial correlation the second. Lower values link more of them. Found by trial.
LINKED_CORRELATION = 0.5
LINKED_PARTIAL_CORRELATION = 0.9
# Among few rows, a correlation must also pass so many standard errors, lest it be chance.
LINKED_STANDARD_ERRORS = 3
# With fewer rows than this for each number, partial correlations are too unsure to use.
ROWS_PER_NUMBER = 4
# It keeps the correlation matrix invertible when one number is an exact sum of others.
RIDGE = 1e-6
# A singular value below this share of the largest is rounding error.
LEAST_SINGULAR_VALUE = 1e-9


class _Linked(NamedTuple):
    """The c numbers that are correlated with others. Their centred values are whitened @ root."""

    features: Ints  # (c,)
    root: Floats  # (c, c) the symmetric square root of their correlations, times their scales
    whitened: Floats  # (b, c) uncorrelated stand-ins for them, at the background's rows


def total_index(background: Background, column: int, budget: int) -> float:
    """Half the mean squared change when the feature is shuffled, over the fit's variance.

    `budget` is about how many predictions it may take.
    """
    random = np.random.default_rng(0)
    x = background.predictor.background
    if budget < len(x):
        x = background.x[:budget]
    shuffles = min(max(budget // len(x), 1), MOST_SHUFFLES)
    rows = np.tile(x, (shuffles, 1))
    rows[:, column] = np.concatenate([random.permutation(x[:, column]) for _ in range(shuffles)])
    changes = background.means(rows) - np.tile(background.means(x), shuffles)
    return over_variance(background, float(mean_of_finite(changes**2)) / 2)


def over_variance(background: Background, variance: float) -> float:
    """A variance as a share of the fit's, or 0 if the fit is constant."""
    # Measured from the first value, so that a constant fit gives an exact zero.
    of_fit = float(np.nanvar(background.fitted - background.fitted[0]))
    return variance / of_fit if of_fit else 0.0


def variance_shares(background: Background, players: list[Ints], budget: int) -> Floats:
    """Shapley shares of the fit's variance (Owen, 2014), one for each player. They sum to 1.

    A player is a set of features. A walk goes from one training row a to another b, a player at a
    time in random order. A step that changes the prediction f by d earns d (f(b) - f(a)) (Goda,
    2021). Correlated features are stepped along their symmetric square root (Johnson, 2000), so a
    walk keeps their linear relations, and twins split what they explain.
    """
    x = background.x
    linked, root, whitened = _linked_numbers(background)
    player_of = np.empty(x.shape[1], np.intp)
    for player, columns in enumerate(players):
        player_of[columns] = player

    random = np.random.default_rng(0)
    rows_a_walk = len(players) + 1
    walks = int(np.clip(budget // rows_a_walk, LEAST_WALKS, MOST_SHUFFLES * len(x)))
    starts = np.arange(walks) % len(x)
    stops = (starts + random.integers(1, max(len(x), 2), walks)) % len(x)
    # turns[w, p] is the step of walk w at which player p moves.
    turns = random.permuted(np.tile(np.arange(len(players)), (walks, 1)), axis=1)

    earned = np.zeros(len(players))
    walks_at_once = max(VALUES_AT_ONCE // x.shape[1] // rows_a_walk, 1)
    for batch in np.array_split(np.arange(walks), ceil(walks / walks_at_once)):
        a = starts[batch, None]
        b = stops[batch, None]
        # These two are (walks, rows of a walk, features).
        moved = turns[batch][:, None, player_of] < np.arange(rows_a_walk)[:, None]
        rows = np.where(moved, x[b], x[a])
        rows[..., linked] = (
            x[a][..., linked] + (moved[..., linked] * (whitened[b] - whitened[a])) @ root
        )
        values = background.means(rows.reshape(-1, x.shape[1])).reshape(len(batch), -1)
        whole_change = values[:, -1:] - values[:, :1]
        gains = np.nan_to_num(np.diff(values) * whole_change)
        earned += np.take_along_axis(gains, turns[batch], axis=1).sum(axis=0)
    return normalised(np.maximum(earned, 0))


def normalised(sizes: Floats) -> Floats:
    """Shares that sum to 1. They are equal if the sizes have no usable total."""
    total = sizes.sum()
    if 0 < total < np.inf:
        shares: Floats = sizes / total
        return shares
    return np.full(len(sizes), 1 / len(sizes))


def _linked_numbers(background: Background) -> _Linked:
    """Each cluster of linked numbers is whitened alone, so `root` has one block for each."""
    x = background.x
    numbers = _plain_numbers(background)
    centred = x[:, numbers] - x[:, numbers].mean(axis=0)
    scales = np.linalg.norm(centred, axis=0)
    unit = centred / scales
    clusters = _clusters(unit)
    linked = np.flatnonzero(np.bincount(clusters)[clusters] > 1)
    root = np.zeros((len(linked), len(linked)))
    whitened = np.empty((len(x), len(linked)))
    for cluster in np.unique(clusters[linked]):
        members = np.flatnonzero(clusters[linked] == cluster)
        # With unit = U S V', the stand-ins are U V' and the root is V S V'.
        left, singular, right = np.linalg.svd(unit[:, linked[members]], full_matrices=False)
        kept = singular > LEAST_SINGULAR_VALUE * singular.max()
        whitened[:, members] = left[:, kept] @ right[kept]
        root[np.ix_(members, members)] = (right.T * singular) @ right * scales[linked[members]]
    return _Linked(numbers[linked], root, whitened)


def _plain_numbers(background: Background) -> Ints:
    """The features that may be linked: numbers that vary, and have no gaps and no cycles."""
    x = background.x
    expansion = background.predictor.expansion
    is_plain = np.isfinite(x).all(axis=0) & (np.ptp(x, axis=0) > 0)
    is_plain[list(background.predictor.levels)] = False
    if expansion is not None:  # a step in another feature must not turn a cycle
        is_cycle = np.isin(expansion.kinds, [Kind.SINE, Kind.WEEKDAY, *PHASE_KINDS])
        is_plain[expansion.sources[is_cycle]] = False
    return np.flatnonzero(is_plain)


def _clusters(unit: Floats) -> Ints:
    """A label for each centred column of unit length. Columns joined by links share one."""
    rows, numbers = unit.shape
    correlations = unit.T @ unit
    links = np.abs(correlations) > max(LINKED_CORRELATION, LINKED_STANDARD_ERRORS / np.sqrt(rows))
    if 0 < ROWS_PER_NUMBER * numbers < rows:
        # A total is hardly correlated with any one of its parts, until the others are held fixed.
        precision = np.linalg.inv(correlations + RIDGE * np.eye(numbers))
        diagonal = np.diag(precision)
        links |= precision**2 > LINKED_PARTIAL_CORRELATION**2 * np.outer(diagonal, diagonal)
    _, labels = connected_components(links)
    return np.asarray(labels)
