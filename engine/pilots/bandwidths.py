"""Bandwidths that give a kernel pilot the degrees of freedom asked for.

A smoother's degrees of freedom are its trace, which falls as its bandwidth grows. So each
bandwidth is the root of a decreasing function. It is sought as a logarithm and as a share of the
feature's range, so that the feature's units do not matter.
"""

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

# A trace costs the square of a feature's distinct values, so past this many they are binned.
UNBINNED_VALUES_FOR_GAUSSIAN = 500
# A compact kernel's trace is a rough function of the distances, so it needs finer bins.
UNBINNED_VALUES_FOR_COMPACT = 1500
# A higher df means a narrower bandwidth, and the bins must stay narrow beside it.
BINS_PER_DF = 64
# Whatever the df, this bounds the cost of a trace.
MOST_BINS = 3000
# The whole pilot's trace costs the square of the rows, so it is measured on at most this many.
ROWS_FOR_TOTAL_TRACE = 3000
# The trace only tends to the number of distinct values, as the bandwidth goes to 0. A feature's
# df stay this far below that number, so that a root exists.
CAP_BELOW_DISTINCT = 0.1
# A log bandwidth or log penalty is found to within this, which is a relative error in its value.
ROOT_TOLERANCE = 1e-10
# The uniform kernel's trace is stepped, so its root lies at a jump. The log bandwidth moves this
# far to the smoother side: well beyond the root's tolerance, and too little to matter otherwise.
CLEARANCE_OF_JUMP = 1e-8
# The search for a bracket gives up at this step, since the next would make exp overflow.
BRACKET_STEP_LIMIT = 512
# Up to this many rows, binning a feature is too quick to be worth a thread. Found by trial.
MOST_ROWS_WITHOUT_THREADS = 5000
# The same for finding its bandwidth, by the points of its margin.
MOST_POINTS_WITHOUT_THREADS = 300


@dataclass(frozen=True)
class Margin:
    """One feature as u weighted points, which is all that its own smoother's trace depends on.

    The points are a category's levels, or a number's distinct values, binned if there are many.
    """

    kernel: KernelName
    distances: Floats  # (u, u) between the points along one axis, as shares of `span`
    masses: Floats  # (u,) the summed weights of each point's rows
    span: float  # a number's range, or 1
    axes: int  # along how many axes two points differ
    points: Floats | None = None  # (u,) a number's, as shares of `span`

    @classmethod
    def of(
        cls, feature: Feature, values: Floats, weights: Floats, *, kernel: KernelName, df: float
    ) -> "Margin":
        """The margin of one column, fine enough for a trace of up to `df`."""
        if feature.levels:
            masses = _sums_by(values.astype(np.intp), weights)
            masses = masses[masses > 0]
            # Where each level has an axis, two levels differ along both of theirs.
            axes = min(feature.dimensions, 2)
            distances = (1 - np.eye(len(masses))) / np.sqrt(axes)
            return cls(kernel=kernel, distances=distances, masses=masses, span=1.0, axes=axes)
        span = float(np.ptp(values)) or 1.0
        points, masses = _binned((values - values.min()) / span, weights, _bin_count(kernel, df))
        return cls(
            kernel=kernel,
            distances=np.abs(points[:, None] - points),
            masses=masses,
            span=span,
            axes=1,
            points=points,
        )

    @property
    def most_df(self) -> float:
        """The largest trace that this feature may be given."""
        return max(len(self.masses) - CAP_BELOW_DISTINCT, 1.0)

    def trace(self, relative_bandwidth: float) -> float:
        """sum_i w_i / sum_j w_j K((x_i - x_j) / h), with h given as a share of `span`."""
        if self.kernel == "gaussian" and self.points is not None:
            scaled = self.points[:, None] / relative_bandwidth
            matrix = kernel_matrix(self.kernel, scaled, scaled)
        else:
            matrix = PROFILES[self.kernel](self.distances / relative_bandwidth) ** self.axes
        return float(np.sum(self.masses / (matrix @ self.masses)))

    def bandwidth(self, df: float) -> float:
        """The bandwidth, in the feature's units, whose trace is `df` or at most `most_df`."""
        if len(self.masses) == 1:  # every bandwidth gives the trace 1
            return self.span
        target = min(df, self.most_df)

        def excess_trace(log_bandwidth: float) -> float:
            return self.trace(np.exp(log_bandwidth)) - target

        log_bandwidth = decreasing_root(excess_trace, start=0.0)
        if self.kernel == "uniform":
            log_bandwidth += CLEARANCE_OF_JUMP
        return float(np.exp(log_bandwidth) * self.span)


