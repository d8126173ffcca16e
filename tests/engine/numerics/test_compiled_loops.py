"""The compiled loops and the LAPACK calls against plain NumPy."""

import os
import pickle
import subprocess
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from engine.numerics import kernel_loops, lapack, pair_sums
from engine.numerics.centres import Centres
from engine.numerics.composite_formula import CompositeParameters
from engine.numerics.composite_gradients import gradient_among, slopes_of_sums
from engine.numerics.kernel_loops import KernelSums
from tests.support.data import friedman
from tests.support.fits import fit

each_count = pytest.mark.parametrize("count", [1, 7, 8, 31, 32, 33, 100, 171])
each_numbers = pytest.mark.parametrize("numbers", [0, 2, 4])


def matern(squares):
    return (1 + np.sqrt(3 * squares)) * np.exp(-np.sqrt(3 * squares))


def rational(squares):
    return (1 + squares / 2) ** -2


@each_count
@pytest.mark.parametrize("spread", [1e-9, 1, 30, 1e150])
def test_radial_kernels(count, spread):
    random = np.random.default_rng(count)
    points, centres = spread * random.normal(size=(9, 3)), spread * random.normal(size=(count, 3))
    points[0] = centres[0]
    squares, packed = cdist(points, centres, "sqeuclidean"), Centres.of(centres)
    close = {"rel": 2e-13, "abs": 1e-97}
    assert kernel_loops.gaussian(points, packed) == pytest.approx(np.exp(-squares / 2), **close)
    assert kernel_loops.matern(points, packed) == pytest.approx(matern(squares), **close)
    coefficients = random.random((count, 3))
    for form, matrix in (("gaussian", np.exp(-squares / 2)), ("matern", matern(squares))):
        sums = KernelSums(form, packed, coefficients)(points)
        assert sums == pytest.approx(matrix @ coefficients, rel=2e-13, abs=1e-95)
    _, largest = KernelSums("gaussian", packed, coefficients).with_largest(points)
    assert largest == pytest.approx(np.exp(-squares / 2).max(axis=1), **close)


def plain_composite(points, centres, parameters):
    a, b, c, g = parameters.scalars
    long, short, levels, laplace = parameters.weights.T
    numbers = parameters.numbers
    apart = abs(points[:, None] - centres)
    apart[:, :, numbers:] = apart[:, :, numbers:] > 0
    smooth = np.exp(-g * apart**2 @ long / 2 - apart @ laplace)
    of_short = matern if parameters.short_form == "matern" else rational
    radial = a * matern(apart**2 @ long) + b * smooth + c * of_short(apart**2 @ short)
    return radial + (1 - apart[:, :, numbers:]) @ levels[numbers:]


def composite_case(count, numbers):
    """Points, centres and parameters. Many coordinates tie, and some counts lack a term."""
    random = np.random.default_rng(count)
    points, centres = (random.integers(0, 3, (rows, 4)) * 0.7 for rows in (9, count))
    scalars = random.random(4) * [1, count != 7, count != 8, 1]
    weights = random.random((4, 4)) * [1, 1, 1, count != 31]
    form = "rational" if count % 2 else "matern"
    parameters = CompositeParameters(
        scalars=scalars, weights=weights, numbers=numbers, short_form=form
    )
    return points, centres, parameters


def central_differences(function, values):
    """At a kink, these give the mean of the slopes on its two sides."""
    steps = 1e-8 * np.eye(values.size).reshape(values.size, *values.shape)
    rises = [function(values + step) - function(values - step) for step in steps]
    return np.reshape(rises, values.shape) / 2e-8


