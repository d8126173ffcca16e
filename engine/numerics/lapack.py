"""Cholesky factors and triangular products, in place and without the interpreter's lock.

SciPy's Python wrappers hold that lock, so threads would take turns. Its Cython interface
exports the same routines as plain C functions. Matrices are C-ordered, which LAPACK sees as
their transposes: our lower triangle is its upper one. The other triangle is never read.
"""

import ctypes
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

from engine.errors import PlatformError
from engine.numerics.arrays import Bools, Floats

_ROUTINES = (
    *("dgemm", "dsymv", "dsyrk", "dtrmm", "dtrsm"),  # of BLAS
    *("dlauum", "dpftrs", "dpotrf", "dpotrs", "dtrtri", "dtrttf"),  # of LAPACK
)
# What `_pointer` passes: characters, C's 32-bit ints, and doubles, which SciPy calls `d`.
_EXPECTED_SIGNATURE = re.compile(rb"void \(((char|int|double|\w+_d) \*(, )?)+\)")

# A triangle of up to so many rows is left to LAPACK to invert, and a larger one is halved first.
# Smaller halves multiply too slowly to gain. Found by trial.
MOST_ROWS_INVERTED_WHOLE = 80


def check_routines() -> None:
    for name in _ROUTINES:
        _routine(name)


@cache
def _routine(name: str) -> Callable[..., None]:
    """Cython exports each function in a capsule, whose name is the function's C signature.

    SciPy promises that interface to Cython, and not to us. So pyproject.toml bounds its version,
    and the signature is checked: a build with 64-bit integers would read past our arguments.
    """
    assert name in _ROUTINES
    capsules = vars(cython_blas).get("__pyx_capi__", {}) | vars(cython_lapack).get(
        "__pyx_capi__", {}
    )
    signature = _capsule_name(capsules[name]) if name in capsules else b"missing"
    if not _EXPECTED_SIGNATURE.fullmatch(signature):
        raise PlatformError(
            f"SciPy {scipy.__version__} does not offer {name} with 32-bit integers, which the "
            "engine needs. Install SciPy's own wheel, of the version in constraints.txt."
        )
    return ctypes.CFUNCTYPE(None)(_capsule_address(capsules[name], signature))


def _capsule_name(capsule: object) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return bytes(prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule))


def _capsule_address(capsule: object, name: bytes) -> int:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name))


_Argument: TypeAlias = bytes | int | float | Floats | ctypes.c_void_p


def _pointer(value: _Argument) -> object:
    if isinstance(value, (int, float)):
        return _pointer_to_number(value)
    if isinstance(value, np.ndarray):
        assert value.dtype == np.float64
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    return value


@lru_cache(maxsize=256, typed=True)  # the routines only read these, so calls can share them
def _pointer_to_number(value: float) -> object:
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def _blas(name: str, *arguments: _Argument) -> None:
    _routine(name)(*map(_pointer, arguments))


def _lapack(name: str, *arguments: _Argument) -> None:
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
    size = len(lower)
    inverse_root = inverse_of_lower(lower)
    # This product is quicker than making one triangle and mirroring it.
    inverse = np.zeros((size, size))
    np.copyto(inverse, inverse_root, where=_lower_mask(size))
    if size:
        _blas("dtrmm", b"R", b"U", b"T", b"N", size, size, 1.0, inverse_root, size, inverse, size)
    return inverse


def lower_inverse_from_cholesky(lower: Floats) -> Floats:
    """Overwrites L with the lower triangle of (L L')^-1."""
    _lapack("dlauum", b"U", len(lower), inverse_of_lower(lower), max(len(lower), 1))
    return lower


@lru_cache(maxsize=4)  # tuning inverts blocks of one or two sizes, hundreds of times
def _lower_mask(size: int) -> Bools:
    return np.tri(size, dtype=bool)


def inverse_of_lower(lower: Floats) -> Floats:
    """Overwrites L with L^-1.

    For a few hundred rows, OpenBLAS inverts at a sixth of the speed at which it multiplies. So most
    of the work is turned into products: [[A, 0], [B, C]]^-1 = [[A^-1, 0], [-C^-1 B A^-1, C^-1]].
    """
    assert lower.dtype == np.float64
    assert lower.flags.c_contiguous
    if len(lower):
        _invert_diagonal_block(lower, 0, len(lower))
    return lower


