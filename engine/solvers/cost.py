"""Estimates of time and memory, from the data's shape alone.

They decide between solvers and refuse what is far out of reach, so they need only be rough.
Times and counts of copies were found by trial, for the two cores that `unit_costs` describes.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from engine.errors import CostError
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, Settings
from engine.inputs.splits import MOST_FOLDED_ROWS, Splits
from engine.solvers.composite_plan import CompositePlan
from engine.solvers.sweeps import sweeps_pay
from engine.solvers.unit_costs import (
    EIGEN_MATRICES,
    EIGEN_SECONDS,
    FLOAT_BYTES,
    FLOPS,
    POINT_COPIES,
    STREAMED_ROWS,
)

# Up to here an exact solve is so cheap that a low rank would save nothing worth having.
ALWAYS_EXACT_ROWS = 1000
# The rank of a cheap first try, which only finds the outlying rows. Found by trial.
TRIAL_RANK = 48
# The rank at which growth starts: cheap, yet often enough in few dimensions. Found by trial.
FIRST_RANK = 128
# Unasked, the rank stops here, since its matrices take r^2 memory and r^3 time.
MOST_AUTOMATIC_RANK = 4000
# It also stops where one solve would take this long.
SOLVE_SECONDS = 100.0
# One solve may take this share of the job's time. The rounds before it need the rest.
SOLVE_SHARE = 0.5
# Until the rank is known, expect `FIRST_RANK` for each dimension, up to so many. Found by trial.
MOST_RANKED_DIMENSIONS = 8

# The interpreter and its libraries, before any data.
PROCESS_BYTES = 200 * 2**20
# Copies of the table that a named smoother's fit holds.
TABLE_COPIES = 3
# Its other vectors of n values, such as weights, residuals and row sums.
ROW_VECTORS = 20
# Copies of the table that the fit of `auto` holds.
AUTO_TABLE_COPIES = 4
# Its other vectors of n values, apart from those that the plan counts.
AUTO_ROW_VECTORS = 15

# What an exact solve takes however small it is.
EXACT_START_SECONDS = 2e-3
# Its work on each of the n^2 entries, apart from the eigendecomposition.
EXACT_ENTRY_SECONDS = 5e-8
# What each dimension adds to an entry.
EXACT_DIMENSION_SECONDS = 5e-10

# What a solve by r landmarks takes however small it is.
LANDMARK_START_SECONDS = 0.02
# Each row takes this times r^2 operations: three products with r x r matrices, and a margin.
LANDMARK_PRODUCTS = 3.3
# The kernel values between one row and one landmark.
LANDMARK_ENTRY_SECONDS = 6e-9
# What each dimension adds to them.
LANDMARK_DIMENSION_SECONDS = 3e-10
# The work on r x r matrices takes this times r^3.
LANDMARK_CUBIC_SECONDS = 6e-10
# Copies of the r x r matrices, and of a streamed block of kernel values.
LANDMARK_COPIES = 18
# Copies of the landmarks' points, and of a streamed block's.
LANDMARK_POINT_COPIES = 8

# Sweeps have no n r^2 term, but they make each kernel value several times.
SWEEP_ENTRY_SECONDS = 1e-8
# What each dimension adds to that.
SWEEP_DIMENSION_SECONDS = 5e-10
# The subsample's moments and each sweep's factorisations take this times r^3.
SWEEP_CUBIC_SECONDS = 3e-9

# Tuning works on blocks of at most so many rows, so more rows cost it no more.
TUNING_BLOCK_ROWS = 320
# For each feature, all the tunings that precede the final solve.
ALL_TUNINGS_FEATURE_SECONDS = 0.06
# The tuning that is charged to each solve takes this long, however small the table.
TUNING_START_SECONDS = 0.5
# Each feature adds this to it.
TUNING_FEATURE_SECONDS = 0.02
# What validation costs, counted in final solves, on a table small enough to be tested whole.
FOLDED_VALIDATION_SOLVES = 22
# The same for a larger table that is solved exactly. Any other counts as one solve.
CHOLESKY_VALIDATION_SOLVES = 10

# Cross-validation keeps a split's components at its test rows, up to so many rows for each
# function of the basis. Past that, it keeps the basis instead.
HELD_TEST_ROWS_PER_COMPONENT = 4
# Computing the share that one k keeps of one component.
SHARE_SECONDS = 5e-9
# Selection seldom runs to the end, so only this many of its stages are counted.
LIKELY_SELECTION_STAGES = 5


@dataclass(frozen=True)
class Cost:
    """An estimate of the time that some work takes, and of its peak memory."""

    seconds: float
    memory_bytes: float

    def within(self, budget: Budget) -> bool:
        return self.seconds <= budget.seconds and self.memory_bytes <= budget.memory_bytes

    def beside(self, budget: Budget) -> str:
        """The estimate and the limits in words, for a refusal."""
        return (
            f"about {self.seconds:,.0f} s and {self.memory_bytes / 2**30:,.1f} GiB, and the limits "
            f"are {budget.seconds:,.0f} s and {budget.memory_bytes / 2**30:,.1f} GiB"
        )


@dataclass(frozen=True)
class Shape:
    """All that an estimate needs to know of the data."""

    rows: int
    features: int
    dimensions: int  # of a row's point, in which a category may take several
    can_sweep: bool  # only the kernel pilot has the algorithm "sweeps"

    @classmethod
    def of(cls, rows: int, features: Sequence[Feature], settings: Settings) -> "Shape":
        return cls(
            rows=rows,
            features=len(features),
            dimensions=sum(feature.dimensions for feature in features),
            can_sweep=settings.smoother == "kernel",
        )

    def cost(self, rank: int | None) -> Cost:
        """One decomposition of a named smoother at this rank, or an exact one for None."""
        columns = TABLE_COPIES * self.features + ROW_VECTORS
        data_bytes = PROCESS_BYTES + FLOAT_BYTES * self.rows * columns
        solve = self._exact_cost() if rank is None else self._low_rank_cost(min(rank, self.rows))
        return Cost(solve.seconds, data_bytes + solve.memory_bytes)

    def _exact_cost(self) -> Cost:
        n = self.rows
        entry_seconds = EXACT_ENTRY_SECONDS + EXACT_DIMENSION_SECONDS * self.dimensions
        seconds = EXACT_START_SECONDS + EIGEN_SECONDS * n**3 + n * n * entry_seconds
        columns = EIGEN_MATRICES * n + POINT_COPIES * self.dimensions
        return Cost(seconds, FLOAT_BYTES * n * columns)

    def _low_rank_cost(self, r: int) -> Cost:
        n = self.rows
        if self.can_sweep and sweeps_pay(n, r):
            entry_seconds = SWEEP_ENTRY_SECONDS + SWEEP_DIMENSION_SECONDS * self.dimensions
            seconds = n * r * entry_seconds + SWEEP_CUBIC_SECONDS * r**3
        else:
            entry_seconds = (
                LANDMARK_PRODUCTS * r / FLOPS
                + LANDMARK_ENTRY_SECONDS
                + LANDMARK_DIMENSION_SECONDS * self.dimensions
            )
            seconds = LANDMARK_START_SECONDS + n * r * entry_seconds + LANDMARK_CUBIC_SECONDS * r**3
        columns = LANDMARK_COPIES * r + LANDMARK_POINT_COPIES * self.dimensions
        return Cost(seconds, FLOAT_BYTES * (r + STREAMED_ROWS) * columns)

    def affordable_rank(self, budget: Budget) -> int:
        """The highest rank that the solver may grow to unasked. The first is always allowed."""
        allowed = Budget(
            memory_bytes=budget.memory_bytes,
            seconds=min(SOLVE_SECONDS, SOLVE_SHARE * budget.seconds),
        )
        ranks = range(1, min(MOST_AUTOMATIC_RANK, self.rows) + 1)
        # Ranks start at 1, so the count of those that are not too costly is the highest of them.
        most = bisect_right(ranks, False, key=lambda rank: not self.cost(rank).within(allowed))
        return max(most, min(FIRST_RANK, self.rows))


def must_be_exact(settings: Settings, rows: int) -> bool:
    """Whether a named smoother goes straight to the exact solver."""
    compact = settings.kernel not in (None, "gaussian")
    small = settings.solver == "auto" and rows <= ALWAYS_EXACT_ROWS
    return settings.solver == "exact" or compact or small


@dataclass(frozen=True, kw_only=True)
class SolveEstimate:
    """One decomposition, and what the rest of a fit's estimate needs to know of it."""

    cost: Cost
    rank: int  # 0 for an exact solve
    components: int  # of its spectrum
    preparing_seconds: float = 0.0  # for what is done once before it, such as tuning


