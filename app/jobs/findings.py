"""What a scoring finds about drift and error, as the API shows it. Live reports share these."""

from typing import Literal

from pydantic import BaseModel, Field


class BinShares(BaseModel):
    label: str
    training: float = Field(description="The share of the training rows in this bin.")
    new: float = Field(description="The share of the new rows.")


class ColumnDrift(BaseModel):
    name: str
    distance: float | None = Field(
        description="The Jensen-Shannon distance, from 0 to 1. Null if there are no new rows."
    )
    drifted: bool = Field(description="The distance is both large and unlikely by chance.")
    bins: list[BinShares] | None = Field(None, description="The two distributions, if it drifted.")


class Drift(BaseModel):
    """New rows against the model's training rows."""

    rows: int
    drifted: bool = Field(description="Whether any feature or the prediction has.")
    prediction: ColumnDrift = Field(description="For one unit of any exposure.")
    features: list[ColumnDrift]


class ErrorComparison(BaseModel):
    """The error on a scoring's rows, against what the fit led one to expect."""

    measure: Literal["rmse", "deviance"] = Field(description="deviance under a family with a link.")
    found: float
    expected: float
    basis: Literal["validation", "leave_one_out"] = Field(
        description="Where `expected` is from. leave_one_out serves a model with no validation."
    )
    worse: bool = Field(description="`found` is at least 10% higher, and unlikely by chance.")
