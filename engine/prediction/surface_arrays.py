"""A surface as named arrays, and back. docs/model-format.md describes each of them."""

from dataclasses import fields
from typing import Any

import numpy as np

from engine.inputs.defaults import polynomial_terms
from engine.pilots.basis import Basis, Coordinates, FactoredVariance, Variance
from engine.pilots.cell_basis import CellBasis
from engine.pilots.cell_variance import CellVariance
from engine.pilots.composite import CompositeCovariance, CompositeEmbedding
from engine.pilots.embedding import Embedding
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.partition import Partition
from engine.pilots.profiles import PROFILES
from engine.pilots.spline_basis import Radial, SplineBasis
from engine.prediction.named_arrays import ArrayReader, named, require, require_within
from engine.prediction.surface import Surface

_KERNELS = list(PROFILES)
MOST_VARIANCE_CELL_ROWS = 4000
# e columns, a numbers, J knots, D dimensions, m centres, s basis functions, q variance
# components, M monomials; and for a composite, C categories, Q components and p additive terms.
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
    "covariance": {"amplitudes": "3", "weights": "D3"},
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


def surface_arrays(surface: Surface) -> dict[str, Any]:
    basis, embedding, variance = surface.basis, surface.embedding, surface.variance
    values = {"predictor.mean": surface.mean, "predictor.coefficients": surface.coefficients}
    if isinstance(basis, CellBasis):
        assert isinstance(embedding, CompositeEmbedding)
        assert isinstance(variance, CellVariance)
        values |= named(
            SHAPES, embedding=embedding.warp, composite=embedding, covariance=basis.covariance
        )
        values |= named(SHAPES, cells=basis, splits=basis.partition)
        return values | named(SHAPES, cell_variance=variance, variance_splits=variance.partition)
    assert isinstance(embedding, Embedding)
    values |= named(SHAPES, embedding=embedding, variance=variance)
    values |= {f"levels.{column}": table for column, table in embedding.tables.items()}
    if isinstance(basis, KernelBasis):
        values["kernel.profile"] = _KERNELS.index(basis.kernel)
        return values | {f"kernel.{f.name}": getattr(basis, f.name) for f in fields(basis)[1:]}
    assert isinstance(basis, SplineBasis)
    values["spline.exponent"] = basis.radial.exponent or 0.0
    return values | {"spline.order": basis.order, "spline.centres": basis.centres}


def read_surface(reader: ArrayReader, mean: float, coefficients: Any) -> Surface:
    """`reader` knows e and s."""
    lengths = reader.lengths
    embedding = Embedding(
        **reader.group("embedding"), tables=reader.numbered("levels", lengths["e"], "LA")
    )
    require((embedding.scale > 0).all() and (embedding.widths > 0).all(), "embedding")
    coordinates, basis, variance = (_composite if reader.has("composite") else _named)(
        reader, embedding
    )
    require(basis.size == lengths["s"] > 0, "predictor.coefficients")
    return Surface(coordinates, basis, coefficients, mean, variance)


def _named(reader: ArrayReader, embedding: Embedding) -> tuple[Coordinates, Basis, Variance]:
    lengths = reader.lengths
    numbers = [column for column in range(lengths["e"]) if column not in embedding.tables]
    require(numbers == embedding.numbers.tolist(), "embedding.numbers")
    lengths["D"] = embedding.dimensions
    basis = (
        _kernel(reader.group("kernel")) if reader.has("kernel") else _spline(reader.group("spline"))
    )
    variance = FactoredVariance(**reader.group("variance"))
    require(lengths["M"] <= basis.size and lengths["m"], "variance.trend")
    return embedding, basis, variance


def _kernel(values: dict[str, Any]) -> Basis:
    profile = values.pop("profile")
    require(profile in range(len(_KERNELS)), "kernel.profile")
    return KernelBasis(_KERNELS[int(profile)], **values)


def _spline(values: dict[str, Any]) -> Basis:
    order, (centres, dimensions) = values["order"], values["centres"].shape
    require(order in range(1, 51), "spline.order")
    require(polynomial_terms(dimensions, int(order)) <= 1000 * centres, "spline.order")
    return SplineBasis(Radial(values["exponent"] or None), int(order), values["centres"])


def _composite(reader: ArrayReader, warp: Embedding) -> tuple[Coordinates, Basis, Variance]:
    lengths, embedding = reader.lengths, CompositeEmbedding(**reader.group("composite"), warp=warp)
    columns = sorted([*embedding.numbers, *embedding.categories])
    require(columns == list(range(lengths["e"])) and not warp.tables, "composite.numbers")
    require(warp.numbers.tolist() == list(range(lengths["a"])), "embedding.numbers")
    require_within(embedding.trends, lengths["a"], "composite.trends")
    require_within(
        embedding.active, 1 + (2 + lengths["J"]) * lengths["a"] + lengths["Q"], "composite.active"
    )
    require(lengths["p"] and (np.diff(embedding.active) > 0).all(), "composite.active")
    lengths |= {"D": lengths["e"] + lengths["Q"], "2": 2, "3": 3}
    covariance = CompositeCovariance(
        **reader.group("covariance"), numbers=lengths["a"] + lengths["Q"]
    )
    require(min(covariance.amplitudes.min(), covariance.weights.min()) >= 0, "covariance")
    basis = CellBasis(
        covariance, _partition(reader, "splits"), lengths["p"], **reader.group("cells")
    )
    _cell_sizes(basis, lengths["m"], "cells")
    variance = CellVariance(
        embedding,
        covariance,
        _partition(reader, "variance_splits"),
        **reader.group("cell_variance"),
    )
    require(
        _cell_sizes(variance, lengths["v"], "cell_variance").max() <= MOST_VARIANCE_CELL_ROWS,
        "cell_variance.ends",
    )
    require(variance.noise > 0 and (variance.weights > 0).all(), "cell_variance.weights")
    return embedding, basis, variance


def _partition(reader: ArrayReader, group: str) -> Partition:
    partition = Partition(**reader.group(group))
    children, nodes = partition.children, partition.cells - 1
    # A tree: every cell, and every node but the first, is the child of one earlier node.
    each_once = sorted(children.ravel().tolist()) == [*range(-partition.cells, 0), *range(1, nodes)]
    in_order = ((children < 0) | (children > np.arange(nodes)[:, None])).all()
    require(not nodes or (each_once and in_order), f"{group}.children")
    require((partition.half_widths > 0).all(), f"{group}.half_widths")
    return partition


def _cell_sizes(cells: CellBasis | CellVariance, rows: int, group: str) -> Any:
    require_within(cells.members, rows, f"{group}.members")
    sizes = np.diff(cells.ends, prepend=0)
    require(len(sizes) == cells.partition.cells and sizes.min() >= 0, f"{group}.ends")
    require(cells.ends[-1] == len(cells.members), f"{group}.ends")
    return sizes
