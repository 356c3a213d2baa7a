"""Tables, coefficients and images give the same on NumPy and compiled, with XLA's optimiser on."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.compiles import compiled_programs

TYPES = [np.float64, np.float32, np.complex128]
GRID = np.linspace(0, 1, 9), np.arange(7) / 7, np.polynomial.legendre.leggauss(5)[0], np.arange(6)
DOMAIN = [(0, 1), (0, 1), (-1, 1), (0, 5)]
BASES = ["chebyshev", "fourier", "legendre", "piecewise"]


def table(dtype):
    x, y, z, w = np.meshgrid(*GRID, indexing="ij")
    values = np.exp(x * z + np.sin(2 * np.pi * y) + 0.3j * w)
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def build(values):
    g, info = jh.from_grid(GRID, values, domain=DOMAIN, basis=BASES)
    series = jh.from_coefficients(values, DOMAIN[:3], basis=BASES[:3])
    return g, info.status, info.degree, series, jh.resize(values, (4, 11))


@pytest.mark.parametrize("dtype", TYPES)
def test_eager_calls_compile_nothing_and_change_nothing(dtype):
    values = table(dtype)
    with compiled_programs() as programs:
        result = build(values)
        jh.from_grid(GRID, values, domain=DOMAIN, basis=BASES, rtol=1e-2)
    assert not programs
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
    np.testing.assert_array_equal(values, table(dtype))


X = np.linspace(0, 1, 30)
POINTS, SQUARE = np.random.default_rng(0).random((200, 2)), [(0, 1)] * 2
TABLE, SCATTERED = np.cos(np.outer(X, X)), np.cos(POINTS.prod(axis=1))


@pytest.mark.parametrize(
    "construct",
    [
        lambda: jh.from_grid((X, X), TABLE),
        lambda: jh.from_grid((X, X), TABLE, rtol=1e-6),
        lambda: jh.from_grid((X[::-1], X), TABLE[::-1], basis="piecewise", rtol=1e-6),
        lambda: jh.fit(POINTS, SCATTERED, SQUARE, 6),
        lambda: jh.fit(POINTS, SCATTERED, SQUARE, 6, rank=3),
        lambda: jh.fit(POINTS[:60], SCATTERED[:60], SQUARE),
    ],
)
def test_concrete_data_inside_jit(construct):
    def value_and_status():
        g, info = construct()
        return g(0.3, 0.4), info.status

    value, status = jax.jit(value_and_status)()
    assert value == pytest.approx(np.cos(0.12), abs=1e-5)
    assert status == jh.Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TYPES)
def test_eager_and_jitted_results_agree(dtype):
    def agree(eager, jitted):
        assert_allclose(eager, jitted, rtol=0, atol=500 * np.finfo(dtype).eps, strict=True)

    jax.tree.map(agree, build(table(dtype)), jax.jit(build)(table(dtype)))
