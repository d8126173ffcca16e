"""Cholesky factors and triangular products, in place and without the interpreter's lock.

SciPy's Python wrappers hold that lock, so threads would take turns. Its Cython interface
exports the same routines as plain C functions. Matrices are C-ordered, which LAPACK sees as
their transposes: our lower triangle is its upper one. The other triangle is never read.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from engine.numerics.arrays import Bools, Floats


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


def _pointer(value: bytes | int | float | Floats) -> object:
    if isinstance(value, np.ndarray):
        assert value.dtype == np.float64
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def _blas(name: str, *arguments: bytes | int | float | Floats) -> None:
    _routine(name)(*map(_pointer, arguments))


def _lapack(name: str, *arguments: bytes | int | float | Floats) -> None:
    status = ctypes.c_int()
    _routine(name)(*map(_pointer, arguments), ctypes.byref(status))
    if status.value:
        raise np.linalg.LinAlgError(f"{name} failed with status {status.value}")


def cholesky(matrix: Floats) -> Floats:
    """Overwrites the lower triangle of A with L, where L L' = A."""
    _lapack("dpotrf", b"U", len(matrix), matrix, max(len(matrix), 1))
    return matrix


def inverse_from_cholesky(lower: Floats) -> Floats:
    """(L L')^-1, whole. L is overwritten."""
    _lapack("dpotri", b"U", len(lower), lower, len(lower))
    inverse: Floats = np.where(_lower_mask(len(lower)), lower, lower.T)
    return inverse


@lru_cache(maxsize=4)
def _lower_mask(size: int) -> Bools:
    return np.tri(size, dtype=bool)


def inverse_of_lower(lower: Floats) -> Floats:
    """Overwrites L with L^-1."""
    _lapack("dtrtri", b"U", b"N", len(lower), lower, max(len(lower), 1))
    return lower


def times_transposed(values: Floats, lower: Floats) -> Floats:
    """Overwrites `values`, (n, m), with values L'."""
    if values.size:
        rows, size = values.shape
        _blas("dtrmm", b"L", b"U", b"T", b"N", size, rows, 1.0, lower, size, values, size)
    return values


def lower_times(lower: Floats, values: Floats) -> Floats:
    """Overwrites `values`, (m, n), with L values."""
    if values.size:
        size, columns = values.shape
        _blas("dtrmm", b"R", b"U", b"N", b"N", columns, size, 1.0, lower, size, values, columns)
    return values


def solve_lower(lower: Floats, values: Floats) -> Floats:
    """Overwrites `values`, (m, n), with L^-1 values."""
    if values.size:
        size, columns = values.shape
        _blas("dtrsm", b"R", b"U", b"N", b"N", columns, size, 1.0, lower, size, values, columns)
    return values


def add_product(matrix: Floats, left: Floats, right: Floats) -> None:
    """Adds left right' to `matrix`."""
    if matrix.size and left.size:
        (rows, columns), inner = matrix.shape, left.shape[1]
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        _blas(
            "dgemm",
            b"T",
            b"N",
            columns,
            rows,
            inner,
            1.0,
            right,
            inner,
            left,
            inner,
            1.0,
            matrix,
            columns,
        )


def subtract_outer(matrix: Floats, factor: Floats) -> None:
    """Subtracts F F' from the lower triangle."""
    if factor.size:
        size, rank = factor.shape
        _blas("dsyrk", b"U", b"T", size, rank, -1.0, factor, rank, 1.0, matrix, size)


@dataclass(frozen=True)
class PackedCholesky:
    """L in half the memory, in the rectangular layout that keeps solves fast."""

    size: int
    packed: Floats

    @classmethod
    def of(cls, lower: Floats) -> "PackedCholesky":
        size = len(lower)
        packed = np.empty(size * (size + 1) // 2)
        _lapack("dtrttf", b"N", b"U", size, lower, size, packed)
        return cls(size, packed)

    def solve(self, right: Floats) -> Floats:
        """(L L')^-1 right, for (size, K)."""
        rows = np.array(right.T, order="C")
        _lapack("dpftrs", b"N", b"U", self.size, len(rows), self.packed, rows, self.size)
        return rows.T
