import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests import genz
from tests.cases import relative_error
from tests.compiles import Menu
from tests.quick import compile_quickly  # noqa: F401

OTHERS = {
    "first and last": lambda x, c, w: jnp.exp(jnp.sin(3 * x[..., 0] * x[..., -1])),
    "rank too high": lambda x, c, w: jnp.sin(40 * (x * x[..., ::-1]).sum(axis=-1)),
    "kink": lambda x, c, w: jnp.abs(x[..., 1] - 0.3) + x[..., 0],
    "noise": lambda x, c, w: jnp.round(jnp.cos(x.sum(axis=-1)), 5),
    "hole": lambda x, c, w: jnp.log(x[..., 1] - 0.1),
    "zero": lambda x, c, w: 0 * x[..., 0],
}
FUNCTIONS = {name: family[0] for name, family in genz.FAMILIES.items()} | OTHERS
MENU = Menu({name: genz.of_scalars(f) for name, f in FUNCTIONS.items()})


def run(name, ndim):
    """g, its report, and its error at random points."""
    domain = [(0, 1)] * ndim
    p = genz.parameters(name if name in genz.FAMILIES else "gaussian", ndim)
    g, info = jh.approximate(MENU, domain, args=(*p, MENU.choice(name)), rtol=1e-8)
    return g, info, relative_error(lambda *x: FUNCTIONS[name](np.stack(x, -1), *p), g, domain, 500)


@pytest.mark.parametrize("name", genz.FAMILIES)
@pytest.mark.parametrize("ndim", [3, 5, 10, pytest.param(20, marks=pytest.mark.slow)])
def test_genz_families(name, ndim):
    g, info, error = run(name, ndim)
    assert info.converged
    assert error <= 1e-8
    integral = genz.FAMILIES[name][2](*genz.parameters(name, ndim))
    np.testing.assert_allclose(g.integrate(), integral, rtol=1e-7)


@pytest.mark.parametrize("ndim", [3, 10, 20])
def test_a_coupling_of_the_first_and_last_variables(ndim):
    g, info, error = run("first and last", ndim)
    assert info.converged
    assert error <= 1e-8
    assert g.degree[1:-1] == (0,) * (ndim - 2)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("rank too high", jh.Status.MAX_RANK),
        ("kink", jh.Status.MAX_DEGREE),
        ("noise", jh.Status.STALLED),
    ],
)
def test_says_when_it_cannot_converge(name, status):
    with pytest.warns(jh.ConvergenceWarning, match=status.name):
        _, info, error = run(name, 5)
    assert info.error >= error / 5


def test_a_needle_of_which_random_points_meet_only_the_foot():
    def f(*x):
        return x[0] * x[5] + jnp.exp(-60 * sum((each - 0.3) ** 2 for each in x))

    g, info = jh.approximate(f, [(-1, 1)] * 6, rtol=1e-4, max_rank=16)
    assert info.converged
    np.testing.assert_allclose(g(*[0.3] * 6), 1.09, atol=1e-3)


def test_zero_and_nan():
    with pytest.warns(jh.ConvergenceWarning, match="exactly zero.*`hints`"):
        g, info, error = run("zero", 3)
    assert (bool(info.converged), g.rank, error) == (True, 0, 0)
    with pytest.raises(ValueError, match=r"not finite.*, 0\.0\d*(e-\d+)?, "):
        run("hole", 3)


def test_one_variable():
    def f(x, c):
        return 1 / (1 + c * x**2)

    g, info = jh.approximate(f, [(-1, 2)], args=(400.0,))
    assert info.converged
    assert relative_error(lambda x: f(x, 400), g, [(-1, 2)]) < 1e-12
    np.testing.assert_allclose(g.integrate(), (np.arctan(40) + np.arctan(20)) / 20, rtol=1e-12)


@pytest.mark.slow
def test_gradient_of_an_integral_in_ten_variables():
    def gradient(c, w, choice):
        def integral(c, w):
            g, info = jh.approximate(
                MENU, [(0, 1)] * 10, args=(c, w, choice), rtol=1e-10, max_degree=32, max_rank=24
            )
            return g.integrate(), info

        return jax.grad(integral, (0, 1), has_aux=True)(c, w)

    for name in genz.FAMILIES:
        c, w = genz.parameters(name, 10)
        found, info = gradient(c, w, MENU.choice(name))
        assert info.converged
        # A step along the imaginary axis gives the derivative of the closed form to rounding.
        integral, steps = genz.FAMILIES[name][2], 1e-30j * np.eye(20)
        exact = [integral(c + step[:10], w + step[10:]).imag / 1e-30 for step in steps]
        np.testing.assert_allclose(np.concatenate(found), exact, rtol=1e-7)


@pytest.mark.slow
def test_mixed_bases_and_complex_arrays_under_jit_with_a_slope_that_adds_rank():
    domain = [(0, 2 * np.pi), (-1, 0.5), (2, 3)]

    def f(x, y, z, c):
        return jnp.stack([jnp.exp(1j * c * jnp.sin(x) * z), y * z + c * jnp.cos(x)], axis=-1)

    def values(c):
        bases = ("fourier", "legendre", "chebyshev")
        g, _ = jh.approximate(f, domain, args=(c,), basis=bases, max_degree=32, max_rank=16)
        return g(*points)

    points = np.random.default_rng(0).uniform(*np.transpose(domain), (20, 3)).T
    both = jax.jit(lambda c: jax.jvp(values, (c,), (1.0,)))
    for c in (0.0, 0.3):
        exact = jax.jvp(lambda c: f(*points, c), (c,), (1.0,))
        np.testing.assert_allclose(both(c), exact, atol=1e-10)


def gradient_and_report(name, c, w, **options):
    def integral(c):
        f = genz.of_scalars(genz.FAMILIES[name][0])
        g, info = jh.approximate(f, [(0, 1)] * len(c), args=(c, w), **options)
        return g.integrate(), info

    return jax.grad(integral, has_aux=True)


def exact_gradient(name, c, w):
    return [genz.FAMILIES[name][2](c + step, w).imag / 1e-30 for step in 1e-30j * np.eye(len(c))]


@pytest.mark.slow
def test_a_gradient_in_thirty_parameters_at_the_rank_of_f():
    c, w = genz.parameters("oscillatory", 30)
    gradient = gradient_and_report("oscillatory", c, w, rtol=1e-10, max_degree=32, max_rank=8)
    found, info = gradient(c)
    assert (bool(info.converged), int(info.rank)) == (True, 2)
    np.testing.assert_allclose(found, exact_gradient("oscillatory", c, w), rtol=1e-7)
    # At 0 the rank changes, and the derivatives together span a rank of 30.
    found, info = gradient(0 * c)
    assert info.converged
    np.testing.assert_allclose(found, -np.sin(2 * np.pi * w[0]) / 2, rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_corner_peak_in_twenty_variables_at_default_capacities():
    c, w = genz.parameters("corner peak", 20)
    found, info = gradient_and_report("corner peak", c, w, rtol=1e-10)(c)
    assert info.converged
    np.testing.assert_allclose(found, exact_gradient("corner peak", c, w), rtol=1e-7)
