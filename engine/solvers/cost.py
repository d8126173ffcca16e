"""Estimates of time and memory, from the data's shape alone.

They decide between solvers and refuse what is far out of reach, so they need only be rough.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from engine.errors import CostError
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, Settings
from engine.inputs.splits import FOLDS, MOST_KEPT_ROWS_PER_FUNCTION, Splits
from engine.solvers.composite_plan import MOST_EIGEN_ROWS, CompositePlan
from engine.solvers.sweeps import ROWS_PER_LANDMARK, sweeps_pay
from engine.solvers.unit_costs import (
    FLOAT_BYTES,
    FLOPS,
    Cost,
    eigen_cost,
    landmark_cost,
    value_seconds,
)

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
# Copies of the table that a fit holds.
TABLE_COPIES = 4
# Its other vectors of n values, such as weights, residuals and row sums.
ROW_VECTORS = 20
# All the tunings of `auto`, for each feature. They work on blocks, so rows add nothing.
TUNING_FEATURE_SECONDS = 0.08

# Computing the share that one k keeps of one component.
SHARE_SECONDS = 5e-9
# Selection seldom runs to the end, so only this many of its stages are counted.
LIKELY_SELECTION_STAGES = 5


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

    @property
    def data(self) -> Cost:
        """What any fit holds beside its solve."""
        columns = TABLE_COPIES * self.features + ROW_VECTORS
        return Cost(memory_bytes=PROCESS_BYTES + FLOAT_BYTES * self.rows * columns)

    def cost(self, rank: int | None) -> Cost:
        """One decomposition of a named smoother at this rank, or an exact one for None."""
        if rank is None:
            return self.data + eigen_cost(self.rows, self.dimensions)
        r = min(rank, self.rows)
        if not (self.can_sweep and sweeps_pay(self.rows, r)):
            return self.data + landmark_cost(self.rows, r, self.dimensions)
        # Only a subsample is multiplied out. All rows meet the landmarks in at least two sweeps.
        sweeps = Cost(2 * self.rows * r * value_seconds(self.dimensions))
        return self.data + landmark_cost(ROWS_PER_LANDMARK * r, r, self.dimensions) + sweeps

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
    small = settings.solver == "auto" and rows <= MOST_EIGEN_ROWS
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
    solve = plan.cost(shape.rows, shape.features)
    validating_solves = 1 if plan.rank else FOLDS
    return SolveEstimate(
        cost=shape.data + solve,
        rank=plan.rank,
        components=plan.steps or min(plan.rank or shape.rows, shape.rows),
        preparing_seconds=TUNING_FEATURE_SECONDS * shape.features
        + validating_solves * solve.seconds,
    )


def check_cost(one_solve: SolveEstimate, settings: Settings, shape: Shape, budget: Budget) -> Cost:
    """Estimates a whole fit with these resolved settings, and refuses one that is out of reach.

    The estimate is built up step by step, so that a refusal names the step that broke the budget
    and what to ask instead.
    """
    fit = Cost()
    for work, cost, remedy in _steps(one_solve, settings, shape):
        fit += cost
        if not fit.within(budget):
            raise CostError(
                f"{work} takes about {fit.seconds:,.0f} s and {fit.memory_bytes / 2**30:,.1f} GiB, "
                f"and the limits are {budget.seconds:,.0f} s and "
                f"{budget.memory_bytes / 2**30:,.1f} GiB. {remedy}."
            )
    return fit


def _steps(
    solve: SolveEstimate, settings: Settings, shape: Shape
) -> Iterator[tuple[str, Cost, str]]:
    """Each kind of work in the fit, what it adds, and how to do without it."""
    n = shape.rows
    work, remedy = _about_one_solve(settings, n, solve.rank)
    yield work, solve.cost, remedy
    yield (
        f"Tuning and validating on {n:,} rows of {shape.features:,} features",
        Cost(solve.preparing_seconds),
        "Use fewer rows or 'features', or name a smoother",
    )
    refits = tested = 0
    if settings.cv is not None:
        splits = Splits(settings.cv, n)
        refits = splits.count
        tested = refits * splits.test_size
        kept_rows = min(tested, refits * MOST_KEPT_ROWS_PER_FUNCTION * solve.components)
        kept = tested + solve.components * kept_rows
        yield (
            f"Cross-validation, which refits {n:,} rows {refits:,} times,",
            Cost(refits * solve.cost.seconds, FLOAT_BYTES * kept),
            "Use the criterion 'gcv', which approximates leave-one-out with one fit, or fewer "
            "'cv.folds' or 'cv.repeats'",
        )
    searching = 0.0
    if settings.search == "exhaustive":
        ks = (settings.max_iterations or 1) - (settings.min_iterations or 1) + 1
        # Scoring one k takes each spectrum's shares, and their product with a matrix.
        per_component = SHARE_SECONDS * (1 + refits) + 2 * (tested or solve.components) / FLOPS
        searching = ks * len(settings.criteria) * solve.components * per_component
        yield (
            f"An exhaustive search of {ks:,} values of k",
            Cost(searching),
            "Lower 'max_iterations', or use the search 'optimize'",
        )
    if settings.selection is not None:
        # Each stage fits every feature not yet chosen.
        stages = range(min(LIKELY_SELECTION_STAGES, shape.features))
        fits = sum(shape.features - stage for stage in stages)
        yield (
            f"Forward selection, which needs some {fits:,} fits,",
            Cost((fits - 1) * ((1 + refits) * solve.cost.seconds + searching)),
            "Name fewer 'features', set a low 'rank', or use the smoother 'auto' without "
            "'selection': it discounts idle features",
        )


def _likely_rank(settings: Settings, shape: Shape, budget: Budget) -> int:
    """The rank to expect of a named smoother before it is solved; 0 means exact."""
    if must_be_exact(settings, shape.rows):
        return 0
    needed = FIRST_RANK * min(shape.dimensions, MOST_RANKED_DIMENSIONS)
    return settings.rank or min(needed, shape.affordable_rank(budget))


def _about_one_solve(settings: Settings, rows: int, rank: int) -> tuple[str, str]:
    if rank:
        remedy = "Lower or remove 'rank'" if settings.rank else "Use fewer rows or 'features'"
        return f"A solve of {rows:,} rows at rank {rank:,}", remedy
    if settings.kernel in (None, "gaussian"):
        return f"An exact solve of {rows:,} rows", "Use the solver 'auto' or 'low_rank'"
    work = f"The {settings.kernel} kernel needs an exact solve, which for {rows:,} rows"
    return work, "Use the gaussian kernel, which has a low-rank solver"
