"""What a row's exposure does to its answer. The model's surface gives the rate for one unit."""

from typing import Any

import numpy as np

from app.errors import quoted
from app.models.catalog import Served
from app.predictions.inputs import Inputs
from app.predictions.schemas import Flag
from engine import Prediction
from engine.service_api import Bools, Floats

# As in a fit. Any rate times this is still a finite number.
LARGEST_EXPOSURE = 1e100


def are_usable(exposures: Floats) -> Bools:
    return (exposures > 0) & (exposures <= LARGEST_EXPOSURE)


def exposure_flag(served: Served, inputs: Inputs, row: int) -> Flag:
    assert served.exposure_at is not None
    value: Any = inputs.cell(row, served.exposure_at)
    is_empty = value is None or value != value or value == ""
    found = "has no value" if is_empty else f"is {quoted(value)}"
    message = (
        f"The exposure {quoted(served.record.exposure)} {found} in row {row}. Give a number above "
        "0, or 1 for the rate."
    )
    return {"row": row, "code": "invalid_exposure", "message": message}


def add_own_slope(served: Served, prediction: Prediction, exposures: Floats) -> None:
    """An exposure e that is a feature too moves e r(e) by r, beside the e r'(e) already there."""
    if prediction.slopes is not None and served.record.exposure in served.features:
        prediction.slopes[:, served.exposure_at] += prediction.values / exposures


def with_own_contribution(
    served: Served, of_rates: Floats, *, amounts: Floats, exposures: Floats
) -> Floats:
    """The rate's contributions, and the step from rate to amount as the exposure's own."""
    contributions = np.zeros((len(of_rates), len(served.inputs)))
    contributions[:, : len(served.features)] = of_rates
    contributions[:, served.exposure_at] += amounts - amounts / exposures
    return contributions
