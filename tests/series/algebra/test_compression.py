"""`compress` and `threshold`, which act on orthonormal coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from jaxhyper._series.algebra import threshold
from tests.exponentials import separable
from tests.helpers.series import numpy_values, random_points, random_series
from tests.linalg.test_cur import gaussian, graded
from tests.quick import compile_quickly  # noqa: F401

BOX = [(0.5, 2.0), (-3.0, 1.0)]
BASIS = ("legendre", "fourier")
SINGULAR = 0.5 ** np.arange(15)


def norms(size):
    return 1 / np.sqrt(2 * np.arange(size) + 1)[:, None]


def from_orthonormal(array):
    return jh.from_coefficients(array / norms(len(array)), BOX, basis=BASIS)


def to_orthonormal(g):
    return np.asarray(g.coefficients()) * norms(g.degree[0] + 1)


def cut(matrix, rank):
    U, S, Vh = np.linalg.svd(matrix)
    return U[:, :rank] * S[:rank] @ Vh[:rank]


@pytest.mark.parametrize(
    ("options", "rank"),
    [({"rtol": 1e-3}, 10), ({"rtol": 1e-3, "rank": 5}, 5), ({"rank": 5, "method": "nystrom"}, 5)],
)
def test_a_rank_or_a_tolerance_gives_the_truncated_svd(options, rank):
    A = graded(0, SINGULAR, 17, 33)
    result = from_orthonormal(A).compress(**options)
    assert (type(result), result.rank) == (jh.CURApproximant, rank)
    assert_allclose(to_orthonormal(result), cut(A, rank), atol=1e-10)


def test_a_sketch_grows_until_it_meets_the_tolerance():
    A = graded(1, 0.9 ** np.arange(97), 97, 97).real
    g = jh.from_coefficients(A, BOX, basis="legendre")
    result = g.compress(rtol=1e-4, method="randomized", key=jax.random.key(3), power_steps=1)
    weights = norms(97) * norms(97).T
    assert 64 < result.rank < 97
    assert np.linalg.norm(weights * (result.coefficients() - A)) < 1e-4 * np.linalg.norm(
        weights * A
    )


def test_the_tolerance_holds_over_all_bonds():
    g = random_series(("legendre",) * 3, (9, 8, 7), 6, value_shape=(2,))
    result = g.compress(rtol=0.2)
    weights = (norms(9)[:, None] * norms(8) * norms(7).T)[..., None]
    old, new = (weights * np.asarray(each.coefficients()) for each in (g, result))
    assert result.rank < 6
    assert 0.02 < np.linalg.norm(new - old) / np.linalg.norm(old) <= 0.2


@pytest.mark.slow
def test_two_derivatives_of_a_truncation_match_differences():
    A, B, step = graded(0, SINGULAR, 17, 33), gaussian(1, 17, 33), 1e-7

    def compressed(c):
        return from_orthonormal(A + c * B).compress(rank=3).coefficients() * norms(17)

    value, slope = jax.jit(lambda c: jax.jvp(compressed, (c,), (1.0,)))(0.0)
    assert_allclose(value, cut(A, 3), atol=1e-13)
    assert_allclose(slope, (cut(A + step * B, 3) - cut(A - step * B, 3)) / (2 * step), atol=1e-7)
    step = 1e-5
    differences = (cut(A + step * B, 3) - 2 * cut(A, 3) + cut(A - step * B, 3)) / step**2
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(compressed)))(0.0), differences, atol=1e-3)


@pytest.mark.parametrize("mode", ["soft", "hard"])
def test_thresholds_match_their_formulas(mode):
    A = gaussian(0, 17, 33)
    kept = np.abs(A) > 1
    expected = kept * (A - (mode == "soft") * A / np.abs(A))
    assert_allclose(to_orthonormal(from_orthonormal(A).threshold(1, mode=mode)), expected, 0, 1e-13)


def test_thresholds_denoise_a_sparse_series():
    def truth(x, y):
        return 1 + np.cos(3 * np.arccos((x - 1.25) / 0.75)) * np.sin(np.pi * (y + 1)) + x / 2

    x = 1.25 + 0.75 * np.polynomial.chebyshev.chebpts1(17)
    y = -3 + 4 * np.arange(33) / 33
    noisy = truth(x[:, None], y) + 0.1 * np.random.default_rng(0).normal(size=(17, 33))
    g, _ = jh.from_grid((x, y), noisy, domain=BOX, basis=("chebyshev", "fourier"), degree=16)
    points, level = random_points(g, 2000), 3 * 0.1 / np.sqrt(noisy.size)
    plain, soft, hard = (
        np.linalg.norm(numpy_values(each, *points) - truth(*points))
        for each in (g, g.threshold(level), g.threshold(level, mode="hard"))
    )
    assert hard < soft < plain / 2
    assert g.threshold(level).dtype == float


def test_a_large_train_is_searched_with_the_same_result(monkeypatch):
    g, _ = separable(("chebyshev", "fourier", "chebyshev"), value_shape=(2,))
    dense, x = g.threshold(1e-2), random_points(g, 20)
    monkeypatch.setattr(threshold, "MAX_DENSE_ENTRIES", 0)
    searched = g.threshold(1e-2)
    assert (type(searched), searched.dtype) == (jh.CURApproximant, float)
    assert_allclose(numpy_values(searched, *x), numpy_values(dense, *x), atol=1e-12)
    assert g.threshold(1e3).rank == 0


def test_threshold_gradients():
    def total(coefficients, level):
        g = jh.from_coefficients(coefficients, [(0, 1)]).threshold(level)
        return g.coefficients().sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))(jnp.array([2.0, 0.0, 0.1, 3.0]), 0.5)
    assert_allclose(slopes[0], [1, 0, 0, 1])
    assert_allclose(slopes[1], -1 - np.sqrt(2))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("rtol", lambda g: g.compress(rtol=-1)),
        ("rank", lambda g: g.compress(rank=0)),
        ("method", lambda g: g.compress(method="qr")),
        ("key", lambda g: g.compress(key=0)),
        ("power_steps", lambda g: g.compress(power_steps=-1)),
        ("level", lambda g: g.threshold(np.nan)),
        ("mode", lambda g: g.threshold(1, mode="firm")),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        call(jh.from_coefficients(np.ones((2, 3)), BOX))
