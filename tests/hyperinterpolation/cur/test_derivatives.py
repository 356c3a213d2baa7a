"""Derivatives of `cur_hyperinterpolate`, beside those of f itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests import oracle
from tests.cases import UNIT
from tests.quick import compile_quickly  # noqa: F401

pytestmark = pytest.mark.slow

POINT = 0.37, -0.81
# At c = 0 each derivative has a rank or a degree that the function lacks.
CASES = [
    lambda x, y, c: jnp.exp(c * x * y),
    lambda x, y, c: jnp.exp(-4 * (x**2 + y**2 - 2 * c * x * y)),
    lambda x, y, c: c * jnp.sin(3 * x * y),
    lambda x, y, c: 1 + c * jnp.sin(20 * x * y),
]


def too_rich(x, y, c):
    return 1 + c * jnp.sin(45 * x * y + 1)


def case(x, y, c, which):
    return jax.lax.switch(which, [*CASES, too_rich], x, y, c)


def at_point(g):
    # Compiles far sooner than a call of g, whose own derivatives are tested elsewhere.
    x, y = (oracle.vandermonde("chebyshev", n, t)[0] for n, t in zip(g.degree, POINT, strict=True))
    return x @ g.coefficients() @ y


def test_pivoted_gives_the_gradient_of_f_where_the_rank_changes():
    def value(c, which):
        options = {"args": (c, which), "rtol": 1e-11, "max_rank": 32}
        g, info = jh.cur_hyperinterpolate(case, UNIT, 52, **options)
        return at_point(g), info.status

    found = jax.jit(jax.value_and_grad(value, has_aux=True))
    exact = jax.jit(jax.value_and_grad(lambda c, which: case(*POINT, c, which)))
    for which in range(len(CASES)):
        for c in (0.0, 0.3):
            (result, status), slope = found(c, which)
            assert status == jh.Status.CONVERGED
            assert_allclose([result, slope], exact(c, which), atol=1e-9)
    # This f has rank 1, but its derivative does not fit.
    assert found(0.0, len(CASES))[0][1] == jh.Status.MAX_RANK


def test_shells_have_stable_derivatives_in_closure_and_domain_although_g_is_singular():
    def integral(p):
        def f(x, y):
            return jnp.exp(p[0] * x + y) + x * y

        options = {"method": "core", "block_size": 4, "rtol": 1e-9}
        return jh.cur_hyperinterpolate(f, [(0, p[1]), (0, 1)], 12, **options)[0].integrate()

    def exact(p):
        return jnp.expm1(p[0] * p[1]) / p[0] * (np.e - 1) + p[1] ** 2 / 4

    p = np.array([0.3, 1.5])
    hessian = jax.jit(jax.hessian(integral))
    assert_allclose(hessian(p), jax.jit(jax.hessian(exact))(p), atol=1e-9)
    assert np.isfinite(hessian(np.array([0.0, 1.5]))).all()


def test_fixed_indices_differentiate_the_cur_itself():
    def f(x, y, c):
        return 1 / (3 + c * x * y + x + y**2)

    options = {"basis": ["chebyshev"] * 2, "quadrature": ["gauss_chebyshev"] * 2}
    indices = [0, 1], [0, 2, 1]

    def product(c):
        A = oracle.coefficients(lambda x, y: f(x, y, c), UNIT, (8, 8), num_nodes=(9, 9), **options)
        return np.linalg.multi_dot(oracle.cur(A, *indices, "best"))

    def coefficients(c):
        g, _ = jh.cur_hyperinterpolate(f, UNIT, 8, args=(c,), indices=indices, core="best")
        return g.coefficients()

    points, step = np.array([0.3, 0.6]), 1e-5
    slopes = jax.jit(jax.vmap(jax.jacfwd(coefficients)))(points)
    for c, slope in zip(points, slopes, strict=True):
        assert oracle.distance(slope, (product(c + step) - product(c - step)) / (2 * step)) < 1e-7


def test_grad_outside_vmap_when_the_capacity_holds_every_row():
    def value(c):
        return at_point(jh.cur_hyperinterpolate(CASES[0], UNIT, 12, args=(c,))[0])

    c, xy = np.array([0.0, 0.3]), np.prod(POINT)
    slopes = jax.jit(jax.grad(lambda c: jax.vmap(value)(c).sum()))(c)
    assert_allclose(slopes, xy * np.exp(c * xy), atol=1e-12)
