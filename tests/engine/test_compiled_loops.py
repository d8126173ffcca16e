"""The compiled loops and the LAPACK calls against plain NumPy."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from engine.numerics import kernel_loops, lapack, pair_sums
from engine.numerics.centres import Centres
from engine.numerics.kernel_loops import KernelSums
from tests.support.data import friedman
from tests.support.fits import fit

each_count = pytest.mark.parametrize("count", [1, 7, 8, 31, 32, 33, 100, 171])


def matern(squares):
    return (1 + np.sqrt(3 * squares)) * np.exp(-np.sqrt(3 * squares))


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
        sums, largest = KernelSums(form, packed, coefficients)(points)
        assert sums == pytest.approx(matrix @ coefficients, rel=2e-13, abs=1e-95)
        assert largest == pytest.approx(matrix.max(axis=1), **close)


@each_count
@pytest.mark.parametrize("numbers", [0, 2, 4])
def test_the_composite_kernel_and_its_parts(count, numbers):
    random = np.random.default_rng(count)
    points, centres = (random.integers(0, 3, (rows, 4)) * 0.7 for rows in (9, count))
    (a, b, c), weights = random.random(3), random.random((4, 3))
    b, c = b * (count != 7), c * (count != 8)  # a term of amplitude 0 is skipped
    apart = (points[:, None] - centres) ** 2
    apart[:, :, numbers:] = apart[:, :, numbers:] > 0
    long, short = apart @ weights[:, 0], apart @ weights[:, 1]
    terms = [a * matern(long), b * np.exp(-long / 2), c * matern(short)]
    whole = sum(terms) + (1 - apart[:, :, numbers:]) @ weights[numbers:, 2]
    by_long = -1.5 * a * np.exp(-np.sqrt(3 * long)) - terms[1] / 2
    by_short = -1.5 * c * np.exp(-np.sqrt(3 * short))
    arguments = points, Centres.of(centres), numbers, np.array([a, b, c, *weights.ravel()])
    assert kernel_loops.composite(*arguments) == pytest.approx(whole, rel=1e-13)
    sums = KernelSums("composite", arguments[1], np.ones((count, 1)), *arguments[2:])(points)[0]
    assert sums[:, 0] == pytest.approx(whole.sum(axis=1), rel=1e-13)
    parts = np.array([whole, by_long, by_short, *terms])
    assert kernel_loops.composite_planes(*arguments) == pytest.approx(parts, rel=1e-13)


@each_count
def test_sums_over_equal_codes(count):
    random = np.random.default_rng(count)
    matrix, codes = random.normal(size=(count, count)), random.integers(0, 4, (count, 3)) * 1.0
    expected = np.einsum("ij,ijc->c", matrix, codes[:, None] == codes)
    assert pair_sums.sums_over_equal_codes(matrix, codes) == pytest.approx(expected)


@each_count
def test_triangular_algebra(count):
    random = np.random.default_rng(count)
    factor, right = random.normal(size=(count, 5)), random.normal(size=(count, 3))
    matrix = factor @ factor.T + np.eye(count)
    lower, expected = lapack.cholesky(matrix.copy()), np.linalg.cholesky(matrix)
    assert np.tril(lower) == pytest.approx(expected)
    solved = lapack.PackedCholesky.of(lower).solve(right)
    assert solved == pytest.approx(np.linalg.solve(matrix, right))
    assert lapack.lower_times(lower, right.copy()) == pytest.approx(expected @ right)
    assert lapack.times_transposed(right.T.copy(), lower) == pytest.approx(right.T @ expected.T)
    assert lapack.inverse_from_cholesky(lower.copy()) == pytest.approx(np.linalg.inv(matrix))
    assert np.tril(lapack.inverse_of_lower(lower)) == pytest.approx(np.linalg.inv(expected))
    lapack.subtract_outer(matrix, factor)
    assert np.tril(matrix) == pytest.approx(np.eye(count))
    lapack.add_product(outer := np.ones((count, 3)), factor, factor[:1].repeat(3, axis=0))
    assert outer == pytest.approx(1 + factor @ factor[[0, 0, 0]].T)
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-matrix)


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
