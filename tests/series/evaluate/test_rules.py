"""Derivatives of evaluation, against NumPy's values along a line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhyper._series.evaluate.cost import ONCE
from tests.helpers.series import numpy_values, random_points, random_series, resized
from tests.quick import compile_quickly, optimising  # noqa: F401

TABLE_POINTS = ONCE.oversampled_points
MIXED = ("chebyshev", "fourier", "legendre")
PLANE = random_series(MIXED[::2], (61, 55), 3)
WAVES = random_series(MIXED[1:], (71, 4), 2, (2,), complex)
DENSE = random_series(MIXED[:2], (6, 5))


def derivatives(function, orders=(1, 2), width=3e-4):
    """The derivatives at 0 of a function of one number, from a local polynomial."""
    chebyshev = np.polynomial.chebyshev
    s = chebyshev.chebpts1(12)
    samples = np.stack([function(width * each) for each in s])
    series = chebyshev.chebfit(s, samples.reshape(12, -1), 11)
    return [
        chebyshev.chebval(0, chebyshev.chebder(series, k)).reshape(samples.shape[1:]) / width**k
        for k in orders
    ]


def assert_close(actual, expected, rtol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol * np.median(np.abs(expected)))


def direction(tree):
    random = np.random.default_rng(2)
    return jax.tree.map(lambda a: random.uniform(-1, 1, a.shape).astype(a.dtype), tree)


def moved(tree, step, s):
    return jax.tree.map(lambda a, b: np.asarray(a) + s * b, tree, step)


@pytest.mark.parametrize(
    ("g", "count"),
    [(PLANE, TABLE_POINTS), (WAVES, TABLE_POINTS), (DENSE, 5)],
    ids=["tables", "complex vector", "dense sums"],
)
@pytest.mark.slow
@optimising()
def test_forward_mode_in_the_points_the_leaves_and_the_domain(g, count):
    inputs = g, random_points(g, count)
    step = direction(inputs)

    def slope(*inputs):
        return jax.jvp(lambda g, x: g(*x), inputs, step)[1]

    def line(s):
        g, x = moved(inputs, step, s)
        return numpy_values(g, *x)

    first, second = jax.jit(lambda *inputs: jax.jvp(slope, inputs, step))(*inputs)
    for actual, expected, rtol in zip(
        (first, second), derivatives(line), (1e-8, 1e-4), strict=True
    ):
        assert_close(actual, expected, rtol)


@pytest.mark.slow
def test_reverse_over_reverse_through_a_scan():
    g = random_series(MIXED[:1], (9,))
    inputs = g, random_points(g, 5)
    step = direction(inputs)

    def total(g, x):
        return jax.lax.scan(lambda sum_, p: (sum_ + g(*p) ** 2, None), 0.0, x.T)[0]

    def along(gradient):
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, step)))

    def line(s):
        g, x = moved(inputs, step, s)
        return (numpy_values(g, *x) ** 2).sum()

    both = jax.value_and_grad(lambda inputs: along(jax.grad(total, (0, 1))(*inputs)))
    first, gradient = jax.jit(both)(inputs)
    np.testing.assert_allclose([first, along(gradient)], derivatives(line), rtol=1e-8)


@pytest.mark.parametrize("passed", [False, True], ids=["closed over", "passed"])
def test_gradients_and_hessians_at_corners_and_inside(passed):
    x = random_points(PLANE, 8)
    x[:, 2:5] = [0.5, 2, 1], [2.5, -0.5, np.nextafter(2.5, 3)]

    def both(g, p):
        def value(p):
            return (g if passed else PLANE)(*p)

        return jax.grad(value)(p), jax.hessian(value)(p)

    gradients, hessians = jax.jit(jax.vmap(both, (None, 0)))(PLANE, x.T)
    for v in np.array([[1.0, 0], [0, 1], [1, -1]]):
        first, second = derivatives(lambda s, v=v: numpy_values(PLANE, *(x + s * v[:, None])))
        assert_close(gradients @ v, first)
        assert_close(hessians @ v @ v, second, 1e-6)


@pytest.mark.slow
def test_a_third_derivative_outruns_the_kept_tables():
    third = jax.jit(jax.jacfwd(jax.grad(jax.grad(lambda y: PLANE(1.0, y)))))(2.5)
    (expected,) = derivatives(lambda s: numpy_values(PLANE, [1.0], [2.5 + s]), [3])
    assert_close(third, expected[0], 1e-7)


@pytest.mark.slow
def test_zero_coefficients_still_have_a_gradient():
    """Here the padding is skipped for the values, and the points go in several chunks."""
    g, x = resized(PLANE, (300, 1024), (100,)), random_points(PLANE, 900)
    step = direction(g.params)
    gradient = jax.jit(jax.grad(lambda params: g.with_params(params)(*x).sum()))(g.params)
    ahead, behind = (numpy_values(g.with_params(moved(g.params, step, s)), *x) for s in (1, -1))
    assert_close(sum(map(np.vdot, gradient, step)), (ahead - behind).sum() / 2)


@pytest.mark.slow
def test_slopes_outside():
    x = np.array([0.4, 2 + 1e-6, np.inf])

    @jax.jit
    def slopes(g):
        def slope(outside):
            return jax.jvp(lambda x: g(x, 1.0, outside=outside), (x,), (np.ones(3),))[1]

        domain = jax.grad(lambda g: g(x, 1.0, outside="clamp").sum())(g).domain
        return slope("nan"), slope("clamp"), slope("extrapolate"), domain

    g = random_series(MIXED[::2], (4, 3))
    nan, clamp, extrapolate, domain = slopes(g)
    assert np.isnan(nan).all()
    np.testing.assert_array_equal(clamp, 0)
    assert_close(extrapolate[:2], derivatives(lambda s: numpy_values(g, x[:2] + s, [1, 1]))[0])
    # A clamped point moves with its end, so its value does not change.
    np.testing.assert_array_equal(domain[0], 0)
    assert np.isfinite(domain).all()


@optimising()
def test_grids_are_differentiable():
    g = random_series(MIXED[:2], (6, 5), 2)
    inputs = g, random_points(g, 4)
    step = direction(inputs)

    def line(s):
        g, x = moved(inputs, step, s)
        return (numpy_values(g, *(each.ravel() for each in np.meshgrid(*x))) ** 2).sum()

    gradient = jax.jit(jax.grad(lambda g, x: (g.on_grid(*x) ** 2).sum(), (0, 1)))(*inputs)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, step)))
    assert_close(slope, derivatives(line)[0])