def named_estimate(
    settings: Settings, shape: Shape, budget: Budget, rank: int | None
) -> SolveEstimate:
    """`rank` is the one that the solver reached, once that is known; 0 means exact."""
    if rank is None:
        rank = _likely_rank(settings, shape, budget)
    components = min(rank or shape.rows, shape.rows)
    return SolveEstimate(cost=shape.cost(rank or None), rank=rank, components=components)


def composite_estimate(settings: Settings, shape: Shape, budget: Budget) -> SolveEstimate:
    plan = CompositePlan.of(shape.rows, settings, budget)
    return SolveEstimate(
        cost=_auto_cost(plan, shape),
        rank=plan.rank,
        components=plan.steps or min(plan.rank or shape.rows, shape.rows),
        preparing_seconds=_seconds_before_the_solve(plan, shape),
    )


def check_cost(one_solve: SolveEstimate, settings: Settings, shape: Shape, budget: Budget) -> Cost:
    """Estimates a whole fit with these resolved settings, and refuses one that is out of reach.

    The estimate is built up step by step, so that a refusal names the step that broke the budget
    and what to ask instead.
    """
    n = shape.rows
    solve = one_solve.cost
    rank = one_solve.rank
    components = one_solve.components
    preparing_seconds = one_solve.preparing_seconds
    if not solve.within(budget):
        raise CostError(_one_solve_refusal(settings, n, rank, solve.beside(budget)))

    fit = Cost(preparing_seconds + solve.seconds, solve.memory_bytes)
    if not fit.within(budget):
        raise CostError(
            f"Tuning and validating on {n:,} rows of {shape.features:,} features takes "
            f"{fit.beside(budget)}. Use fewer rows or 'features', or name a smoother."
        )

    splits = None if settings.cv is None else Splits(settings.cv, n)
    if splits is not None:
        trial_seconds = shape.cost(TRIAL_RANK).seconds if rank else 0.0
        fit = Cost(
            fit.seconds + splits.count * (solve.seconds + trial_seconds),
            fit.memory_bytes + _bytes_kept_of_splits(splits, components, shape),
        )
        if not fit.within(budget):
            raise CostError(
                f"Cross-validation refits {n:,} rows {splits.count:,} times, which takes "
                f"{fit.beside(budget)}. Use the criterion 'gcv', which approximates leave-one-out "
                "with one fit, or fewer 'cv.folds' or 'cv.repeats'."
            )
    if settings.search == "exhaustive":
        fit = _with_exhaustive_search(fit, settings, _seconds_per_k(splits, components), budget)
    if settings.selection is not None:
        fit = _with_selection(fit, preparing_seconds, shape.features, budget)
    return fit


