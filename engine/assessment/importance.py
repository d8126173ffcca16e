"""How much of the fit goes with each feature."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from engine.assessment.background import Background, mean_of_finite
from engine.inputs.expansion import Kind
from engine.numerics.arrays import Floats, Ints

MOST_SHUFFLES = 8
LINKED_CORRELATION, LINKED_PARTIAL_CORRELATION = 0.5, 0.9
CELLS_AT_ONCE = 2**22


def total_index(background: Background, column: int, budget: int) -> float:
    """Half the mean squared change when the feature is shuffled, over the fit's variance."""
    x, random = background.predictor.background, np.random.default_rng(0)
    if budget < len(x):
        x = background.x[:budget]
    shuffles = min(max(budget // len(x), 1), MOST_SHUFFLES)
    rows = np.tile(x, (shuffles, 1))
    rows[:, column] = np.concatenate([random.permutation(x[:, column]) for _ in range(shuffles)])
    changes = background.means(rows) - np.tile(background.means(x), shuffles)
    return over_variance(background, float(mean_of_finite(changes**2)) / 2)


def over_variance(background: Background, variance: float) -> float:
    spread = float(np.nanvar(background.fitted - background.fitted[0]))
    return variance / spread if spread else 0.0


def variance_shares(background: Background, players: list[Ints], budget: int) -> Floats:
    """Shapley shares of the fit's variance (Owen, 2014), for sets of features. They sum to 1.

    A walk goes from one training row a to another b, a player at a time in random order. A step
    that changes the prediction by d earns d (f(b) - f(a)) (Goda, 2021). Correlated features are
    stepped along their symmetric square root (Johnson, 2000), so a walk keeps their linear
    relations, and twins split what they explain.
    """
    x, random = background.x, np.random.default_rng(0)
    linked, root, whitened = _whitened(background)
    owner = np.empty(x.shape[1], np.intp)
    for player, columns in enumerate(players):
        owner[columns] = player
    walks = int(np.clip(budget // (len(players) + 1), 16, MOST_SHUFFLES * len(x)))
    starts = np.arange(walks) % len(x)
    stops = (starts + random.integers(1, max(len(x), 2), walks)) % len(x)
    turns = random.permuted(np.tile(np.arange(len(players)), (walks, 1)), axis=1)
    earned, at_once = (
        np.zeros(len(players)),
        max(CELLS_AT_ONCE // x[0].size // (len(players) + 1), 1),
    )
    for some in np.array_split(np.arange(walks), -(-walks // at_once)):
        a, b = starts[some, None], stops[some, None]
        moved = turns[some][:, None, owner] < np.arange(len(players) + 1)[:, None]
        rows = np.where(moved, x[b], x[a])
        rows[..., linked] = (
            x[a][..., linked] + (moved[..., linked] * (whitened[b] - whitened[a])) @ root
        )
        values = background.means(rows.reshape(-1, x.shape[1])).reshape(len(some), -1)
        gains = np.nan_to_num(np.diff(values) * (values[:, -1:] - values[:, :1]))
        earned += np.take_along_axis(gains, turns[some], axis=1).sum(axis=0)
    return normalised(np.maximum(earned, 0))


def normalised(sizes: Floats) -> Floats:
    return (
        sizes / total
        if 0 < (total := sizes.sum()) < np.inf
        else np.full(len(sizes), 1 / len(sizes))
    )


def _whitened(background: Background) -> tuple[Ints, Floats, Floats]:
    """The linked features, and R and Z such that Z R is their deviation from the mean."""
    x, expansion = background.x, background.predictor.expansion
    plain = np.isfinite(x).all(axis=0) & (np.ptp(x, axis=0) > 0)
    plain[list(background.predictor.levels)] = False
    if expansion is not None:  # a step in another feature must not turn a cycle
        plain[expansion.sources[expansion.kinds == Kind.SINE]] = False
        plain[expansion.sources[expansion.kinds == Kind.WEEKDAY]] = False
    numbers = np.flatnonzero(plain)
    centred = x[:, numbers] - x[:, numbers].mean(axis=0)
    scales = np.linalg.norm(centred, axis=0)
    correlations = (unit := centred / scales).T @ unit
    links = np.abs(correlations) > max(LINKED_CORRELATION, 3 / np.sqrt(len(x)))
    if 0 < 4 * len(numbers) < len(x):  # a total is hardly correlated with any one of its parts
        precision = np.linalg.inv(correlations + 1e-6 * np.eye(len(numbers)))
        links |= precision**2 > LINKED_PARTIAL_CORRELATION**2 * np.outer(*[np.diag(precision)] * 2)
    labels = connected_components(links)[1]
    linked = np.flatnonzero(np.bincount(labels)[labels] > 1)
    root, whitened = np.zeros((len(linked), len(linked))), np.empty((len(x), len(linked)))
    for label in np.unique(labels[linked]):
        own = np.flatnonzero(labels[linked] == label)
        left, sizes, right = np.linalg.svd(unit[:, linked[own]], full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        whitened[:, own] = left[:, kept] @ right[kept]
        root[np.ix_(own, own)] = (right.T * sizes) @ right * scales[linked[own]]
    return numbers[linked], root, whitened
