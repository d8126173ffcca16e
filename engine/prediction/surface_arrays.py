"""A surface as named arrays, and back. docs/model-format.md describes each of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from engine.inputs.defaults import polynomial_terms
from engine.monotone import NO_CONTEXT, MonotoneCurve, MonotonePart
from engine.pilots.basis import Basis, Coordinates, FactoredVariance, Variance
from engine.pilots.cell_basis import CellBasis
from engine.pilots.cell_variance import CellVariance
from engine.pilots.composite import CompositeCovariance, Laplace
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.derived import Derived, Jumps, LevelScores, Ratios
from engine.pilots.embedding import Embedding
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.partition import Partition
from engine.pilots.profiles import PROFILES
from engine.pilots.spline_basis import Radial, SplineBasis
from engine.pilots.wander import NO_KEY, Wander
from engine.prediction.named_arrays import ArrayReader, named, require, require_within
from engine.prediction.surface import Surface

_KERNELS = list(PROFILES)  # a kernel is stored as its position here

# These four refuse an imported model that is small to store but too costly to predict with.
# A variance cell is factored on demand, in time that is cubic in its rows.
MOST_VARIANCE_CELL_ROWS = 4000
# A spline's monomials multiply quickly with its order, and each is evaluated at every row.
MOST_SPLINE_ORDER = 50
MOST_MONOMIALS_PER_CENTRE = 1000
# Each wandering term is a pass over the covariance. A fit makes a few dozen at most.
MOST_WANDERING_TERMS = 64

# `Shapes` explains the notation. The letters count:
#   in any surface    e columns, a numbers, J knots, D dimensions, m centres, s basis functions
#   in a named one    q components of the variance, M monomials
#   in a composite    C categories, T trends, Q principal components, p additive terms,
#                     W wandering terms of B keys, S shifts of the level
#   derived there     F ratios, K jumps, G scored categories, and H codes for each of those
#   in its cells      r landmarks, u members, l cells, n nodes of their tree
#   in its variance   the same as R, U, L and N, and v rows
SHAPES = {
    "embedding": {
        "numbers": "#a",
        **dict.fromkeys(("low", "high", "centre", "scale", "slope"), "a"),
        **dict.fromkeys(("knots", "widths", "heights"), "aJ"),
    },
    "variance": {"constant": "", "sign": "", "factor": "sq", "trend": "sM"},
    "kernel": {"profile": "", "centres": "mD", "masses": "m", "least_total": ""},
    "spline": {"exponent": "", "order": "", "centres": "mD"},
    "composite": {
        "numbers": "#a",
        "categories": "#C",
        "trends": "#T",
        "loadings": "aQ",
        "component_low": "Q",
        "component_high": "Q",
        "active": "#p",
        "deviations": "p",
    },
    "ratios": {"numbers": "#F2", "floors": "F2", "powers": "F2", "offsets": "F"},
    "jumps": {"numbers": "#K", "knots": "K", "widths": "K"},
    "level_scores": {"categories": "#G", "scores": "GH"},
    "covariance": {"amplitudes": "3", "weights": "D3"},
    "radial": {"laplace_weights": "D", "gaussian_power": "", "short_is_rational": "#"},
    "wander": {
        **dict.fromkeys(("time", "series"), "#"),
        **dict.fromkeys(("start", "span"), ""),
        "keys": "#WB",
        **dict.fromkeys(("lasting", "walking"), "W"),
        **dict.fromkeys(("shift_times", "shift_variances"), "S"),
    },
    "cells": {"landmarks": "rD", "centres": "mD", "members": "#u", "ends": "#l"},
    "splits": {"directions": "nD", "thresholds": "n", "half_widths": "n", "children": "#n2"},
    "cell_variance": {
        "noise": "",
        "landmarks": "Re",
        "inverse_root": "RR",
        "posterior": "RR",
        "rows": "ve",
        "members": "#U",
        "ends": "#L",
        "weights": "U",
    },
    "variance_splits": {
        "directions": "ND",
        "thresholds": "N",
        "half_widths": "N",
        "children": "#N2",
    },
}
# Monotone curve number N has the arrays `monotone_field.N`, each with lengths of its own.
_CURVE_SHAPES = {
    "column": "#",
    "knots": "B",
    "context": "#",
    "context_knots": "L",
    "heights": "LB",
    "errors": "LB",
}


def surface_arrays(surface: Surface) -> dict[str, Any]:
    """All that the surface holds, by the names `group.field`."""
    basis = surface.basis
    embedding = surface.embedding
    variance = surface.variance
    values = {"predictor.mean": surface.mean, "predictor.coefficients": surface.coefficients}
    for number, curve in enumerate(surface.monotone.curves):
        for field in _CURVE_SHAPES:
            values[f"monotone_{field}.{number}"] = getattr(curve, field)
    if isinstance(basis, CellBasis):
        assert isinstance(embedding, CompositeEmbedding)
        assert isinstance(variance, CellVariance)
        values |= _radial_arrays(basis.covariance)
        return values | named(
            SHAPES,
            embedding=embedding.warp,
            composite=embedding,
            ratios=embedding.derived.ratios,
            jumps=embedding.derived.jumps,
            level_scores=embedding.derived.scores,
            covariance=basis.covariance,
            wander=basis.covariance.wander,
            cells=basis,
            splits=basis.partition,
            cell_variance=variance,
            variance_splits=variance.partition,
        )
    assert isinstance(embedding, Embedding)
    values |= named(SHAPES, embedding=embedding, variance=variance)
    values |= {f"levels.{column}": table for column, table in embedding.tables.items()}
    if isinstance(basis, KernelBasis):
        return values | {
            "kernel.profile": _KERNELS.index(basis.kernel),
            "kernel.centres": basis.centres,
            "kernel.masses": basis.masses,
            "kernel.least_total": basis.least_total,
        }
    assert isinstance(basis, SplineBasis)
    return values | {
        "spline.exponent": basis.radial.exponent or 0.0,  # 0 stands for Matérn
        "spline.order": basis.order,
        "spline.centres": basis.centres,
    }


def _radial_arrays(covariance: CompositeCovariance) -> dict[str, Any]:
    laplace = covariance.laplace or Laplace.neutral(covariance.coordinates)
    return {
        "radial.laplace_weights": laplace.weights,
        "radial.gaussian_power": laplace.gaussian_power,
        "radial.short_is_rational": int(covariance.short_form == "rational"),
    }


def read_surface(reader: ArrayReader, mean: float, coefficients: Any) -> Surface:
    """The surface, or a DataError. `reader` must already know the lengths e and s."""
    lengths = reader.lengths
    embedding = Embedding(
        **reader.group("embedding"), tables=reader.numbered("levels", lengths["e"], "LA")
    )
    require((embedding.scale > 0).all() and (embedding.widths > 0).all(), "embedding")
    read_parts = _read_composite if reader.has("composite") else _read_named
    coordinates, basis, variance = read_parts(reader, embedding)
    require(basis.size == lengths["s"] > 0, "predictor.coefficients")
    return Surface(
        embedding=coordinates,
        basis=basis,
        coefficients=coefficients,
        mean=mean,
        variance=variance,
        monotone=_read_monotone(reader, coordinates),
    )


def _read_monotone(reader: ArrayReader, coordinates: Coordinates) -> MonotonePart:
    columns = reader.lengths["e"]
    by_field = {
        field: reader.numbered(f"monotone_{field}", len(reader.arrays), shape)
        for field, shape in _CURVE_SHAPES.items()
    }
    curves = []
    for number in sorted(set().union(*by_field.values())):
        name = f"monotone_heights.{number}"
        require(all(number in arrays for arrays in by_field.values()), name)
        fields = {field: arrays[number] for field, arrays in by_field.items()}
        curve = MonotoneCurve(**fields)
        table = (len(curve.context_knots), len(curve.knots))
        require(curve.heights.shape == curve.errors.shape == table and min(table) > 0, name)
        require(
            all((np.diff(knots) > 0).all() for knots in (curve.knots, curve.context_knots)), name
        )
        require(curve.column in coordinates.numbers and NO_CONTEXT <= curve.context < columns, name)
        curves.append(curve)
    return MonotonePart(tuple(curves))


def _read_named(reader: ArrayReader, embedding: Embedding) -> tuple[Coordinates, Basis, Variance]:
    """The parts of a named smoother's surface: a kernel's or a spline's."""
    lengths = reader.lengths
    numbers = [column for column in range(lengths["e"]) if column not in embedding.tables]
    require(numbers == embedding.numbers.tolist(), "embedding.numbers")
    lengths["D"] = embedding.dimensions
    basis = _read_kernel(reader) if reader.has("kernel") else _read_spline(reader)
    variance = FactoredVariance(**reader.group("variance"))
    require(lengths["M"] <= basis.size and lengths["m"] > 0, "variance.trend")
    return embedding, basis, variance


