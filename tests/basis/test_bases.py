import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre
from scipy.integrate import quad

from jaxhyper._basis import BASES
from tests.quick import compile_quickly  # noqa: F401

T = np.linspace(-1, 1, 9)
DEGREE = 6


def reference(name, public, t):
    if name == "fourier":
        k = np.arange(len(public)) - len(public) // 2
        return np.exp(1j * np.pi * np.multiply.outer(t, k)) @ public
    return {"chebyshev": chebyshev.chebval, "legendre": legendre.legval}[name](t, public)


@pytest.fixture(params=BASES)
def series(request):
    basis = BASES[request.param]
    coefficients = np.random.default_rng(0).normal(size=(basis.size(DEGREE), 2)) @ [1, 1j]
    return basis, jnp.asarray(coefficients)


def value(basis, coefficients, t):
    return reference(basis.name, np.asarray(basis.to_public(coefficients)), t)


def test_values_follow_the_public_convention(series):
    basis, c = series
    np.testing.assert_allclose(basis.vandermonde(jnp.asarray(T), len(c)) @ c, value(basis, c, T))
    np.testing.assert_allclose(basis.from_public(basis.to_public(c)), c)


def test_calculus(series):
    basis, c = series
    slope = (value(basis, c, T + 1e-6) - value(basis, c, T - 1e-6)) / 2e-6
    np.testing.assert_allclose(value(basis, basis.differentiate(c), T), slope, rtol=1e-7)

    def integral(c, end):
        return quad(lambda t: value(basis, c, t), -1, end, complex_func=True)[0]

    np.testing.assert_allclose(basis.integrals(len(c)) @ c, integral(c, 1))
    c = c.at[0].multiply(not basis.periodic)
    np.testing.assert_allclose(value(basis, basis.antidifferentiate(c), 0.3), integral(c, 0.3))


@pytest.mark.parametrize("count", [13, 16])
def test_circle_transforms(series, count):
    basis, c = series
    values = jax.jit(basis.to_circle, static_argnums=1)(c, count)
    np.testing.assert_allclose(values, value(basis, c, basis.circle_points(count)))
    np.testing.assert_allclose(jax.jit(basis.from_circle, static_argnums=1)(values, len(c)), c)


def test_legendre_conversion_at_high_degree():
    basis = BASES["legendre"]
    c = np.random.default_rng(1).normal(size=1500)
    converted = jax.jit(basis.to_fast)(c)
    expected = legendre.legval(T, c)
    np.testing.assert_allclose(chebyshev.chebval(T, np.asarray(converted)), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(basis.from_fast)(converted), c, atol=1e-11)
