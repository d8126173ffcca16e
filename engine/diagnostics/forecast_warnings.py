"""Warnings for a fit with `time`."""

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.validation.held_out import HeldOutRows
from engine.validation.last_season import baseline_name
from engine.validation.scores import rmse_of

# The model loses when its error is this many times the baseline's. On a random walk the two tie.
LOSING_RATIO = 1.02


def baseline_notices(sample: Sample, held_out: HeldOutRows) -> list[Notice]:
    """Warns if the backtests did worse than repeating the last season, or the last value."""
    name = baseline_name(sample.timeline)
    if name == "mean":  # which has a warning of its own
        return []
    tested = sample.take(held_out.rows)
    observed = tested.in_users_units()
    of_model = rmse_of(observed, tested.amounts(held_out.means))
    of_baseline = rmse_of(observed, tested.amounts(held_out.baselines))
    if of_model <= LOSING_RATIO * of_baseline:
        return []
    message = (
        f"In the backtests the model did worse than repeating the {name.replace('_', ' ')}: it was "
        f"off by {of_model:.3g}, and that baseline by {of_baseline:.3g}. See 'by_horizon' in "
        "'validation' for where it loses. Add history or features, or use the baseline."
    )
    return [Notice("worse_than_baseline", message)]
