"""What a fit reports about itself. None stands where a figure is undefined."""

from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from engine.errors import Notice
from engine.inputs.settings import Criterion, FamilyName, ScaleName, Scheme, Settings

Algorithm: TypeAlias = Literal["eigen", "cholesky", "landmarks", "cells", "sweeps"]
Baseline: TypeAlias = Literal["mean", "last_value", "last_season"]


class _Report(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Quantiles(_Report):
    """The smallest value, the three quartiles and the largest value."""

    min: float
    q1: float
    median: float
    q3: float
    max: float


class SelectionResult(_Report):
    """How forward selection went. Each stage adds the feature whose model scores lowest.

    `order` lists the chosen features in the order in which they were added.
    """

    criterion: Criterion
    order: list[str]
    scores: list[dict[str, float | None]] = Field(
        description="For each stage, the criterion with each remaining feature added."
    )
    rejected: dict[str, float | None] = Field(
        description="The scores of the stage after the last, where nothing improved."
    )


class Candidate(_Report):
    """A pilot that the smoother `auto` fitted.

    It has the iterations that were chosen for it, and its degrees of freedom and leave-one-out
    error after so many.
    """

    name: str
    iterations: int
    df: float
    loo_rmse: float | None


class AutoChoice(_Report):
    """What the smoother `auto` learned from the data, and the pilot that it settled on."""

    chosen: str
    candidates: list[Candidate]
    tuning_rows: int
    transforms: dict[str, Literal["linear", "warped", "levels"]]
    scales: dict[str, float] = Field(
        description="Each feature's typical length scale, in its own units."
    )
    cycles: dict[str, list[str]] = Field({}, description="The cycles that each date brought.")


class HorizonError(_Report):
    """The error of the held-out forecasts that looked from `first_step` to `last_step` ahead."""

    first_step: int
    last_step: int
    rows: int
    rmse: float
    baseline_rmse: float
    coverage: float


class Validation(_Report):
    """The model's error on held-out rows. Judge a model by these figures.

    The rows had no part in fitting or tuning what predicted them. `rmse` and `mae` are in the
    target's units.
    """

    scheme: Scheme = Field(description="What was held out: rows, whole groups, or later times.")
    found_in: list[str] = Field(
        [], description="The features that showed those groups or times, if the fit named none."
    )
    rows: int
    rmse: float
    mae: float
    r_squared: float | None
    coverage: float = Field(description="The share of them inside their 95% prediction interval.")
    total_ratio: float | None = Field(
        None, description="Their predicted total over the observed one. Null if signs are mixed."
    )
    baseline_rmse: float | None = Field(None, description="The error of the `baseline`.")
    baseline: Baseline | None = Field(
        None,
        description="The simple prediction to beat: the training rows' mean or, with regular "
        "times, each series's last season or last value.",
    )
    deviance: float | None = Field(
        None, description="The family's mean deviance. Under gaussian, the mean squared error."
    )
    log_loss: float | None = Field(None, description="Under binomial.")
    auc: float | None = Field(
        None, description="Under binomial: the chance that a yes is ranked above a no."
    )
    standard_errors: dict[str, float] = Field(
        {}, description="For each figure, how far other held-out rows would typically move it."
    )
    step: float | None = Field(
        None, description="With time: the usual distance between times, in days for a date."
    )
    by_horizon: list[HorizonError] | None = Field(
        None, description="With time: the error by the number of steps ahead."
    )


class Summary(_Report):
    """What a fit chose, and how well it fits.

    `iterations` is k, the number of times that the pilot smoother was applied. `initial_df` is
    the pilot's degrees of freedom, and `df` those of the fit after k iterations. The residuals and
    `r_squared` describe the training rows, and `validation` describes held-out rows.
    """

    features: list[str] = Field(description="The features in use, in order.")
    settings: Settings
    rows: int
    validation: Validation | None = Field(
        None, description="For the smoother auto, and any fit with groups or time."
    )
    family: FamilyName = Field("gaussian", description="The one that was fitted.")
    target_scale: ScaleName = Field(
        "identity", description="The transform of the target. A family with a link has none."
    )
    iterations: int
    initial_df: float
    df: float
    criterion: Literal[Criterion, "deviance"] = Field(description="What chose k.")
    criterion_value: float | None
    criteria: dict[str, float | None]
    residual_std: float | None
    residual_quantiles: Quantiles
    r_squared: float | None
    loo_rmse: float | None = Field(description="Leave-one-out error, from the leverages.")
    bandwidths: dict[str, float] | None
    penalty: float | None
    solver: Literal["exact", "low_rank"]
    rank: int | None
    lost_df_bound: float = Field(description="At most this many df were lost to the low rank.")
    algorithm: Algorithm | None = Field(None, description="How the solver decomposed the pilot.")
    solver_error: float | None = Field(
        None, description="An estimate of the root mean square distance from the exact fit."
    )
    selection: SelectionResult | None
    auto: AutoChoice | None
    warnings: list[Notice]


class Path(_Report):
    """How the criteria and the degrees of freedom change with k, the number of iterations.

    `iterations` is a geometric grid of k. `df`, and each list in `criteria`, has one value for
    each k in it. `chosen` is the model's own k.
    """

    iterations: list[int]
    df: list[float]
    criteria: dict[str, list[float | None]]
    best: dict[str, int] = Field(description="The k that each criterion would choose.")
    chosen: int
