"""A finished fit's summary."""

from typing import Literal

import numpy as np

from engine.errors import Notice
from engine.inputs.sample import Sample
from engine.inputs.settings import IN_SAMPLE_CRITERIA, Criterion, Settings
from engine.numerics.arrays import Floats
from engine.stopping.criteria import finite_or_none
from engine.summary import AutoChoice, Quantiles, SelectionResult, Summary, Validation
from engine.validation.training_fit import TrainingFit


def summarise(
    training: TrainingFit,
    whole: Sample,
    fitted: Floats,
    settings: Settings,
    *,
    validation: Validation | None,
    selection: SelectionResult | None,
    auto: AutoChoice | None,
    warnings: list[Notice],
) -> Summary:
    """The report on a fit. `whole` has the user's rows and features, and `fitted` the means there.

    The fit's own sample may have fewer rows, since `auto` merges copies and drops wild targets.
    """
    stopped = training.stopped
    spectrum = stopped.spectrum
    k = stopped.k
    criterion: Literal[Criterion, "deviance"] = "deviance"
    if stopped.deviance is None:
        criterion = settings.criteria[0]
        criterion_value = stopped.value(criterion)
    else:
        criterion_value = float(stopped.deviance.deviances.min())
    sample = training.sample.in_users_units()
    residuals = sample.y - training.sample.amounts(training.target.mean(training.fitted))
    quantiles = np.quantile(whole.in_users_units().y - fitted, [0, 0.25, 0.5, 0.75, 1]).tolist()
    rss = float(sample.weights @ residuals**2)
    # This factor takes a small error on the scale that was smoothed to the user's units.
    to_users_units = float(np.sqrt(np.mean(training.target.slope(training.fitted) ** 2)))
    return Summary(
        features=[feature.name for feature in whole.features],
        settings=settings,
        rows=whole.rows,
        validation=validation,
        family=training.family.name,
        target_scale=training.scale_name,
        iterations=k,
        initial_df=spectrum.df(1),
        df=spectrum.df(k),
        criterion=criterion,
        criterion_value=finite_or_none(criterion_value),
        criteria={name: finite_or_none(stopped.value(name)) for name in IN_SAMPLE_CRITERIA},
        residual_std=finite_or_none(training.residual_std(residuals)),
        residual_quantiles=Quantiles(**dict(zip(Quantiles.model_fields, quantiles, strict=True))),
        r_squared=1 - rss / sample.total_ss if sample.total_ss else None,
        loo_rmse=finite_or_none(training.loo_rmse),
        bandwidths=spectrum.bandwidths,
        penalty=spectrum.penalty,
        solver="exact" if spectrum.rank is None else "low_rank",
        rank=spectrum.rank,
        lost_df_bound=spectrum.lost_df(k),
        algorithm=spectrum.algorithm,
        solver_error=to_users_units * spectrum.solver_error(k, training.noise),
        selection=selection,
        auto=auto,
        warnings=warnings,
    )
