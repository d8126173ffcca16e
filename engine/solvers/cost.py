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
from engine.solvers.composite_plan import CompositePlan
from engine.solvers.sweeps import sweeps_pay

FLOPS = 5e10
ALWAYS_EXACT_ROWS = 1000
TRIAL_RANK, FIRST_RANK = 48, 128
MOST_AUTOMATIC_RANK = 4000
SOLVE_SECONDS = 100.0  # unasked, the rank grows only until one solve takes this long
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
    can_sweep: bool

    @classmethod
    def of(cls, rows: int, features: Sequence[Feature], settings: Settings) -> "Shape":
        dimensions = sum(feature.dimensions for feature in features)
        return cls(rows, len(features), dimensions, settings.smoother == "kernel")

    def cost(self, rank: int | None) -> Cost:
        """One decomposition at this rank, or an exact one."""
        n, data = self.rows, PROCESS_BYTES + 8.0 * self.rows * (3 * self.features + 20)
        if rank is None:
            seconds = 2e-3 + 2e-10 * n**3 + n * n * (5e-8 + 5e-10 * self.dimensions)
            return Cost(seconds, data + 8.0 * n * (6 * n + 3 * self.dimensions))
        r = min(rank, n)
        seconds = 0.02 + n * r * (3.3 * r / FLOPS + 6e-9 + 3e-10 * self.dimensions) + 6e-10 * r**3
        if self.can_sweep and sweeps_pay(n, r):
            seconds = n * r * (1e-8 + 5e-10 * self.dimensions) + 3e-9 * r**3
        return Cost(seconds, data + 8.0 * (r + 1000) * (18 * r + 8 * self.dimensions))

    def affordable_rank(self, budget: Budget) -> int:
        automatic_budget = Budget(budget.memory_bytes, min(SOLVE_SECONDS, budget.seconds / 2))
        ranks = range(1, min(MOST_AUTOMATIC_RANK, self.rows) + 1)
        most = bisect_right(
            ranks, False, key=lambda rank: not self.cost(rank).within(automatic_budget)
        )
        return max(most, min(FIRST_RANK, self.rows))


def must_be_exact(settings: Settings, rows: int) -> bool:
    compact = settings.kernel not in (None, "gaussian")
    small = settings.solver == "auto" and rows <= ALWAYS_EXACT_ROWS
    return settings.solver == "exact" or compact or small


def check_cost(settings: Settings, shape: Shape, budget: Budget, rank: int | None = None) -> Cost:
    """The estimate. Resolved settings that are out of reach are refused, with what to ask instead.

    `rank` is the one that the solver reached, once that is known; 0 means exact.
    """
    n, preparing = shape.rows, 0.0
    if settings.smoother == "auto":
        plan = CompositePlan.of(n, settings, budget)
        one, rank, size = _auto_cost(plan, shape), plan.rank, plan.steps or min(plan.rank or n, n)
        preparing = _seconds_before_the_solve(plan, shape)
    else:
        if rank is None:
            likely = min(FIRST_RANK * min(shape.dimensions, 8), shape.affordable_rank(budget))
            rank = 0 if must_be_exact(settings, n) else settings.rank or likely
        one, size = shape.cost(rank or None), min(rank or n, n)
    if not one.within(budget):
        raise CostError(_one_solve_refusal(settings, n, rank, one.beside(budget)))
    if not (plain := Cost(preparing + one.seconds, one.memory_bytes)).within(budget):
        raise CostError(
            f"Tuning and validating on {n:,} rows of {shape.features:,} features takes "
            f"{plain.beside(budget)}. Use fewer rows or 'features', or name a smoother."
        )
    splits = 0 if settings.cv is None else Splits(settings.cv, n).count
    tested = 0 if settings.cv is None else splits * Splits(settings.cv, n).test_size
    held = 8.0 * (tested + size * (min(tested, 4 * size * splits) + splits * shape.dimensions))
    trial_seconds = shape.cost(TRIAL_RANK).seconds if rank else 0.0
    fit = Cost(plain.seconds + splits * (one.seconds + trial_seconds), one.memory_bytes + held)
    if not fit.within(budget):
        raise CostError(
            f"Cross-validation refits {n:,} rows {splits:,} times, which takes "
            f"{fit.beside(budget)}. Use the criterion 'gcv', which approximates leave-one-out "
            "with one fit, or fewer 'cv.folds' or 'cv.repeats'."
        )
    if settings.search == "exhaustive":
        count = (settings.max_iterations or 1) - (settings.min_iterations or 1) + 1
        each = size * (2 * (tested or size) / FLOPS + 5e-9 * (1 + splits))
        fit = Cost(fit.seconds + count * each * len(settings.criteria), fit.memory_bytes)
        if not fit.within(budget):
            raise CostError(
                f"An exhaustive search of {count:,} values of k takes {fit.beside(budget)}. "
                "Lower 'max_iterations', or use the search 'optimize'."
            )
    if settings.selection is not None:
        # Selection seldom runs to the end: count five stages, or all when there are fewer.
        fits = sum(range(shape.features, max(shape.features - 5, 0), -1))
        fit = Cost(fit.seconds + (fit.seconds - preparing) * (fits - 1), fit.memory_bytes)
        if not fit.within(budget):
            raise CostError(
                f"Forward selection among {shape.features} features needs some {fits:,} fits, "
                f"which takes {fit.beside(budget)}. Name fewer 'features', set a low 'rank', "
                "or use the smoother 'auto' without 'selection': it discounts idle features."
            )
    return fit


def _seconds_before_the_solve(plan: CompositePlan, shape: Shape) -> float:
    """Tuning, and the solves that validate. On wide tables, that is most of the time."""
    tuning = 0.06 * shape.features * min(shape.rows / 320, 1) ** 2
    solves = 22 if shape.rows <= 3000 else 10 if plan.algorithm == "cholesky" else 1
    return tuning + solves * plan.cost(shape.rows, shape.features)[0]


def _auto_cost(plan: CompositePlan, shape: Shape) -> Cost:
    """One solve, with its share of the tuning."""
    seconds, memory_bytes = plan.cost(shape.rows, shape.features)
    tuning = 0.5 + 0.02 * shape.features * min(shape.rows / 320, 1) ** 2
    return Cost(
        seconds + tuning,
        memory_bytes + PROCESS_BYTES + 8.0 * shape.rows * (4 * shape.features + 15),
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
