"""Estimates of time and memory, from the data's shape alone.

The constants describe two ordinary cores. They decide between solvers and refuse what is
far out of reach; being fixed, they give the same model on every machine.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from engine.errors import CostError
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, Settings
from engine.inputs.splits import Splits

FLOPS = 5e10
ALWAYS_EXACT_ROWS = 1000
TRIAL_RANK, FIRST_RANK = 48, 128
MOST_AUTOMATIC_RANK = 4000
# Unasked, the rank grows only until one solve takes this long. The smoother `auto` is
# meant to answer within a minute at 100,000 rows, and takes longer only past that.
SOLVE_SECONDS = 100.0
AUTO_SOLVE_SECONDS = 32.0
PROCESS_BYTES = 200 * 2**20


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_bytes: float

    def within(self, budget: Budget) -> bool:
        return self.seconds <= budget.seconds and self.memory_bytes <= budget.memory_bytes

    def beside(self, budget: Budget) -> str:
        return (
            f"about {self.seconds:,.0f} s and {self.memory_bytes / 2**30:,.1f} GiB, and the limits "
            f"are {budget.seconds:,.0f} s and {budget.memory_bytes / 2**30:,.1f} GiB"
        )


@dataclass(frozen=True)
class Shape:
    rows: int
    features: int
    dimensions: int

    @classmethod
    def of(cls, rows: int, features: Sequence[Feature]) -> "Shape":
        return cls(rows, len(features), sum(feature.dimensions for feature in features))

    def cost(self, rank: int | None) -> Cost:
        """One decomposition at this rank, or an exact one."""
        n, data = self.rows, PROCESS_BYTES + 8.0 * self.rows * (3 * self.features + 20)
        if rank is None:
            seconds = 2e-3 + 2e-10 * n**3 + n * n * (5e-8 + 5e-10 * self.dimensions)
            return Cost(seconds, data + 8.0 * n * (6 * n + 3 * self.dimensions))
        r = min(rank, n)
        seconds = 0.02 + n * r * (3.3 * r / FLOPS + 6e-9 + 3e-10 * self.dimensions) + 6e-10 * r**3
        return Cost(seconds, data + 8.0 * (r + 1000) * (18 * r + 8 * self.dimensions))

    def automatic_budget(self, settings: Settings, budget: Budget) -> Budget:
        seconds = SOLVE_SECONDS
        if settings.smoother == "auto":
            seconds = min(seconds, AUTO_SOLVE_SECONDS * max(1, self.rows / 1e5) ** 0.5)
        return Budget(budget.memory_bytes, min(seconds, budget.seconds / 2))

    def affordable_rank(self, settings: Settings, budget: Budget) -> int:
        automatic_budget = self.automatic_budget(settings, budget)
        ranks = range(1, min(MOST_AUTOMATIC_RANK, self.rows) + 1)
        most = bisect_right(
            ranks, False, key=lambda rank: not self.cost(rank).within(automatic_budget)
        )
        return max(most, min(FIRST_RANK, self.rows))


def must_be_exact(settings: Settings, rows: int) -> bool:
    compact = settings.kernel not in (None, "gaussian")
    small = settings.solver == "auto" and rows <= ALWAYS_EXACT_ROWS
    return settings.solver == "exact" or compact or small


def check_cost(settings: Settings, shape: Shape, budget: Budget, rank: int | None = None) -> None:
    """Refuse resolved settings that are out of reach, and say what to ask for instead.

    `rank` is the one that the solver reached, once that is known; 0 means exact.
    """
    n = shape.rows
    if rank is None:
        affordable = shape.affordable_rank(settings, budget)
        likely = min(FIRST_RANK * min(shape.dimensions, 8), affordable)
        rank = 0 if must_be_exact(settings, n) else settings.rank or likely
    one, size = shape.cost(rank or None), min(rank or n, n)
    if not one.within(budget):
        raise CostError(_one_solve_refusal(settings, n, rank, one.beside(budget)))
    splits = 0 if settings.cv is None else Splits(settings.cv, n).count
    tested = 0 if settings.cv is None else splits * Splits(settings.cv, n).test_size
    held = 8.0 * (tested + size * (min(tested, 4 * size * splits) + splits * shape.dimensions))
    trial_seconds = shape.cost(TRIAL_RANK).seconds if rank else 0.0
    fit = Cost(one.seconds + splits * (one.seconds + trial_seconds), one.memory_bytes + held)
    if not fit.within(budget):
        raise CostError(
            f"Cross-validation refits {n:,} rows {splits:,} times, which takes "
            f"{fit.beside(budget)}. Use the criterion 'gcv', which approximates leave-one-out "
            "with one fit, or fewer 'cv.folds' or 'cv.repeats'."
        )
    if settings.search == "exhaustive":
        count = (settings.max_iterations or 1) - (settings.min_iterations or 1) + 1
        each = size * (2 * (tested or size) / FLOPS + 5e-9 * (1 + splits))
        fit = Cost(fit.seconds + count * each, fit.memory_bytes)
        if not fit.within(budget):
            raise CostError(
                f"An exhaustive search of {count:,} values of k takes {fit.beside(budget)}. "
                "Lower 'max_iterations', or use the search 'optimize'."
            )
    if settings.selection is not None:
        # Selection seldom runs to the end: count five stages, or all when there are fewer.
        fits = sum(range(shape.features, max(shape.features - 5, 0), -1))
        selection = Cost(fit.seconds * fits, fit.memory_bytes)
        if not selection.within(budget):
            raise CostError(
                f"Forward selection among {shape.features} features needs some {fits:,} fits, "
                f"which takes {selection.beside(budget)}. Name fewer 'features', set a low 'rank', "
                "or use the smoother 'auto' without 'selection': it discounts idle features."
            )


def _one_solve_refusal(settings: Settings, rows: int, rank: int, figures: str) -> str:
    if rank:
        remedy = "Lower or remove 'rank'" if settings.rank else "Use fewer rows or 'features'"
        return f"A solve of {rows:,} rows at rank {rank:,} takes {figures}. {remedy}."
    if settings.kernel in (None, "gaussian"):
        return (
            f"An exact solve of {rows:,} rows takes {figures}. Use the solver 'auto' or 'low_rank'."
        )
    return (
        f"The {settings.kernel} kernel needs an exact solve, which for {rows:,} rows takes "
        f"{figures}. Use the gaussian kernel, which has a low-rank solver."
    )
