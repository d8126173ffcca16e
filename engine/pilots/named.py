"""Builds the pilot that a named smoother's settings describe."""

import numpy as np

from engine.errors import Notice, SettingsError
from engine.inputs.defaults import DEFAULT_DF, spline_shape
from engine.inputs.sample import Sample
from engine.inputs.settings import Settings
from engine.numerics.arrays import Floats
from engine.pilots.bandwidths import bandwidths_for, bandwidths_for_total, margins
from engine.pilots.base import Pilot
from engine.pilots.embedding import scaled_embedding, standard_deviations
from engine.pilots.kernel import KernelPilot
from engine.pilots.profiles import POSITIVE_DEFINITE
from engine.pilots.spline import SplinePilot
from engine.pilots.spline_basis import Radial

LARGEST_RADIAL_VALUE = 1e100


def named_pilot(sample: Sample, settings: Settings) -> tuple[Pilot, list[Notice]]:
    if settings.smoother == "kernel":
        return _kernel_pilot(sample, settings)
    return _spline_pilot(sample, settings), []


def _given_bandwidths(sample: Sample, settings: Settings) -> Floats | None:
    if not isinstance(settings.bandwidths, dict):
        return None
    given = np.array([settings.bandwidths[feature.name] for feature in sample.features])
    for feature, bandwidth, span in zip(
        sample.features, given, np.ptp(sample.x, axis=0), strict=True
    ):
        if bandwidth < 1e-12 * span:
            raise SettingsError(
                f"The bandwidth of {feature.name!r} is {bandwidth:g}, next to nothing beside its "
                f"range of {span:g}. Give 'bandwidths' in the features' own units."
            )
    return given


def _common_df(settings: Settings) -> float:
    return settings.df if isinstance(settings.df, float | int) else DEFAULT_DF


def _kernel_pilot(sample: Sample, settings: Settings) -> tuple[Pilot, list[Notice]]:
    kernel, df = settings.kernel or "gaussian", _common_df(settings)
    by_name = settings.df if isinstance(settings.df, dict) else {}
    each_df = [by_name.get(feature.name, df) for feature in sample.features]
    notices = []
    bandwidths = _given_bandwidths(sample, settings)
    if bandwidths is None:
        columns = margins(sample, kernel, max(each_df))
        if settings.df_scope == "total":
            bandwidths = bandwidths_for_total(sample, columns, df)
        else:
            bandwidths = bandwidths_for(columns, each_df)
            notices = [
                Notice(
                    "df_capped",
                    f"{feature.name!r} has too few distinct values for a df of {own:g}, so it "
                    f"gets {margin.most_df:g}.",
                )
                for feature, margin, own in zip(sample.features, columns, each_df, strict=True)
                if margin.most_df < own
            ]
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


def _spline_pilot(sample: Sample, settings: Settings) -> Pilot:
    scales = standard_deviations(sample) if settings.scale else np.ones(len(sample.features))
    df = _common_df(settings)
    if settings.smoother == "matern":
        lengths = _given_bandwidths(sample, settings)
        if lengths is None:
            # Two typical rows are then a little under one length scale apart.
            lengths = scales * 2 * np.sqrt(len(scales))
        embedding = scaled_embedding(sample, lengths)
        return SplinePilot(
            embedding, Radial(None), 1, df, settings.penalty, sample.by_name(lengths)
        )
    embedding = scaled_embedding(sample, scales)
    order, power = spline_shape(settings, settings.smoother or "duchon", embedding.dimensions)
    exponent = round(2 * order + 2 * power - embedding.dimensions, 9)
    extent = np.log10(np.max(np.ptp(sample.x, axis=0) / scales) or 1.0)
    if max(exponent, 2 * order - 2) * (abs(extent) + 3) > np.log10(LARGEST_RADIAL_VALUE):
        raise SettingsError(
            f"A spline of 'order' {order} overflows on features of this size. Lower 'order', "
            "or leave 'scale' on."
        )
    return SplinePilot(embedding, Radial(exponent), order, df, settings.penalty)