def _likely_rank(settings: Settings, shape: Shape, budget: Budget) -> int:
    """The rank to expect of a named smoother before it is solved; 0 means exact."""
    if must_be_exact(settings, shape.rows):
        return 0
    needed = FIRST_RANK * min(shape.dimensions, MOST_RANKED_DIMENSIONS)
    return settings.rank or min(needed, shape.affordable_rank(budget))


def _bytes_kept_of_splits(splits: Splits, components: int, shape: Shape) -> float:
    """Each split keeps its test rows' numbers, its components at those rows, and its centres."""
    tested = splits.count * splits.test_size
    held_rows = min(tested, HELD_TEST_ROWS_PER_COMPONENT * components * splits.count)
    return FLOAT_BYTES * (tested + components * (held_rows + splits.count * shape.dimensions))


def _seconds_per_k(splits: Splits | None, components: int) -> float:
    """Scoring one k takes each spectrum's shares, and their product with a matrix."""
    count = 0 if splits is None else splits.count
    tested = 0 if splits is None else splits.count * splits.test_size
    return components * (2 * (tested or components) / FLOPS + SHARE_SECONDS * (1 + count))


def _with_exhaustive_search(
    fit: Cost, settings: Settings, seconds_per_k: float, budget: Budget
) -> Cost:
    count = (settings.max_iterations or 1) - (settings.min_iterations or 1) + 1
    total = Cost(fit.seconds + count * seconds_per_k * len(settings.criteria), fit.memory_bytes)
    if not total.within(budget):
        raise CostError(
            f"An exhaustive search of {count:,} values of k takes {total.beside(budget)}. "
            "Lower 'max_iterations', or use the search 'optimize'."
        )
    return total


def _with_selection(fit: Cost, preparing_seconds: float, features: int, budget: Budget) -> Cost:
    """Each stage fits every feature not yet chosen. Tuning and validation happen only once."""
    fits = sum(features - stage for stage in range(min(LIKELY_SELECTION_STAGES, features)))
    total = Cost(fit.seconds + (fit.seconds - preparing_seconds) * (fits - 1), fit.memory_bytes)
    if not total.within(budget):
        raise CostError(
            f"Forward selection among {features} features needs some {fits:,} fits, "
            f"which takes {total.beside(budget)}. Name fewer 'features', set a low 'rank', "
            "or use the smoother 'auto' without 'selection': it discounts idle features."
        )
    return total


def _seconds_before_the_solve(plan: CompositePlan, shape: Shape) -> float:
    """Tuning, and the solves that validate. On wide tables, that is most of the time."""
    if shape.rows <= MOST_FOLDED_ROWS:
        solves = FOLDED_VALIDATION_SOLVES
    elif plan.algorithm == "cholesky":
        solves = CHOLESKY_VALIDATION_SOLVES
    else:
        solves = 1
    solve_seconds, _ = plan.cost(shape.rows, shape.features)
    return _tuning_seconds(ALL_TUNINGS_FEATURE_SECONDS, shape) + solves * solve_seconds


def _auto_cost(plan: CompositePlan, shape: Shape) -> Cost:
    """One solve, with its share of the tuning."""
    solve_seconds, solve_bytes = plan.cost(shape.rows, shape.features)
    tuning_seconds = TUNING_START_SECONDS + _tuning_seconds(TUNING_FEATURE_SECONDS, shape)
    data_bytes = FLOAT_BYTES * shape.rows * (AUTO_TABLE_COPIES * shape.features + AUTO_ROW_VECTORS)
    return Cost(solve_seconds + tuning_seconds, solve_bytes + PROCESS_BYTES + data_bytes)


def _tuning_seconds(feature_seconds: float, shape: Shape) -> float:
    """Tuning is linear in the features, and quadratic in the rows of a block."""
    return feature_seconds * shape.features * min(shape.rows / TUNING_BLOCK_ROWS, 1) ** 2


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
