"""What a caller can ask of a fit. A field left at None takes its default in `resolve`."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Smoother: TypeAlias = Literal["auto", "kernel", "thin_plate", "duchon", "matern"]
KernelName: TypeAlias = Literal["gaussian", "triangle", "quartic", "epanechnikov", "uniform"]
ScaleName: TypeAlias = Literal["identity", "log", "sqrt"]
FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson", "tweedie", "gamma"]
WildTargets: TypeAlias = Literal["keep", "drop"]
Direction: TypeAlias = Literal["increasing", "decreasing"]
Scheme: TypeAlias = Literal["rows", "groups", "time"]
InSampleCriterion: TypeAlias = Literal["gcv", "aic", "aicc", "bic", "gmdl"]
Loss: TypeAlias = Literal["rmse", "mae", "mape"]
Criterion: TypeAlias = Literal[InSampleCriterion, Loss]

IN_SAMPLE_CRITERIA: tuple[InSampleCriterion, ...] = get_args(InSampleCriterion)
LOSSES: tuple[Loss, ...] = get_args(Loss)

# Halfway between the counts of claims (1) and their sizes (2), as is usual for insurance.
DEFAULT_TWEEDIE_POWER = 1.5

# These limits refuse absurd values at the door. No real fit comes near them.
# Any count, k included, is then exact as a float.
MOST_ITERATIONS = 10**12
# The square of a bandwidth, a penalty or a period is then finite.
LARGEST_POSITIVE = 1e150
# A df must also be below the number of rows, which `resolve` checks.
MOST_DF = 1e9
# A spline's polynomial terms and its powers of the distance both grow with the order.
MOST_ORDER = 50
# A seed then fits a signed 64-bit integer.
SEED_LIMIT = 2**63


def _refuse_booleans(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


# Pydantic would otherwise read true as 1.
NotBoolean = BeforeValidator(_refuse_booleans)
Positive: TypeAlias = Annotated[float, Field(gt=0, le=LARGEST_POSITIVE), NotBoolean]
Freedom: TypeAlias = Annotated[float, Field(gt=1, le=MOST_DF)]
Criteria: TypeAlias = Annotated[
    list[Criterion], Field(min_length=1, max_length=len(get_args(Criterion)))
]
Count: TypeAlias = Annotated[int, Field(ge=1, le=MOST_ITERATIONS), NotBoolean]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class CrossValidation(_Options):
    """How rows are held out for the criteria rmse, mae and mape.

    Give `folds`, or the sizes of the test and training sets. By default, a random tenth of the
    rows is held out 20 times.
    """

    folds: Count | None = Field(None, description="K folds; the row count is leave-one-out.")
    test_size: Count | None = Field(None, description="Rows in a test set. Default: a tenth.")
    train_size: Count | None = Field(None, description="Rows in a training set.")
    repeats: Count | None = Field(None, description="Default: 20 without folds, else 1.")
    type: Literal["random", "consecutive", "interleaved", "timeseries"] = "random"
    retune: bool = Field(False, description="Tune the pilot again on each training set.")


class Selection(_Options):
    """Forward selection: features are added one at a time, until none improves the criterion."""

    criterion: Criterion | None = Field(None, description="Default: the fit's criterion.")


class Settings(_Options):
    """How to fit. Every setting is optional.

    The fit starts from a smoother that is too smooth on purpose, called the pilot. It corrects
    the pilot by smoothing its residuals, k times in all, and a criterion chooses k. A setting
    that does not apply to the chosen smoother is an error.
    """

    smoother: Smoother | None = Field(
        None,
        description="Default: auto, or kernel when df, df_scope, kernel, bandwidths or "
        "iterations is given.",
    )
    kernel: KernelName | None = Field(None, description="Default: gaussian.")
    df: Freedom | list[Freedom] | dict[str, Freedom] | None = Field(
        None,
        description="The pilot's degrees of freedom. For a kernel, each feature's: one for all, in "
        "feature order, or by name. For a spline, a multiple of the polynomial's. Default: 1.5.",
    )
    df_scope: Literal["variable", "total"] | None = Field(
        None, description="total: df is the trace of the whole kernel pilot."
    )
    bandwidths: Positive | list[Positive] | dict[str, Positive] | None = Field(
        None, description="In the features' units: one for all, in feature order, or by name."
    )
    order: Annotated[int, Field(ge=1, le=MOST_ORDER), NotBoolean] | None = Field(
        None, description="The spline's order m."
    )
    power: Annotated[float, NotBoolean] | None = Field(
        None, description="The Duchon spline's s. Default: (d - 1) / 2."
    )
    penalty: Positive | None = Field(None, description="The spline's penalty, in place of df.")
    scale: bool | None = Field(None, description="Standardise a spline's features. Default: true.")
    family: FamilyName | None = Field(
        None,
        description="The target's distribution. binomial has the logit link, and poisson, tweedie "
        "and gamma have the log link. Default: chosen by auto, and gaussian for a named smoother.",
    )
    tweedie_power: Annotated[float, Field(gt=1, lt=2), NotBoolean] | None = Field(
        None, description="The variance grows as this power of the mean. Default: 1.5."
    )
    wild_targets: WildTargets | None = Field(
        None,
        description="For a few targets far beyond all the others. Default: all are kept, but auto "
        "stops at one or two that could be mistakes and would change the fit.",
    )
    repeated_times: Literal["last", "keep"] | None = Field(
        None,
        description="For a series with two rows at one time. last: the later row revises the "
        "earlier one. Default: auto stops if they look like revisions.",
    )
    target_scale: ScaleName | None = Field(
        None,
        description="The scale on which the target is smoothed. Predictions are means in the "
        "target's units. Default: chosen by auto, and identity for a named smoother.",
    )
    cyclic: dict[str, Positive] | None = Field(
        None, description="Features that wrap around, each with its period: 360 for degrees."
    )
    monotone: dict[str, Direction] | None = Field(
        None,
        description="Numbers along which predictions must never fall, or never rise, whatever the "
        "other features are. For the smoother auto.",
    )
    criterion: Criterion | Criteria | None = Field(
        None,
        description="What chooses k. With a list, k is the median of their choices. Default: gcv "
        "for a named smoother, aicc for auto, and rmse with groups or time.",
    )
    iterations: Count | None = Field(None, description="A fixed k.")
    search: Literal["optimize", "exhaustive"] | None = None
    min_iterations: Count | None = Field(None, description="Default: 1, or 2 for auto.")
    max_iterations: Count | None = Field(None, description="Default: 1,000,000.")
    max_df: Positive | None = Field(
        None, description="Default: two thirds of the rows, or 98% of them for auto."
    )
    cv: CrossValidation | None = None
    selection: Selection | None = None
    solver: Literal["auto", "exact", "low_rank"] = "auto"
    rank: Count | None = Field(None, description="A fixed rank for the low-rank solver.")
    seed: Annotated[int, Field(ge=0, lt=SEED_LIMIT), NotBoolean] = 0

    @property
    def criteria(self) -> list[Criterion]:
        """`criterion` as a list, for resolved settings. A fit reports the first."""
        given = self.criterion or "gcv"
        return given if isinstance(given, list) else [given]

    @property
    def cross_validates(self) -> bool:
        """Whether choosing k takes held-out rows."""
        return any(criterion in LOSSES for criterion in self.criteria)


@dataclass(frozen=True)
class Budget:
    """What a fit may use. One whose estimated cost is higher is refused before it starts."""

    memory_bytes: int = 4 * 2**30
    seconds: float = 3600.0
