"""Derivative rules under nested transformations, where JAX may drop or misplace them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.quick import compile_quickly  # noqa: F401

pytestmark = pytest.mark.slow

BOX = [(0, 1), (0, 1)]
CAPACITY = {"max_degree": 16, "max_rank": 8}


def f(x, y, c):
    return jnp.exp(c * x * y)


def by_search(c, **options):
    return jh.approximate(f, BOX, args=(c,), rtol=1e-10, **CAPACITY, **options)[0].integrate()


def by_pivots(c):
    return jh.cur_hyperinterpolate(f, BOX, 10, args=(c,), max_rank=8)[0].integrate()


def by_compression(c):
    return jh.hyperinterpolate(f, BOX, 10, args=(c,))[0].compress(rank=5).integrate()


def by_maximum(c):
    return jh.from_coefficients(jnp.array([c / 4, 0, -1]), BOX[:1]).maximize()[1]


def by_evaluation(c):
    return jh.hyperinterpolate(f, BOX, 10, args=(c,))[0](1 / 3, 1.0)


def scanned(function):
    return lambda c: jax.lax.map(function, jnp.full(2, c)).mean()


def after_another_derivative(function):
    """The same function, as its own derivative in a weight, taken through a `scan`."""
    return lambda c: jax.grad(lambda weight: scanned(lambda c: weight * function(c))(c))(1.0)


def test_a_hessian_of_a_search_where_the_rank_changes():
    first = jax.value_and_grad(after_another_derivative(by_search))
    (_, slope), (_, curvature) = jax.jit(lambda c: jax.jvp(first, [c], [1.0]))(0.0)
    assert_allclose([slope, curvature], [1 / 4, 1 / 9], rtol=1e-9)


def test_reverse_mode_twice_through_two_scans():
    second = jax.grad(jax.grad(scanned(scanned(by_evaluation))))
    assert_allclose(jax.jit(second)(0.0), 1 / 9, rtol=1e-9)


@pytest.mark.parametrize("function", [by_pivots, by_compression, by_maximum])
def test_a_derivative_after_one_in_something_else(function):
    assert_allclose(jax.jit(jax.grad(after_another_derivative(function)))(0.0), 1 / 4, rtol=1e-9)


def test_reverse_mode_twice_through_scans_of_refit():
    g, _ = jh.approximate(f, BOX, args=(1.0,), rtol=1e-12)

    def by_refit(c):
        return jh.refit(g, f, args=(c,))[0](1 / 3, 1 / 2)

    second = jax.grad(jax.grad(scanned(scanned(by_refit))))
    assert_allclose(jax.jit(second)(1.2), np.exp(0.2) / 36, rtol=1e-8)


def test_a_batch_of_maxima_under_grad():
    slopes = jax.jit(jax.grad(lambda c: jax.vmap(by_maximum)(c).sum()))(np.array([0.0, 2.0]))
    assert_allclose(slopes, 1 / 4)


def test_progress_under_grad(capsys):
    assert_allclose(jax.grad(by_search)(0.0, progress=True), 1 / 4, rtol=1e-9)
    jax.effects_barrier()
    assert "rank" in capsys.readouterr().err
