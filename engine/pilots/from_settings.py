"""Builds the pilot that a named smoother's settings describe."""

import numpy as np

from engine.errors import Notice, SettingsError
from engine.inputs.defaults import DEFAULT_DF, spline_shape
from engine.inputs.sample import Sample
from engine.inputs.settings import KernelName, Settings
from engine.numerics.arrays import Floats
from engine.pilots.bandwidths import bandwidths_for, bandwidths_for_total, margins
from engine.pilots.base import Pilot
from engine.pilots.embedding import scaled_embedding, standard_deviations
from engine.pilots.kernel import KernelPilot
from engine.pilots.profiles import POSITIVE_DEFINITE
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import Radial

# A spline's powers of the distance stay within this and its inverse, so their squares are finite.
LARGEST_RADIAL_VALUE = 1e100
# A bandwidth below this share of its feature's range is taken to be a mistake in the units.
LEAST_RELATIVE_BANDWIDTH = 1e-12
# The exponent is rounded to so many decimals, so that one meant to be even gets its log r.
EXPONENT_DECIMALS = 9
# Distances may be this many powers of ten beyond the data's extent, as `FAR_RANGES` allows.
SPARE_DECADES = 3


def named_pilot(sample: Sample, settings: Settings) -> tuple[Pilot, list[Notice]]:
    """The pilot for these rows and resolved settings, and any warnings about it."""
    if settings.smoother == "kernel":
        return _kernel_pilot(sample, settings)
    if settings.smoother == "matern":
        return _matern_pilot(sample, settings), []
    return _spline_pilot(sample, settings), []


def _given_bandwidths(sample: Sample, settings: Settings) -> Floats | None:
    """(d,): the caller's own bandwidths, if there are any."""
    if not isinstance(settings.bandwidths, dict):
        return None
    given = np.array([settings.bandwidths[feature.name] for feature in sample.features])
    spans = np.ptp(sample.x, axis=0)
    for feature, bandwidth, span in zip(sample.features, given, spans, strict=True):
        if bandwidth < LEAST_RELATIVE_BANDWIDTH * span:
            raise SettingsError(
                f"The bandwidth of {feature.name!r} is {bandwidth:g}, next to nothing beside its "
                f"range of {span:g}. Give 'bandwidths' in the features' own units."
            )
    return given


def _common_df(settings: Settings) -> float:
    """`df` where it is one number for all features, and otherwise the default."""
    return settings.df if isinstance(settings.df, float | int) else DEFAULT_DF


def _kernel_pilot(sample: Sample, settings: Settings) -> tuple[Pilot, list[Notice]]:
    kernel = settings.kernel or "gaussian"
    notices: list[Notice] = []
    bandwidths = _given_bandwidths(sample, settings)
    if bandwidths is None:
        bandwidths, notices = _bandwidths_from_df(sample, settings, kernel)
    if kernel not in POSITIVE_DEFINITE:
        notices.append(
            Notice(
                "kernel_not_positive_definite",
                f"The {kernel} kernel is not positive definite: its pilot has negative "
                "eigenvalues, so the iteration diverges in the end, and k is searched only "
                "before it does. The gaussian and triangle kernels are safe.",
            )
        )
    embedding = scaled_embedding(sample, bandwidths)
    return KernelPilot(embedding, kernel, sample.by_name(bandwidths)), notices


def _bandwidths_from_df(
    sample: Sample, settings: Settings, kernel: KernelName
) -> tuple[Floats, list[Notice]]:
    """The bandwidths that `df` asks for, and a warning for each feature that cannot reach it."""
    common_df = _common_df(settings)
    df_by_name = settings.df if isinstance(settings.df, dict) else {}
    dfs = [df_by_name.get(feature.name, common_df) for feature in sample.features]
    columns = margins(sample, kernel, max(dfs))
    if settings.df_scope == "total":
        return bandwidths_for_total(sample, columns, common_df), []
    notices = [
        Notice(
            "df_capped",
            f"{feature.name!r} has too few distinct values for a df of {df:g}, so it "
            f"gets {margin.most_df:g}.",
        )
        for feature, margin, df in zip(sample.features, columns, dfs, strict=True)
        if margin.most_df < df
    ]
    return bandwidths_for(columns, dfs), notices


def _feature_scales(sample: Sample, settings: Settings) -> Floats:
    return standard_deviations(sample) if settings.scale else np.ones(len(sample.features))


def _matern_pilot(sample: Sample, settings: Settings) -> Pilot:
    lengths = _given_bandwidths(sample, settings)
    if lengths is None:
        # Two typical rows are sqrt(2 d) standard deviations apart, which is then a little under
        # one length scale.
        lengths = _feature_scales(sample, settings) * 2 * np.sqrt(len(sample.features))
    return SplinePilot(
        embedding=scaled_embedding(sample, lengths),
        radial=Radial(exponent=None),
        order=1,
        df=_common_df(settings),
        penalty=settings.penalty,
        bandwidths=sample.by_name(lengths),
    )


def _spline_pilot(sample: Sample, settings: Settings) -> Pilot:
    """A thin-plate or Duchon pilot."""
    scales = _feature_scales(sample, settings)
    embedding = scaled_embedding(sample, scales)
    order, power = spline_shape(settings, settings.smoother or "duchon", embedding.dimensions)
    exponent = round(2 * order + 2 * power - embedding.dimensions, EXPONENT_DECIMALS)
    extent = np.max(np.ptp(sample.x, axis=0) / scales) or 1.0
    _check_overflow(order=order, exponent=exponent, extent=extent)
    return SplinePilot(
        embedding=embedding,
        radial=Radial(exponent),
        order=order,
        df=_common_df(settings),
        penalty=settings.penalty,
    )


def _check_overflow(*, order: int, exponent: float, extent: float) -> None:
    """Refuses a spline whose powers of `extent`, the widest coordinate's range, are too extreme."""
    # A product of two monomials has a degree of up to 2 (order - 1).
    highest_power = max(exponent, 2 * order - 2)
    decades = abs(np.log10(extent)) + SPARE_DECADES
    if highest_power * decades > np.log10(LARGEST_RADIAL_VALUE):
        raise SettingsError(
            f"A spline of 'order' {order} overflows on features of this size. Lower 'order', "
            "or leave 'scale' on."
        )
