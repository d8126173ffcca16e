"""What can be asked of a plot."""

from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

Kind: TypeAlias = Literal[
    "residuals",
    "fit",
    "validation",
    "calibration",
    "path",
    "effects",
    "surface",
    "selection",
    "forecast",
]


class PlotOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["svg", "png"] = "svg"
    x: str | None = Field(None, description="A surface's first feature. Default: the main one.")
    y: str | None = Field(None, description="Its second feature.")
    series: str | None = Field(
        None, description="The series of a panel to forecast. Default: that of the largest total."
    )
