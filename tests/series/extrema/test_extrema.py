"""Global minima and maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.helpers.series import numpy_rows, numpy_values, random_series, resized
from tests.quick import compile_quickly, optimising  # noqa: F401

BOX = np.array([(0.5, 2.0), (-3.0, 1.0)])


def interpolant(f, domain, degree):
    """The Chebyshev interpolant of a function of two variables, made by NumPy."""
    t = chebyshev.chebpts1(degree + 1)
    x, y = (a + (b - a) * (t + 1) / 2 for a, b in domain)
    inverse = np.linalg.inv(chebyshev.chebvander(t, degree))
    return jh.from_coefficients(inverse @ f(x[:, None], y) @ inverse.T, domain)


def rastrigin(x, y):
    u, v = 12 * (x - 1.2345), 6 * (y + 0.4321)  # 18 × 24 wells
    return (u**2 + v**2) / 1000 - np.cos(2 * np.pi * u) - np.cos(2 * np.pi * v)


@pytest.mark.parametrize(
    ("f", "point", "value"),
    [
        (rastrigin, (1.2345, -0.4321), -2),
        (lambda x, y: rastrigin(x + 0.7345, y), (0.5, -0.4321), -2),
        (lambda x, y: (y - x / 3) ** 2 - np.exp(x), (2, 2 / 3), -np.exp(2)),
        (lambda x, y: x * y, (2, -3), -6),
        (lambda x, y: (x - 0.501) ** 2 + (y - 0.999) ** 2, (0.501, 0.999), 0),
        (lambda x, y: (x - 1.1) ** 2 + 30 * (y + x * x) ** 2, (1.1, -1.21), 0),
        (lambda x, y: np.sin(x + y) + 0 * x, None, -1),
        (lambda x, y: 3 + 0 * x * y, None, 3),
    ],
    ids=["wells", "well at edge", "edge", "corner", "near corner", "valley", "line", "constant"],
)
def test_known_minima(f, point, value):
    g = interpolant(f, BOX, 127)
    found, least = g.minimize()
    assert abs(least - value) < 1e-10
    assert abs(f(*np.asarray(found)) - value) < 1e-10
    assert np.all((BOX[:, 0] <= found) & (found <= BOX[:, 1]))
    if point:
        assert_allclose(found, point, atol=1e-8)
    assert_allclose((-1e200 * g).maximize()[1] / -1e200, value, atol=1e-10)


def brute_force(g):
    """The least value, from SciPy's descent at the lowest points of a fine grid."""
    domain, t = np.asarray(g.domain), np.sin(np.linspace(-np.pi / 2, np.pi / 2, 600))
    left, right = (numpy_rows(name, t, n) for name, n in zip(g.basis, g._series.sizes, strict=True))
    grid = left @ np.asarray(g.params[0][0]) @ np.asarray(g.params[1]) @ right.T
    lowest = np.stack(np.unravel_index(np.argsort(grid, None)[:16:4], grid.shape), axis=1)
    starts = domain[:, 0] + (t[lowest] + 1) / 2 * (domain[:, 1] - domain[:, 0])
    bounds = [(None, None) if b == "fourier" else d for b, d in zip(g.basis, domain, strict=True)]
    options = {"method": "L-BFGS-B", "jac": "3-point", "bounds": bounds, "tol": 1e-15}
    return min(
        scipy.optimize.minimize(lambda x: numpy_values(g, *x[:, None])[0], x, **options).fun
        for x in starts
    )


@pytest.mark.slow
def test_random_series_in_a_batch():
    series = [random_series(("fourier", "legendre"), (41, 30), 3, seed=k) for k in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *series)
    points, values = jax.jit(jax.vmap(jh.Approximant.minimize))(batch)
    for g, point, value in zip(series, points, values, strict=True):
        assert abs(value - brute_force(g)) < 1e-10
        assert abs(value - numpy_values(g, *np.asarray(point)[:, None])[0]) < 1e-12


@pytest.mark.slow
def test_a_padded_train_is_searched_on_its_part_in_use():
    compiled = jax.jit(jh.Approximant.minimize)
    for size in (20, 100):
        g = random_series(("chebyshev", "chebyshev"), (size, 30), 3)
        assert abs(compiled(resized(g, (1100, 1100), (64,)))[1] - brute_force(g)) < 1e-10


@pytest.mark.slow
def test_array_values_and_two_derivatives_in_one_variable():
    def solve(c):
        """c·x + x² and its negative on [−1, 1]: an inner minimum, and one at an end."""
        column = jnp.array([0.5, c, 0.5])
        g = jh.from_coefficients(jnp.stack([column, -column], axis=1), [(-1, 1)])
        point, value = g.minimize()
        return jnp.stack([point[:, 0], value]), jnp.stack([point[:, 0], value])

    def first(c):
        slope, value = jax.jacrev(solve, has_aux=True)(c)
        return slope, (value, slope)

    second, (value, slope) = jax.jit(jax.jacfwd(first, has_aux=True))(0.6)
    assert_allclose(value, [[-0.3, 1], [-0.09, -1.6]], atol=1e-12)
    assert_allclose(slope, [[-0.5, 0], [-0.3, -1]], atol=1e-12)
    assert_allclose(second, [[0, 0], [-0.5, 0]], atol=1e-12)


@pytest.mark.parametrize(("ndim", "size"), [(3, 140), (10, 12)])
def test_a_sum_of_random_polynomials_in_many_variables(ndim, size):
    lines = np.random.default_rng(ndim).normal(size=(ndim, size))
    cores = np.zeros((ndim, 2, size, 2))
    cores[:, 0, 0, 0], cores[:, 1, 0, 1], cores[:, 0, :, 1] = 1, 1, lines
    cores = jax.device_put((cores[0, :1], *cores[1:-1], cores[-1, ..., 1]))
    g = jh.CURApproximant(cores, jnp.array([(-1.0, 1.0)] * ndim), ("chebyshev",) * ndim)

    def least(line):
        critical = chebyshev.chebroots(chebyshev.chebder(line)).real.clip(-1, 1)
        return chebyshev.chebval([*critical, -1, 1], line).min()

    assert_allclose(g.minimize()[1], sum(map(least, lines)), rtol=1e-12)


@pytest.mark.parametrize(
    ("bases", "sizes", "dtype"),
    [
        (["legendre", "piecewise"], [9, 12], np.float32),
        pytest.param(
            ["chebyshev", "spline", "piecewise"], [5, 7, 8], float, marks=pytest.mark.slow
        ),
        pytest.param(["fourier", "spline", "chebyshev"], [7, 6, 5], "f4", marks=pytest.mark.slow),
    ],
)
def test_eager_and_jitted_extrema_agree(bases, sizes, dtype):
    g = random_series(bases, sizes, 3, (2,), dtype)
    with optimising("fourier" in bases):
        jitted = jax.jit(jh.Approximant.maximize)(g)
    for found, expected in zip(g.maximize(), jitted, strict=True):
        assert isinstance(found, jax.Array)
        assert found.dtype == expected.dtype == dtype
        assert_allclose(found, expected, rtol=0, atol=1000 * np.finfo(dtype).eps)


def test_nan_is_not_hidden():
    g = interpolant(np.add, BOX, 127)
    point, value = g.with_params(np.where(np.eye(128), np.nan, g.params)).minimize()
    assert np.isnan([*point, value]).all()


def test_complex_values_have_no_minimum():
    with pytest.raises(TypeError, match="real"):
        jh.from_coefficients([1j, 2], [(0, 1)]).maximize()
