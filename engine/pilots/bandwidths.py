"""Bandwidths that give a kernel pilot the degrees of freedom asked for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from engine.errors import SettingsError
from engine.inputs.sample import Feature, Sample
from engine.inputs.settings import KernelName
from engine.numerics.arrays import Floats, Ints, sample_rows
from engine.numerics.parallel import ordered_map, row_blocks, stack_blocks
from engine.pilots.embedding import scaled_embedding
from engine.pilots.profiles import PROFILES, kernel_matrix

UNBINNED_VALUES = {True: 500, False: 1500}  # by whether the kernel is smooth
ROWS_FOR_TOTAL_TRACE = 3000
# The trace only tends to the number of distinct values, as the bandwidth goes to 0.
CAP_BELOW_DISTINCT = 0.1


@dataclass(frozen=True)
class Margin:
    """One feature as a few weighted points, which is all that its trace depends on."""

    kernel: KernelName
    gaps: Floats  # (u, u) distances between the points, as shares of `span`
    masses: Floats  # (u,)
    span: float
    axes: int  # how many axes a difference is spread over
    points: Floats | None = None  # (u,) a number's, as shares of `span`

    @classmethod
    def of(
        cls, feature: Feature, values: Floats, weights: Floats, kernel: KernelName, df: float
    ) -> "Margin":
        span = float(np.ptp(values)) or 1.0
        if feature.levels:
            masses = _sums_by(values.astype(np.intp), weights)
            masses = masses[masses > 0]
            axes = min(feature.dimensions, 2)
            return cls(kernel, (1 - np.eye(len(masses))) / np.sqrt(axes), masses, 1.0, axes)
        most = int(np.clip(64 * df, UNBINNED_VALUES[kernel == "gaussian"], 3000))
        points, masses = _binned((values - values.min()) / span, weights, most)
        return cls(kernel, np.abs(points[:, None] - points), masses, span, 1, points)

    @property
    def most_df(self) -> float:
        return max(len(self.masses) - CAP_BELOW_DISTINCT, 1.0)

    def trace(self, relative_bandwidth: float) -> float:
        """sum_i w_i / sum_j w_j K((x_i - x_j) / h)"""
        if self.kernel == "gaussian" and self.points is not None:
            scaled = self.points[:, None] / relative_bandwidth
            matrix = kernel_matrix(self.kernel, scaled, scaled)
        else:
            matrix = PROFILES[self.kernel](self.gaps / relative_bandwidth) ** self.axes
        return float(np.sum(self.masses / (matrix @ self.masses)))

    def bandwidth(self, df: float) -> float:
        if len(self.masses) == 1:
            return self.span
        target = min(df, self.most_df)
        log_bandwidth = decreasing_root(lambda at: self.trace(np.exp(at)) - target, 0.0)
        # A stepped trace has its root at a jump: stay clear of it, on the smooth side.
        return float(np.exp(log_bandwidth + 1e-8 * (self.kernel == "uniform")) * self.span)


def _binned(values: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """Distinct values in [0, 1] and their weights; past `most`, the centroids of narrow bins.

    Even edges resolve the tails and quantile edges the bulk. A centroid is exact to first
    order, so the bandwidth moves by about (bin width / bandwidth)^2 / 24.
    """
    edges = np.unique(values)
    if len(edges) > most:
        even = np.linspace(0, 1, most // 2, endpoint=False)
        edges = np.union1d(even, edges[(even * len(edges)).astype(np.intp)])
    bins = np.searchsorted(edges, values, side="right")
    masses, moments = _sums_by(bins, weights), _sums_by(bins, weights * values)
    return moments[masses > 0] / masses[masses > 0], masses[masses > 0]


def _sums_by(bins: Ints, amounts: Floats) -> Floats:
    return np.bincount(bins, amounts).astype(float, copy=False)


def decreasing_root(function: Callable[[float], float], start: float) -> float:
    """The root of a decreasing function of a logarithm, bracketed by steps that double."""
    direction = 1.0 if function(start) > 0 else -1.0
    near, step = start, 1.0
    while step < 512:
        far = near + direction * step
        if direction * function(far) <= 0:
            return float(brentq(function, min(near, far), max(near, far), xtol=1e-10))
        near, step = far, 2 * step
    return near


def margins(sample: Sample, kernel: KernelName, df: float) -> list[Margin]:
    def margin(column: int) -> Margin:
        return Margin.of(sample.features[column], sample.x[:, column], sample.weights, kernel, df)

    return list(ordered_map(margin, range(len(sample.features)), parallel=sample.rows > 5000))


def bandwidths_for(columns: list[Margin], df: float | list[float]) -> Floats:
    """Bandwidths that give each feature's own smoother the trace `df`."""
    large = max(len(margin.masses) for margin in columns) > 300
    pairs = list(zip(columns, df if isinstance(df, list) else [df] * len(columns), strict=True))
    return np.array(
        list(ordered_map(lambda pair: pair[0].bandwidth(pair[1]), pairs, parallel=large))
    )


def bandwidths_for_total(sample: Sample, columns: list[Margin], df: float) -> Floats:
    """Bandwidths of equal one-dimensional trace that give the whole pilot the trace `df`."""
    part = sample.take(sample_rows(sample.rows, ROWS_FOR_TOTAL_TRACE))

    def trace(each_df: float) -> float:
        points = scaled_embedding(part, bandwidths_for(columns, each_df))(part.x)
        row_sums = stack_blocks(
            lambda rows: kernel_matrix(columns[0].kernel, points[rows], points) @ part.weights,
            row_blocks(part.rows, part.rows),
        )
        return float(np.sum(part.weights / row_sums))

    most = min(max(margin.most_df for margin in columns), 2 * df)
    if (reachable := trace(most)) < df:
        raise SettingsError(
            f"These features have too few distinct values for a total 'df' of {df:g}. Choose it "
            f"below {reachable:.3g}."
        )
    start = np.log(df ** (1 / len(columns)) - 1)
    log_excess = decreasing_root(lambda at: df - trace(1 + np.exp(at)), start)
    return bandwidths_for(columns, 1 + np.exp(log_excess))