def _read_kernel(reader: ArrayReader) -> Basis:
    values = reader.group("kernel")
    profile = values.pop("profile")
    require(profile in range(len(_KERNELS)), "kernel.profile")
    return KernelBasis(_KERNELS[int(profile)], **values)


def _read_spline(reader: ArrayReader) -> Basis:
    values = reader.group("spline")
    require(values["order"] in range(1, MOST_SPLINE_ORDER + 1), "spline.order")
    order = int(values["order"])
    centres, dimensions = values["centres"].shape
    monomials = polynomial_terms(dimensions, order)
    require(monomials <= MOST_MONOMIALS_PER_CENTRE * centres, "spline.order")
    return SplineBasis(Radial(values["exponent"] or None), order, values["centres"])


def _read_composite(reader: ArrayReader, warp: Embedding) -> tuple[Coordinates, Basis, Variance]:
    """The parts of the automatic pilot's surface. `warp` gives its numbers their coordinates."""
    lengths = reader.lengths
    # A digit in a shape is a letter like any other, so it too needs its length.
    lengths |= {"2": 2, "3": 3}
    embedding = _read_composite_embedding(reader, warp)
    lengths["D"] = embedding.coordinates

    covariance = CompositeCovariance(
        **reader.group("covariance"),
        numbers=lengths["a"] + embedding.components,
        wander=_read_wander(reader) if reader.has("wander") else None,
    )
    require(min(covariance.amplitudes.min(), covariance.weights.min()) >= 0, "covariance")
    if reader.has("radial"):
        covariance = _with_radial_forms(reader, covariance)

    partition = _read_partition(reader, "splits")
    basis = CellBasis(covariance, partition, lengths["p"], **reader.group("cells"))
    _checked_cell_sizes(basis, lengths["m"], "cells")

    partition = _read_partition(reader, "variance_splits")
    variance = CellVariance(embedding, covariance, partition, **reader.group("cell_variance"))
    sizes = _checked_cell_sizes(variance, lengths["v"], "cell_variance")
    require(sizes.max() <= MOST_VARIANCE_CELL_ROWS, "cell_variance.ends")
    require(variance.noise > 0 and (variance.weights > 0).all(), "cell_variance.weights")
    return embedding, basis, variance


