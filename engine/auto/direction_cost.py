"""Warns when fixing features' directions costs much held-out error."""

from engine.auto.candidates.family_choice import clearly_beats
from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.validation.held_out import HeldOutRows
from engine.validation.scores import rmse_of

# A smaller rise of the RMSE is the usual price of a constraint, and not worth a warning.
COSTLY_RISE = 0.05


def direction_notices(sample: Sample, free: HeldOutRows, constrained: HeldOutRows) -> list[Notice]:
    """Both fits were tested on the same rows."""
    tested = sample.take(free.rows)
    observed = tested.in_users_units()
    without = rmse_of(observed, tested.amounts(free.means))
    with_them = rmse_of(observed, tested.amounts(constrained.means))
    if with_them <= (1 + COSTLY_RISE) * without or not clearly_beats(free, constrained, sample):
        return []
    message = (
        f"'monotone' raises the held-out error from {without:.3g} to {with_them:.3g}. Either the "
        "data go against a direction, or such a feature interacts with several others. Compare "
        "the effects of a fit without 'monotone', and keep only the directions that you need."
    )
    return [Notice("monotone_costly", message)]
