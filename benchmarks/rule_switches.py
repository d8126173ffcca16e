"""How to switch each of the engine's rules off: what to replace, by its path within `engine`."""

from math import inf
from typing import NamedTuple

from engine.auto.tuning import schedule


class Rule(NamedTuple):
    suites: tuple[str, ...]  # of `rule_cases`
    off: dict


TABLES = ("large", "small", "fresh")
LARGE, DETAIL, LINKS = ("large",), ("detail",), ("links",)
SERIES, GROUPS, NAMED = ("series",), ("groups",), ("named",)
TUNING = "auto.tuning"
DERIVED = f"{TUNING}.derived"
SHORT = f"{TUNING}.short_range_choice"
USUAL_SCHEDULE = {f"{TUNING}.schedule.WITH_GROUPS_OR_TIME": schedule.USUAL}

RULES = {
    "scores of levels": Rule(TABLES, {f"{DERIVED}.level_scores.MOST_SCORED": 0}),
    "ratios": Rule(TABLES, {f"{DERIVED}.ratios.MOST_RATIOS": 0}),
    "jumps": Rule(TABLES, {f"{DERIVED}.jumps.MOST_JUMPS": 0}),
    "principal components": Rule(
        TABLES, {f"{TUNING}.base_embedding.LEAST_CORRELATED_NUMBERS": inf}
    ),
    "left-out errors in tuning": Rule(TABLES, {f"{TUNING}.tune.LEAST_PREDICTIVE_ROWS": inf}),
    "shakes": Rule(TABLES, {f"{TUNING}.shakes.SHAKE": 0}),
    "uneven neighbourhoods": Rule(TABLES, {f"{TUNING}.blocks.UNEVEN_POWER": 0}),
    "jumps within levels": Rule(TABLES, {f"{DERIVED}.jumps.MOST_LEVELS": 0}),
    "trust in many gaps": Rule(("gaps",), {"uncertainty.intervals.GAP_ROWS_TO_TRUST": inf}),
    "the square root first": Rule(TABLES, {f"{TUNING}.scale_choice.STRONG_SKEWNESS": inf}),
    "a link for long-tailed errors": Rule(
        TABLES, {"auto.candidates.family_choice.LONG_TAILED_SKEWNESS": inf}
    ),
    "the noise's scale": Rule(TABLES, {"uncertainty.noise.LEAST_SCORES": inf}),
    "shapes of errors": Rule(TABLES, {"uncertainty.shapes.MOST_RULES": 0}),
    "restarting the short range": Rule(DETAIL, {f"{SHORT}.SIGNIFICANT_ERRORS": inf}),
    "restarts in planes": Rule(DETAIL, {f"{SHORT}.MOST_PAIRED": 0}),
    "a second start": Rule(DETAIL, {f"{SHORT}.DOMINANT_OVER_NOISE": inf}),
    "the restart's distance": Rule(DETAIL, {f"{SHORT}.SCALE_PER_DISTANCE": inf}),
    "dropping an idle short range": Rule(DETAIL, {f"{SHORT}.LEAST_LIKELIHOOD_GAIN": -inf}),
    "dropping an idle Laplace factor": Rule(
        DETAIL, {f"{TUNING}.tune._without_idle_laplace": lambda blocks, y, vector: vector}
    ),
    "landmarks alone where they suffice": Rule(
        LARGE, {"solvers.composite_solver.NEGLIGIBLE_MISS": 0}
    ),
    "a lower rank in folds": Rule(LARGE, {"solvers.composite_plan.MOST_BRIEF_RANK": 10**6}),
    "two larger folds": Rule(LARGE, {"validation.held_out.LEAST_LARGE_FOLDS": inf}),
    "a second brief step": Rule(LINKS, {"auto.candidates.linked.MOST_BRIEF_STEPS": 1}),
    "level shifts": Rule(SERIES, {f"{TUNING}.level_shifts.SIGNIFICANT_ERRORS": inf}),
    "a series's margin for the identity": Rule(
        SERIES, {"auto.candidates.family_choice.LEAST_GAIN_SHARE_OF_SERIES": 0.04}
    ),
    "a forecast's margin for its k": Rule(
        SERIES, {"auto.candidates.gaussian.LEAST_BACKTEST_GAIN": 0}
    ),
    "a forecast's noise scale": Rule(
        SERIES, {"uncertainty.backtests.LEAST_ERRORS_FOR_NOISE_SCALE": inf}
    ),
    "the shape of backtests": Rule(SERIES, {"uncertainty.backtests.MODEL_ERRORS_FOR_SHAPE": inf}),
    "the model's optimism": Rule(SERIES, {"uncertainty.backtests.MODEL_OPTIMISM": 1}),
    "a schedule for time": Rule(SERIES, USUAL_SCHEDULE),
    "a schedule for groups": Rule(GROUPS, USUAL_SCHEDULE),
    "more oversmoothing with groups": Rule(
        GROUPS, {"auto.candidates.gaussian.STRUCTURED_OVERSMOOTHING": 1}
    ),
    "giving up early on a rank": Rule(NAMED, {"solvers.growing_rank.HOPELESS_LOSS": inf}),
    "sweeps": Rule(NAMED, {"solvers.sweeps.LEAST_SWEPT_ROWS": inf}),
}