def _with_radial_forms(reader: ArrayReader, covariance: CompositeCovariance) -> CompositeCovariance:
    stored = reader.group("radial")
    laplace = Laplace(weights=stored["laplace_weights"], gaussian_power=stored["gaussian_power"])
    require((laplace.weights >= 0).all(), "radial.laplace_weights")
    require(laplace.gaussian_power >= 0, "radial.gaussian_power")
    require(stored["short_is_rational"] in (0, 1), "radial.short_is_rational")
    return replace(
        covariance,
        laplace=laplace,
        short_form="rational" if stored["short_is_rational"] else "matern",
    )


def _read_wander(reader: ArrayReader) -> Wander:
    wander = Wander(**reader.group("wander"))
    lengths = reader.lengths
    require(0 < lengths["W"] <= MOST_WANDERING_TERMS and lengths["B"], "wander.keys")
    require_within(np.append(wander.keys, wander.series) - NO_KEY, lengths["D"] + 1, "wander.keys")
    require(0 <= wander.time < lengths["a"] and wander.span > 0, "wander.time")
    require(min(wander.lasting.min(), wander.walking.min()) >= 0, "wander")
    require(lengths["S"] <= MOST_WANDERING_TERMS and (wander.shift_variances >= 0).all(), "wander")
    return wander


def _read_composite_embedding(reader: ArrayReader, warp: Embedding) -> CompositeEmbedding:
    lengths = reader.lengths
    stored = reader.group("composite")
    embedding = CompositeEmbedding(**stored, warp=warp, derived=_read_derived(reader))
    numbers = lengths["a"]
    columns = sorted([*embedding.numbers, *embedding.categories])
    require(columns == list(range(lengths["e"])) and not warp.tables, "composite.numbers")
    require(warp.numbers.tolist() == list(range(numbers)), "embedding.numbers")
    require_within(embedding.trends, numbers, "composite.trends")
    # A constant; for each number a line, the mean of its J steps, and the steps; the components.
    possible_terms = 1 + (2 + lengths["J"]) * numbers + embedding.components
    require_within(embedding.active, possible_terms, "composite.active")
    require(lengths["p"] > 0 and (np.diff(embedding.active) > 0).all(), "composite.active")
    return embedding


def _read_derived(reader: ArrayReader) -> Derived:
    if not reader.has("ratios"):
        return Derived()
    lengths = reader.lengths
    ratios = Ratios(**reader.group("ratios"))
    require_within(ratios.numbers, lengths["a"], "ratios.numbers")
    require((ratios.floors > 0).all(), "ratios.floors")
    jumps = Jumps(**reader.group("jumps"))
    require_within(jumps.numbers, lengths["a"], "jumps.numbers")
    require((jumps.widths > 0).all(), "jumps.widths")
    scores = LevelScores(**reader.group("level_scores"))
    require_within(scores.categories, lengths["C"], "level_scores.categories")
    require(lengths["H"] > 0, "level_scores.scores")
    return Derived(ratios=ratios, jumps=jumps, scores=scores)


def _read_partition(reader: ArrayReader, group: str) -> Partition:
    partition = Partition(**reader.group(group))
    children = partition.children
    nodes = partition.cells - 1
    # In a tree every cell, and every node but the first, is the child of one earlier node.
    # Cells are the negative children.
    expected_children = [*range(-partition.cells, 0), *range(1, nodes)]
    each_once = sorted(children.ravel().tolist()) == expected_children
    in_order = ((children < 0) | (children > np.arange(nodes)[:, None])).all()
    require(not nodes or (each_once and in_order), f"{group}.children")
    require((partition.half_widths > 0).all(), f"{group}.half_widths")
    return partition


def _checked_cell_sizes(cells: CellBasis | CellVariance, rows: int, group: str) -> Any:
    """Each cell's count of members, once `ends` is known to divide them among the cells."""
    require_within(cells.members, rows, f"{group}.members")
    sizes = np.diff(cells.ends, prepend=0)
    require(len(sizes) == cells.partition.cells and sizes.min() >= 0, f"{group}.ends")
    require(cells.ends[-1] == len(cells.members), f"{group}.ends")
    return sizes
