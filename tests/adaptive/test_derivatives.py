"""Derivatives through the construction, against those of f itself and of its quadrature."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhyper as jh
from tests.cases import UNIT, check_points
from tests.compiles import Menu
from tests.quick import compile_quickly  # noqa: F401

pytestmark = pytest.mark.slow

CAPACITY = {"max_degree": 128, "max_rank": 48}
FUNCTIONS = {
    "rank grows": lambda x, y, c: jnp.exp(c * x * y),
    "peak turns": lambda x, y, c: jnp.exp(-4 * (x**2 + y**2 - 2 * c * x * y)),
    "zero": lambda x, y, c: c * jnp.sin(3 * x * y),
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


def through_g(c, choice):
    g, info = jh.approximate(MENU, UNIT, args=(c, choice), rtol=1e-11, **CAPACITY)
    seen = observe(g, UNIT, g.integrate())
    return seen, (seen, info)


def through_f(name, c):
    return observe(lambda x, y: MENU.branches[MENU.names.index(name)](x, y, c), UNIT)


def assert_close(found, exact, tolerance=1e-7):
    assert np.abs(found - exact).max() <= tolerance * (np.abs(exact).max() or 1e-3)


forward = jax.jit(jax.jacfwd(through_g, has_aux=True))
reverse = jax.jit(jax.jacrev(through_g, has_aux=True))
second = jax.jit(jax.hessian(lambda c, choice: through_g(c, choice)[0][-17:]))


@pytest.mark.parametrize("c", [0.0, 0.3])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives_where_the_rank_changes(name, c):
    exact = functools.partial(through_f, name)
    for mode in (forward, reverse):
        slopes, (values, info) = mode(c, MENU.choice(name))
        assert info.converged
        assert_close(values, exact(c), 1e-10)
        assert_close(slopes, jax.jacfwd(exact)(c))
    assert_close(second(c, MENU.choice(name)), jax.jacfwd(jax.jacfwd(exact))(c)[-17:])


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("too fine", jh.Status.MAX_DEGREE),
        ("too wide", jh.Status.MAX_RANK),
        ("singular", jh.Status.NOT_FINITE),
    ],
)
def test_a_derivative_that_does_not_fit_is_reported_and_spares_the_value(name, status):
    _, (values, info) = forward(0.0, MENU.choice(name))
    assert info.status == status
    assert_close(values, through_f(name, 0.0), 1e-10)


def waves(x, y, p, shift):
    x, y = jnp.asarray(x)[..., None], jnp.asarray(y)[..., None]
    phases = p["tilt"] * 1e6 * x * y + p["order"] * x + p["phase"] * 1e-5 * y
    return jnp.sum(p["size"] * jnp.cos(phases), axis=-1) + jnp.sin(shift * (x * y)[..., 0])


def test_random_families_in_a_pytree_a_closure_and_the_domain():
    order = jnp.arange(3)

    def seen(exact, p, shift, domain):
        def f(x, y, p):
            return waves(x, y, p, shift)

        p = p | {"order": order}
        if exact:
            return observe(lambda x, y: f(x, y, p), domain)[-9:]
        g, _ = jh.approximate(f, domain, args=(p,), basis="legendre", rtol=1e-11, **CAPACITY)
        return observe(g, domain, g.integrate())[-9:]

    jacobian = jax.jit(jax.jacrev(seen, (1, 2, 3)), static_argnums=0)
    for seed in range(12):
        random = np.random.default_rng(seed)

        def draw(scale, random=random):
            return scale * random.normal(size=3) * (random.random(3) < 0.6)

        p = {"size": draw(1.0), "tilt": draw(3e-6), "phase": draw(2e5)}
        inputs = p, draw(2.0)[0], np.array(UNIT) * random.uniform(1, 1.3, (2, 2))
        found, exact = (jax.tree.leaves(jacobian(flag, *inputs)) for flag in (False, True))
        # g(x, y) does not depend on the domain, so that is judged beside the integral's slope.
        for each, truth in zip(found, exact, strict=True):
            for index in np.ndindex(truth.shape[1:]):
                assert_close(each[:, *index], truth[:, *index])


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


def test_optax_recovers_parameters_from_integrals_starting_at_rank_one():
    def moments(p):
        def f(x, y):
            return jnp.exp(p[0] * x * y + p[1] * x) + p[2] * jnp.sin(2 * x * y + x**2)

        g, info = jh.approximate(f, [(0, 1), (0, 1)], rtol=1e-9, max_degree=32, max_rank=16)
        return g.integrate(0)(jnp.linspace(0, 1, 6)), info

    truth, optimizer = np.array([0.8, -0.5, 0.6]), optax.adam(0.1, b1=0.95)
    x, y = (NODES[:, None] + 1) / 2, np.linspace(0, 1, 6)
    data = WEIGHTS @ (np.exp(truth[0] * x * y + truth[1] * x) + 0.6 * np.sin(2 * x * y + x**2)) / 2
    # The integrals are nearly collinear, so the misfit is whitened by their slopes at the start.
    slopes = np.stack([WEIGHTS @ t / 2 for t in (x * y, x + 0 * y, np.sin(2 * x * y + x**2))], 1)
    whiten = np.linalg.pinv(slopes)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(p, state):
        def loss(p):
            found, info = moments(p)
            return jnp.sum((whiten @ (found - data)) ** 2), info

        gradient, info = jax.grad(loss, has_aux=True)(p)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(p, updates), state, info

    p = jnp.zeros(3)
    state = optimizer.init(p)
    for _ in range(500):
        p, state, info = step(p, state)
        assert info.converged
    np.testing.assert_allclose(p, truth, atol=1e-3)


def test_optax_minimises_over_x_on_a_fixed_surrogate():
    g, _ = jh.approximate(MENU, UNIT, args=(0.3, MENU.choice("peak turns")), rtol=1e-11, **CAPACITY)
    optimizer = optax.sgd(0.05, momentum=0.5)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(x, state):
        updates, state = optimizer.update(jax.grad(lambda x: -g(x[0] - 0.2, x[1]))(x), state)
        return optax.apply_updates(x, updates), state

    x = jnp.array([-0.3, 0.4])
    state = optimizer.init(x)
    for _ in range(200):
        x, state = step(x, state)
    np.testing.assert_allclose(x, [0.2, 0], atol=1e-8)
