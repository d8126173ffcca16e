"""What a plot calls the target and its predictions."""

import textwrap

from app.models.catalog import Served
from app.plots.canvas import label

# Two names of this length, and the words around them, fit along an axis.
MOST_LETTERS = 20
# What fits on one line up the side of the lowest plot, which is one row of effects.
LINE_LETTERS = 36


def has_two_values(served: Served) -> bool:
    """Whether every observation is one of two values, so that only their mean can be predicted."""
    return served.record.positive is not None or bool(served.predictor.outcomes.is_binary)


def event(served: Served) -> str | None:
    """What the predictions are the probability of, as in 'default is Yes'. None for amounts."""
    positive = served.record.positive
    link = served.predictor.target
    if positive is None and has_two_values(served) and (link.low, link.high) == (0, 1):
        positive = 1
    if positive is None:
        return None
    level = positive if isinstance(positive, str) else str(positive).removesuffix(".0")
    return f"{label(served.record.target, MOST_LETTERS)} is {label(level, MOST_LETTERS)}"


def _per_unit(served: Served) -> str:
    """The words that mark a rate, to follow the target's name. Empty without an exposure."""
    exposure = served.record.exposure
    return "" if exposure is None else f" per unit of {label(exposure, MOST_LETTERS)}"


def prediction(served: Served, *, averaged: bool) -> str:
    """For an axis of the fit as a function of the features alone."""
    if (happening := event(served)) is not None:
        name = f"{'Mean probability' if averaged else 'Probability'} that {happening}"
    else:
        target = label(served.record.target, MOST_LETTERS)
        name = f"{'Mean predicted' if averaged else 'Predicted'} {target}{_per_unit(served)}"
    return textwrap.fill(name, LINE_LETTERS, break_on_hyphens=False)
