"""Derivatives through the construction, against those of f itself and of its quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.cases import UNIT, check_points
from tests.compiles import Menu, compiled_programs
from tests.quick import compile_quickly, optimising  # noqa: F401

CAPACITY = {"max_degree": 128, "max_rank": 48}
FUNCTIONS = {
    "rank grows": lambda x, y, c: jnp.exp(c * x * y),
    "peak turns": lambda x, y, c: jnp.exp(-4 * (x**2 + y**2 - 2 * c * x * y)),
    "zero": lambda x, y, c: c * jnp.sin(3 * x * y),
    "nearly zero": lambda x, y, c: jnp.expm1((c + 1e-12) * x * y),
    "degree grows": lambda x, y, c: 1 + c * jnp.sin(20 * x * y),
    "second order only": lambda x, y, c: 1 + c**2 * jnp.cos(9 * x * y),
}
HARD = {
    "too fine": lambda x, y, c: jnp.exp(x + y) + c * jnp.sin(300 * x),
    "too wide": lambda x, y, c: jnp.exp(x + y) + c * jnp.cos(50 * x * y + 1),
    "singular": lambda x, y, c: jnp.exp(x + y) + jnp.sqrt(c * (1 + x) ** 2),
}
MENU = Menu(FUNCTIONS | HARD)
POINTS = np.array(check_points(UNIT, 80))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


def observe(f, domain, integral=None):
    """Values at the corners and inside, and last the integral."""
    (a, b), (c, d) = domain
    if integral is None:
        grid = f((a + b + (b - a) * NODES[:, None]) / 2, (c + d + (d - c) * NODES) / 2)
        integral = WEIGHTS @ grid @ WEIGHTS * (b - a) * (d - c) / 4
    return jnp.append(f(*POINTS), integral)


observe_g = jax.jit(lambda g: observe(g, UNIT, g.integrate()))


def through_g(c, choice):
    g, info = jh.approximate(MENU, UNIT, args=(c, choice), rtol=1e-11, **CAPACITY)
    seen = observe_g(g)
    return seen, (seen, info)


@jax.jit
def through_f(c, choice):
    """What is seen of f itself, and the first and second derivatives of that."""

    def seen(c):
        return observe(lambda x, y: MENU(*jnp.broadcast_arrays(x, y), c, choice), UNIT)

    return seen(c), jax.jacfwd(seen)(c), jax.jacfwd(jax.jacfwd(seen))(c)


def assert_close(found, exact, tolerance=1e-7):
    found, exact = np.asarray(found), np.asarray(exact)
    assert np.abs(found - exact).max() <= tolerance * (np.abs(exact).max() or 1e-3)


MODES = {
    "forward": jax.jacfwd(through_g, has_aux=True),
    "jitted reverse": jax.jit(jax.jacrev(through_g, has_aux=True)),
}
IN_EACH_MODE = pytest.mark.parametrize("mode", MODES)


@pytest.mark.slow
@IN_EACH_MODE
@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_derivatives_where_the_rank_changes(name, mode):
    for c in (0.0, 0.3):
        slopes, (values, info) = MODES[mode](c, MENU.choice(name))
        exact, exact_slopes, _ = through_f(c, MENU.choice(name))
        assert info.converged
        assert_close(values, exact, 1e-10)
        assert_close(slopes, exact_slopes)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_second_derivatives_where_the_rank_changes(name):
    for c in (0.0, 0.3):
        found = jax.jacfwd(jax.jacfwd(lambda c: through_g(c, MENU.choice(name))[0]))(c)
        assert_close(found, through_f(c, MENU.choice(name))[2])


@pytest.mark.slow
@IN_EACH_MODE
@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("too fine", jh.Status.MAX_DEGREE),
        ("too wide", jh.Status.MAX_RANK),
        ("singular", jh.Status.NOT_FINITE),
    ],
)
def test_a_derivative_that_does_not_fit_is_reported_and_spares_the_value(name, status, mode):
    _, (values, info) = MODES[mode](0.0, MENU.choice(name))
    assert info.status == status
    assert_close(values, through_f(0.0, MENU.choice(name))[0], 1e-10)


@pytest.mark.slow
@IN_EACH_MODE
def test_where_f_is_not_finite_neither_is_the_derivative(mode):
    slopes, (values, info) = MODES[mode](-1.0, MENU.choice("singular"))
    assert info.status == jh.Status.NOT_FINITE
    assert np.isnan(values).all()
    assert np.isnan(slopes).all()


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 3])
def test_a_search_that_meets_nan_at_once_spoils_every_derivative(ndim):
    """f is finite at most points, and `diff` drops the first term of every series."""

    def slope(c):
        def f(*x):
            return jnp.where(abs(x[0] - 0.6) < 0.1, jnp.nan, jnp.exp(c * sum(x)))

        g, _ = jh.approximate(f, [(0, 1)] * ndim, max_degree=16, max_rank=4)
        return g.diff(ndim - 1)(*[0.2] * ndim)

    assert np.isnan(jax.jit(jax.grad(slope))(1.0))
    assert np.isnan(jax.grad(slope)(1.0))
    assert np.isnan(jax.jacfwd(jax.grad(slope))(1.0))


def wave(c, **options):
    g, info = jh.approximate(lambda x: jnp.sin(c * x), [(0, 1)], rtol=1e-9, **options)
    return g.integrate(), (g.degree, info)


@optimising()
def test_the_steps_of_an_eager_descent_share_their_programs_and_the_shapes_of_a_traced_g():
    gradient = jax.grad(functools.partial(wave, max_degree=50), has_aux=True)
    gradient(3.0)
    with compiled_programs() as programs:
        slope, (degree, info) = gradient(3.5)
    assert not programs
    assert (degree, bool(info.converged)) == ((50,), True)
    assert slope == pytest.approx(np.sin(3.5) / 3.5 - (1 - np.cos(3.5)) / 3.5**2, rel=1e-8)


@pytest.mark.slow
def test_an_eager_gradient_passes_the_default_capacity():
    slope, (_, info) = jax.grad(wave, has_aux=True)(9000.0)
    assert info.converged
    assert slope == pytest.approx(np.sin(9000) / 9000 - (1 - np.cos(9000)) / 9000**2, abs=1e-9)


@pytest.mark.slow
def test_a_zero_f_with_a_zero_derivative_is_not_sampled_outside_its_domain():
    def integral(c):
        g, _ = jh.approximate(lambda x, y: c**2 * jnp.log(x * y), [(1, 2), (1, 2)], max_degree=16)
        return g.integrate()

    assert jax.grad(integral)(0.0) == 0


@pytest.mark.slow
def test_many_parameters_keep_the_rank_low_on_mixed_axes_with_complex_entries():
    domain = [(0, 2 * np.pi), (0, 1), (0, 1), (0, 1)]
    x = np.random.default_rng(0).uniform(*np.transpose(domain), (20, 4)).T

    def f(x, y, z, w, c):
        wave = jnp.exp(1j * (c[0] * jnp.sin(x) + c[1] * y + c[2] * z + c[3] * w))
        return jnp.stack([wave * jnp.abs(y - 0.5), 2 * wave * jnp.abs(y - 0.5)], axis=-1)

    def seen(c):
        basis = "fourier", "piecewise", "legendre", "chebyshev"
        g, info = jh.approximate(f, domain, args=(c,), basis=basis, rtol=1e-9, max_rank=4)
        return jax.jit(jh.Approximant.__call__)(g, *x), info

    c, step = np.array([0.5, 1, 0, 2]), np.array([1.0, -2, 3, 1])
    _, found, info = jax.jvp(seen, [c], [step], has_aux=True)
    assert info.converged
    assert_close(found, jax.jit(lambda c: jax.jvp(lambda c: f(*x, c), [c], [step])[1])(c))


@pytest.mark.slow
def test_a_jump_moves_with_a_given_break_and_is_reported_without_one():
    def integral(c, is_given):
        def f(x):
            return jnp.where(x > c, jnp.exp(x), 0)

        breaks = [c] if is_given else None
        g, info = jh.approximate(f, [(0, 1)], basis="piecewise", breaks=breaks)
        return g.integrate(), info

    slope, info = jax.grad(integral, has_aux=True)(0.3, True)
    assert info.converged
    assert slope == pytest.approx(-np.exp(0.3), rel=1e-10)
    assert jax.grad(integral, has_aux=True)(0.3, False)[1].status == jh.Status.STALLED


def waves(x, y, p, shift):
    x, y = jnp.asarray(x)[..., None], jnp.asarray(y)[..., None]
    phases = p["tilt"] * 1e6 * x * y + p["order"] * x + p["phase"] * 1e-5 * y
    return jnp.sum(p["size"] * jnp.cos(phases), axis=-1) + jnp.sin(shift * (x * y)[..., 0])


@pytest.mark.slow
def test_random_families_in_a_pytree_a_closure_and_the_domain():
    order = jnp.arange(3)

    def seen(exact, p, shift, domain):
        def f(x, y, p):
            return waves(x, y, p, shift)

        p = p | {"order": order}
        if exact:
            return observe(lambda x, y: f(x, y, p), domain)[-9:]
        g, _ = jh.approximate(f, domain, args=(p,), basis="legendre", rtol=1e-11, **CAPACITY)
        return observe_g(g)[-9:]

    by_g = jax.jacrev(functools.partial(seen, False), (0, 1, 2))
    by_f = jax.jit(jax.jacrev(functools.partial(seen, True), (0, 1, 2)))
    for seed in range(12):
        random = np.random.default_rng(seed)

        def draw(scale, random=random):
            return scale * random.normal(size=3) * (random.random(3) < 0.6)

        p = {"size": draw(1.0), "tilt": draw(3e-6), "phase": draw(2e5)}
        inputs = p, draw(2.0)[0], np.array(UNIT) * random.uniform(1, 1.3, (2, 2))
        found, exact = (jax.tree.leaves(jax.device_get(each(*inputs))) for each in (by_g, by_f))
        # g(x, y) does not depend on the domain, so that is judged beside the integral's slope.
        for each, truth in zip(found, exact, strict=True):
            for index in np.ndindex(truth.shape[1:]):
                assert_close(each[:, *index], truth[:, *index])


@pytest.mark.slow
@optimising()
def test_grad_outside_vmap_and_scan_on_a_periodic_axis():
    def value(c):
        g, _ = jh.approximate(
            lambda x, y: jnp.exp(c * jnp.sin(x) * y),
            [(0, 2 * np.pi), (0, 1)],
            basis=("fourier", "chebyshev"),
            max_degree=32,
            max_rank=16,
        )
        return g(1.0, 1.0)

    def total(c):
        return jax.lax.scan(lambda s, row: (s + jax.vmap(value)(row).sum(), None), 0.0, c)[0]

    c = jnp.array([[0.0, 0.5], [-1.0, 0.2]])
    np.testing.assert_allclose(jax.grad(total)(c), np.sin(1) * np.exp(c * np.sin(1)), rtol=1e-9)


@pytest.mark.slow
def test_gauss_newton_recovers_parameters_from_integrals_starting_at_rank_one():
    y = np.linspace(0, 1, 6)
    along_y = jax.jit(lambda g: g.integrate(0)(y))

    def moments(p):
        def f(x, y):
            return jnp.exp(p[0] * x * y + p[1] * x) + p[2] * jnp.sin(2 * x * y + x**2)

        g, info = jh.approximate(f, [(0, 1), (0, 1)], rtol=1e-9, max_degree=32, max_rank=16)
        return along_y(g), (along_y(g), info)

    truth, x = np.array([0.8, -0.5, 0.6]), (NODES[:, None] + 1) / 2
    data = WEIGHTS @ (np.exp(truth[0] * x * y + truth[1] * x) + 0.6 * np.sin(2 * x * y + x**2)) / 2
    p = np.zeros(3)
    for _ in range(8):
        slopes, (found, info) = jax.device_get(jax.jacfwd(moments, has_aux=True)(p))
        assert info.converged
        p = p + np.linalg.lstsq(slopes, data - found)[0]
    np.testing.assert_allclose(p, truth, atol=1e-6)


def test_descent_over_x_on_a_fixed_surrogate_finds_the_peak():
    g, _ = jh.approximate(FUNCTIONS["peak turns"], UNIT, args=(0.3,), rtol=1e-11)

    def step(_, x):
        return x + 0.1 * jax.grad(lambda x: g(x[0] - 0.2, x[1]))(x)

    found = jax.lax.fori_loop(0, 200, step, np.array([-0.3, 0.4]))
    np.testing.assert_allclose(found, [0.2, 0], atol=1e-8)
