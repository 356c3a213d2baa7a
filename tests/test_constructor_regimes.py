"""Constructors give the same g on NumPy and compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.quick import optimising

BOX = np.array([(0.0, 1.0), (-1.0, 1.0)])
POINTS = BOX[:, 0] + np.random.default_rng(0).random((300, 2)) * np.ptp(BOX, axis=1)
SEARCH = {"max_degree": 64, "max_rank": 16, "min_samples": 200}


def f(x, y):
    return jnp.exp(x * y)


def check(build, argument, exact, dtype, tolerance):
    eager, traced = (
        run(argument)[0](*POINTS.T.astype(np.finfo(dtype).dtype)) for run in (build, jax.jit(build))
    )
    assert eager.dtype == traced.dtype == dtype
    assert_allclose(eager, traced, rtol=tolerance)
    assert_allclose(eager, exact, rtol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_fit(dtype):
    exact = np.exp(POINTS.prod(axis=1)) * (1 + 2j if dtype == np.complex128 else 1)
    points, box = (each.astype(np.finfo(dtype).dtype) for each in (POINTS, BOX))
    tolerance = 1e-4 if dtype == np.float32 else 1e-6
    with optimising(dtype == np.float32):
        check(lambda v: jh.fit(points, v, box, 8), exact.astype(dtype), exact, dtype, tolerance)


@pytest.mark.slow
def test_approximate_in_float32_with_a_piecewise_axis():
    def build(box):
        return jh.approximate(f, box, basis=["piecewise", "chebyshev"], rtol=1e-5, **SEARCH)

    check(build, BOX.astype(np.float32), np.exp(POINTS.prod(axis=1)), np.float32, 1e-4)


@pytest.mark.slow
def test_compose():
    def build(g):
        return jh.compose(jnp.sqrt, g, rtol=1e-10, **SEARCH)

    g, _ = jh.approximate(f, BOX)
    check(build, g, np.exp(POINTS.prod(axis=1) / 2), np.float64, 1e-9)