def _bin_count(kernel: KernelName, df: float) -> int:
    least = UNBINNED_VALUES_FOR_GAUSSIAN if kernel == "gaussian" else UNBINNED_VALUES_FOR_COMPACT
    return int(np.clip(BINS_PER_DF * df, least, MOST_BINS))


def _binned(values: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """Distinct values in [0, 1] and their weights; past `most`, the centroids of narrow bins.

    Half of the edges are evenly spaced, to resolve the tails. The others are at quantiles, to
    resolve the bulk. A centroid is exact to first order, so the bandwidth moves by about
    (bin width / bandwidth)^2 / 24.
    """
    edges = np.unique(values)
    if len(edges) > most:
        even = np.linspace(0, 1, most // 2, endpoint=False)
        quantiles = edges[(even * len(edges)).astype(np.intp)]
        edges = np.union1d(even, quantiles)
    bins = np.searchsorted(edges, values, side="right")
    masses = _sums_by(bins, weights)
    moments = _sums_by(bins, weights * values)
    occupied = masses > 0
    return moments[occupied] / masses[occupied], masses[occupied]


def _sums_by(bins: Ints, amounts: Floats) -> Floats:
    return np.bincount(bins, amounts).astype(float, copy=False)


def decreasing_root(function: Callable[[float], float], start: float) -> float:
    """The root of a decreasing function of a logarithm.

    Steps that double in length lead away from `start` until the sign changes, and Brent's method
    then closes in. If the sign never changes, the farthest point tried is returned.
    """
    direction = 1.0 if function(start) > 0 else -1.0
    near = start
    step = 1.0
    while step < BRACKET_STEP_LIMIT:
        far = near + direction * step
        if direction * function(far) <= 0:
            return float(brentq(function, min(near, far), max(near, far), xtol=ROOT_TOLERANCE))
        near = far
        step *= 2
    return near


def margins(sample: Sample, kernel: KernelName, df: float) -> list[Margin]:
    """The margin of each feature, fine enough for a trace of up to `df`."""

    def margin(column: int) -> Margin:
        feature = sample.features[column]
        return Margin.of(feature, sample.x[:, column], sample.weights, kernel=kernel, df=df)

    parallel = sample.rows > MOST_ROWS_WITHOUT_THREADS
    return list(ordered_map(margin, range(len(sample.features)), parallel=parallel))


def bandwidths_for(columns: list[Margin], df: float | list[float]) -> Floats:
    """(d,): bandwidths that give each feature's own smoother the trace `df`."""
    dfs = df if isinstance(df, list) else [df] * len(columns)

    def bandwidth(column: int) -> float:
        return columns[column].bandwidth(dfs[column])

    parallel = max(len(margin.masses) for margin in columns) > MOST_POINTS_WITHOUT_THREADS
    return np.array(list(ordered_map(bandwidth, range(len(columns)), parallel=parallel)))


def bandwidths_for_total(sample: Sample, columns: list[Margin], df: float) -> Floats:
    """(d,): bandwidths of equal one-dimensional trace that give the whole pilot the trace `df`."""
    subsample = sample.take(sample_rows(sample.rows, ROWS_FOR_TOTAL_TRACE))
    kernel = columns[0].kernel

    def total_trace(feature_df: float) -> float:
        embedding = scaled_embedding(subsample, bandwidths_for(columns, feature_df))
        points = embedding(subsample.x)
        row_sums = stack_blocks(
            lambda rows: kernel_matrix(kernel, points[rows], points) @ subsample.weights,
            row_blocks(subsample.rows, subsample.rows),
        )
        return float(np.sum(subsample.weights / row_sums))

    # The total is no less than one feature's trace, so twice `df` for each is ample.
    ample_df = min(max(margin.most_df for margin in columns), 2 * df)
    reachable = total_trace(ample_df)
    if reachable < df:
        raise SettingsError(
            f"These features have too few distinct values for a total 'df' of {df:g}. Choose it "
            f"below {reachable:.3g}."
        )

    # A feature's trace is above 1, so the unknown is the logarithm of its excess over 1.
    def shortfall(log_excess: float) -> float:
        return df - total_trace(1 + np.exp(log_excess))

    # On a full grid, the total is the product of the features' traces.
    start = np.log(df ** (1 / len(columns)) - 1)
    log_excess = decreasing_root(shortfall, start)
    return bandwidths_for(columns, 1 + np.exp(log_excess))