@each_count
@each_numbers
def test_the_composite_kernel(count, numbers):
    points, centres, parameters = composite_case(count, numbers)
    packed = Centres.of(centres)
    whole = plain_composite(points, centres, parameters)
    assert kernel_loops.composite(points, packed, parameters) == pytest.approx(whole, rel=1e-13)
    sums = KernelSums(parameters, packed, np.ones((count, 1)))(points)
    assert sums[:, 0] == pytest.approx(whole.sum(axis=1), rel=1e-13)

    among = np.zeros((count, count))
    for rows in slice(0, count // 3), slice(count // 3, count):
        kernel_loops.fill_lower_triangle(among, rows, packed, parameters)
    expected = plain_composite(centres, centres, parameters)
    np.testing.assert_allclose(np.tril(among), np.tril(expected), rtol=1e-13)


@each_count
@each_numbers
def test_the_slopes_of_a_composite_sum(count, numbers):
    points, centres, parameters = composite_case(count, numbers)
    coefficients = np.random.default_rng(0).normal(size=count)

    def total(moved):
        moved = np.hstack([moved, points[:, numbers:]])
        return np.sum(plain_composite(moved, centres, parameters) @ coefficients)

    slopes = slopes_of_sums(points, Centres.of(centres), parameters, coefficients)
    assert slopes == pytest.approx(central_differences(total, points[:, :numbers]), abs=1e-4)


def symmetric_and_its_lower_triangle(count):
    """The second has NaN above the diagonal, which would spoil any sum that read it."""
    matrix = np.random.default_rng(count).normal(size=(count, count))
    matrix += matrix.T
    return matrix, np.where(np.tri(count), matrix, np.nan)


@pytest.mark.parametrize("count", [1, 8, 31, 32, 33, 70])
@each_numbers
def test_the_composite_gradient_among_points(count, numbers):
    _, centres, parameters = composite_case(count, numbers)
    matrix, lower = symmetric_and_its_lower_triangle(count)

    def cost(moved=centres[:, :numbers], **changes):
        moved = np.hstack([moved, centres[:, numbers:]])
        return np.sum(matrix * plain_composite(moved, moved, replace(parameters, **changes))) / 2

    gradient = gradient_among(Centres.of(centres), parameters, lower)
    by_scalars = central_differences(lambda values: cost(scalars=values), parameters.scalars)
    by_weights = central_differences(lambda values: cost(weights=values), parameters.weights)
    by_numbers = central_differences(cost, centres[:, :numbers])
    assert gradient.scalars == pytest.approx(by_scalars, abs=1e-4)
    assert gradient.weights == pytest.approx(by_weights, abs=1e-4)
    assert gradient.numbers == pytest.approx(by_numbers, abs=1e-4)


@each_count
def test_sums_over_equal_codes(count):
    matrix, lower = symmetric_and_its_lower_triangle(count)
    codes = np.random.default_rng(count).integers(0, 4, (count, 3)) * 1.0
    expected = np.einsum("ij,ijc->c", matrix, codes[:, None] == codes)
    for laid_out in lower, np.asfortranarray(lower):
        assert pair_sums.sums_over_equal_codes(laid_out, codes) == pytest.approx(expected)


@each_count
def test_triangular_algebra(count):
    random = np.random.default_rng(count)
    factor, right = random.normal(size=(count, 5)), random.normal(size=(count, 3))
    matrix = factor @ factor.T + np.eye(count)
    lower, expected = lapack.cholesky(matrix.copy()), np.linalg.cholesky(matrix)
    assert np.tril(lower) == pytest.approx(expected)
    for stored in lapack.PackedCholesky.of(lower), lapack.WholeCholesky(lower):
        assert stored.solve(right) == pytest.approx(np.linalg.solve(matrix, right))
    assert lapack.lower_times(lower, right.copy()) == pytest.approx(expected @ right)
    assert lapack.times_transposed(right.T.copy(), lower) == pytest.approx(right.T @ expected.T)
    assert lapack.inverse_from_cholesky(lower.copy()) == pytest.approx(np.linalg.inv(matrix))
    lower_inverse = lapack.lower_inverse_from_cholesky(lower.copy())
    assert np.tril(lower_inverse) == pytest.approx(np.tril(np.linalg.inv(matrix)))
    assert np.tril(lapack.inverse_of_lower(lower)) == pytest.approx(np.linalg.inv(expected))
    first = right[:, 0]
    assert lapack.symmetric_times(np.tril(matrix), first) == pytest.approx(matrix @ first)
    forms = lapack.quadratic_forms(np.tril(matrix), right)
    assert forms == pytest.approx(np.diag(right.T @ matrix @ right))
    lapack.add_outer(matrix, factor, sign=-1.0)
    assert np.tril(matrix) == pytest.approx(np.eye(count))
    lapack.add_product(outer := np.ones((count, 3)), factor, factor[:1].repeat(3, axis=0))
    assert outer == pytest.approx(1 + factor @ factor[[0, 0, 0]].T)
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-matrix)


def test_an_inverted_triangle_is_freed_at_once():
    inverse = weakref.ref(lapack.inverse_of_lower(np.eye(100)))
    assert inverse() is None


@pytest.mark.slow
def test_the_loops_without_avx_512_a_compiler_or_a_place_to_write(tmp_path):
    env = os.environ | {"NPY_DISABLE_CPU_FEATURES": "X86_V4", "PATH": ""}
    env |= dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    run = [
        sys.executable,
        "-B",
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        "-m",
        "not slow",
        __file__,
    ]
    subprocess.run(run, env=env, cwd=tmp_path, check=True, capture_output=True)
    assert [path.name for path in tmp_path.iterdir() if path.name != ".hypothesis"] == []


@pytest.mark.slow
def test_a_pickled_model_predicts_on_a_processor_with_other_vectors():
    x, y, _ = friedman(60)
    model = fit(x, y)
    expected = model.predict(x, interval="prediction").upper
    script = "import pickle, sys\n"
    script += (
        "m, x = pickle.load(sys.stdin.buffer); print(*m.predict(x, interval='prediction').upper)"
    )
    env = os.environ | {"NPY_DISABLE_CPU_FEATURES": "X86_V4"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((model, x)), env=env
    )
    assert list(map(float, printed.split())) == pytest.approx(expected)
