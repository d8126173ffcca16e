"""What drift is told of a prediction, whether it was live or part of a scoring."""

from app.drift.profile import Batch
from app.predictions.inputs import Inputs
from app.predictions.service import Outcome


def batch_of(inputs: Inputs, outcome: Outcome) -> Batch:
    """It shares the arrays, and keeps nothing of the cells as they were sent."""
    gaps = inputs.gaps
    if inputs.misshapen and gaps is not None:  # such a row has no values, and so no unseen level
        gaps = gaps.copy()
        gaps[list(inputs.misshapen)] = True
    # By position, which is quicker, because every request comes this way.
    return Batch(inputs.x, gaps, outcome.prediction.values, inputs.exposures, len(outcome.flags))