def _invert_diagonal_block(lower: Floats, start: int, stop: int) -> None:
    first = _block_at(lower, row=start, column=start)
    if stop - start <= MOST_ROWS_INVERTED_WHOLE:
        _lapack("dtrtri", b"U", b"N", stop - start, *first)
        return
    middle = (start + stop) // 2
    _invert_diagonal_block(lower, start, middle)
    _invert_diagonal_block(lower, middle, stop)
    second = _block_at(lower, row=middle, column=middle)
    below = _block_at(lower, row=middle, column=start)
    shape = (middle - start, stop - middle)
    _blas("dtrmm", b"L", b"U", b"N", b"N", *shape, 1.0, *first, *below)
    _blas("dtrmm", b"R", b"U", b"N", b"N", *shape, -1.0, *second, *below)


def _block_at(matrix: Floats, *, row: int, column: int) -> tuple[ctypes.c_void_p, int]:
    """The block that begins at this entry, as BLAS takes it: with the length of a row."""
    size = len(matrix)
    return ctypes.c_void_p(matrix.ctypes.data + (row * size + column) * matrix.itemsize), size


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
        rows, columns = matrix.shape
        inner = left.shape[1]
        # BLAS takes each matrix with the length of its rows, and adds right left' to the transpose.
        first = (np.ascontiguousarray(right), inner)
        second = (np.ascontiguousarray(left), inner)
        _blas("dgemm", b"T", b"N", columns, rows, inner, 1.0, *first, *second, 1.0, matrix, columns)


def add_outer(matrix: Floats, factor: Floats, *, sign: float = 1.0) -> None:
    """Adds F F', times the sign, to the lower triangle."""
    if factor.size:
        size, rank = factor.shape
        factor = np.ascontiguousarray(factor)
        _blas("dsyrk", b"U", b"T", size, rank, sign, factor, rank, 1.0, matrix, size)


def symmetric_times(matrix: Floats, vector: Floats) -> Floats:
    """A v, where only the lower triangle of A is read."""
    size = len(vector)
    result = np.zeros(size)
    operands = (matrix, max(size, 1), np.ascontiguousarray(vector), 1)
    _blas("dsymv", b"U", size, 1.0, *operands, 0.0, result, 1)
    return result


def quadratic_forms(matrix: Floats, columns: Floats) -> Floats:
    """(m,): t'A t for each column t of (n, m), where only the lower triangle of A is read."""
    # The whole sum counts each entry below the diagonal twice, and each on it once.
    halves = lower_times(matrix, np.array(columns, order="C"))
    halves -= columns * (np.diag(matrix) / 2)[:, None]
    return np.asarray(2 * np.einsum("nm,nm->m", halves, columns))


@dataclass(frozen=True)
class PackedCholesky:
    """L in half the memory, in the rectangular layout that keeps solves fast."""

    size: int
    packed: Floats

    @classmethod
    def of(cls, lower: Floats) -> "PackedCholesky":
        """From the factor that `cholesky` leaves."""
        size = len(lower)
        packed = np.empty(size * (size + 1) // 2)
        _lapack("dtrttf", b"N", b"U", size, lower, size, packed)
        return cls(size, packed)

    def solve(self, right: Floats) -> Floats:
        """(L L')^-1 right, for (size, K)."""
        rows = np.array(right.T, order="C")
        _lapack("dpftrs", b"N", b"U", self.size, len(rows), self.packed, rows, self.size)
        return rows.T


@dataclass(frozen=True)
class WholeCholesky:
    """L where `cholesky` left it. To pack a lone factor would only raise the peak of memory."""

    lower: Floats

    def solve(self, right: Floats) -> Floats:
        """(L L')^-1 right, for (size, K)."""
        size = len(self.lower)
        rows = np.array(right.T, order="C")
        _lapack("dpotrs", b"U", size, len(rows), self.lower, size, rows, size)
        return rows.T
