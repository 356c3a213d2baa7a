"""Densities as users give them: narrow, rough, discrete, joint or faulty."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhyper as jh
from tests.helpers.series import interpolant, numpy_values, random_series
from tests.quick import compile_quickly  # noqa: F401


def identity(bounds):
    return jh.from_coefficients(
        np.array([bounds[1] + bounds[0], bounds[1] - bounds[0]]) / 2, [bounds]
    )


@pytest.mark.parametrize(
    ("density", "bounds", "rtol"),
    [
        (stats.norm(0.3217, 1e-4), (-1, 1), 1e-7),
        (stats.norm(0.3217, 1e-7), (-1, 1), 1e-7),
        (stats.uniform(0.1234, 0.5), (0, 1), 1e-11),
        (stats.triang(0.3), (0, 1), 1e-11),
        (stats.beta(0.5, 0.5), (0, 1), 1e-7),
        (stats.lognorm(0.3), (0, 20), 1e-11),
    ],
)
def test_narrow_rough_and_singular_densities(density, bounds, rtol):
    g = identity(bounds)
    assert_allclose([g.mean(density), g.variance(density.pdf)], density.stats(), rtol=rtol)


def test_a_density_in_plain_python():
    assert_allclose(identity((0, 1)).mean(lambda x: math.sqrt(x) if x < 0.5 else 0), 0.3)


@pytest.mark.slow
def test_derivatives_in_a_density_and_in_the_domain():
    def found(p):
        normal = identity((-9, 9)).variance(lambda x: jax.scipy.stats.norm.pdf(x, 0.5, p))
        g = jh.from_coefficients(jnp.array([p / 2, p / 2]), jnp.array([[0, p]]))
        return jnp.stack([normal, g.mean(stats.expon.pdf)])

    def exact(p):
        return jnp.stack([p**2, 1 - p / jnp.expm1(p)])

    def orders(function):
        slope = jax.jacrev(function)
        return jax.jit(jax.vmap(lambda p: (function(p), *jax.jvp(slope, [p], [1.0]))))(
            np.array([0.5, 1])
        )

    assert_allclose(orders(found)[:2], orders(exact)[:2], rtol=1e-10)
    assert_allclose(orders(found)[2], orders(exact)[2], rtol=1e-5)


@pytest.mark.parametrize(
    "density", [stats.norm, jax.scipy.stats.norm.pdf, lambda x: np.exp(-x * x / 2)]
)
def test_a_density_that_is_cut_off_warns(density):
    with pytest.warns(UserWarning, match=r"cuts off about 18% of `density` on axis 0"):
        assert_allclose(identity((-1, 2)).mean(density), stats.truncnorm(-1, 2).mean())
    assert abs(identity((-4, 4)).mean(density)) < 1e-15


@pytest.mark.parametrize(
    "density",
    [
        [None, None],
        3,
        lambda x: x - 0.5,
        lambda x: 0 * x,
        lambda x: jnp.log(x - 2),
        lambda x: [x, x],
        lambda x: 1 / x,
    ],
)
def test_a_bad_density_is_named(density):
    with pytest.raises((ValueError, TypeError), match="`density`"):
        identity((0, 1)).mean(density)


@pytest.mark.slow
def test_a_bad_traced_density_gives_nan():
    means = jax.vmap(lambda c: identity((0, 1)).mean(lambda x: x - c))(np.array([0, 0.3, 2]))
    assert_allclose(means, [2 / 3, np.nan, np.nan])


@pytest.mark.parametrize("basis", ["chebyshev", "legendre", "piecewise"])
def test_a_variance_where_g_is_tiny_does_not_cancel(basis):
    x = np.linspace(0, 201, 6)
    g, _ = jh.from_grid([x], x**3, basis=basis, degree=3)
    density = stats.lognorm(0.194, scale=0.066)
    assert_allclose(g.variance(density), density.moment(6) - density.moment(3) ** 2, rtol=1e-4)


def mixture(weight, width):
    parts = [stats.Normal(mu=30, sigma=4), stats.Normal(mu=63.3, sigma=width)]
    return stats.Mixture(parts, weights=[1 - weight, weight])


@pytest.mark.parametrize(("weight", "width"), [(0.5, 5e-3), (1e-4, 1e-5)])
def test_the_cdf_reveals_a_narrow_part_of_a_mixture(weight, width):
    g, density = identity((0, 100)), mixture(weight, width)
    found = g.mean(density), g.variance(density.pdf)
    assert_allclose(found, [density.mean(), density.variance()], rtol=1e-7)


@pytest.mark.parametrize(
    ("density", "bounds"),
    [
        (stats.poisson(3.5), (0, 40)),
        (stats.bernoulli(0.3), (0, 1)),
        (stats.randint(-3, 5), (-3.5, 4)),
        (stats.binom(10, 0.4, loc=0.5), (0, 11)),
        (stats.skellam(2, 3), (-40, 40)),
        (stats.poisson(1e6), (0, 1e8)),
        (stats.rv_discrete(values=([0.1, 0.25, 7], [0.2, 0.5, 0.3]))(loc=1), (1.1, 8)),
    ],
)
def test_a_pmf_is_summed_over_its_atoms(density, bounds):
    g = identity(bounds)
    assert_allclose([g.mean(density), g.variance(density.pmf)], density.stats(), rtol=1e-8)


def test_other_objects_with_a_pmf():
    assert_allclose(identity((0, 999)).mean(stats.Binomial(n=999, p=0.9)), 899.1)
    die = types.SimpleNamespace(pmf=lambda k: {2: 0.25, 3: 0.75}.get(int(k), 0))
    assert_allclose(identity((1, 3)).mean(die), 2.75)


@pytest.mark.parametrize("name", ["fourier", "piecewise", "spline", "legendre"])
def test_a_discrete_input_beside_a_continuous_one(name):
    g = random_series([name, "chebyshev"], [5 + 3 * (name == "piecewise"), 3], rank=2)
    y, weights = np.polynomial.legendre.leggauss(3)
    rows = np.array([numpy_values(g, np.full(3, k), 1 + 1.5 * y) for k in (1, 2)])
    masses = np.outer([0.7, 0.3], weights / 2)
    variance = (masses * (rows - (masses * rows).sum()) ** 2).sum()
    densities = [stats.bernoulli(0.3, loc=1), None]
    assert_allclose(g.variance(densities), variance)
    first = 0.21 * ((rows[1] - rows[0]) @ weights / 2) ** 2 / variance
    assert_allclose(g.sobol_indices(densities).first_order[0], first)


def test_atoms_that_are_cut_off_or_too_many():
    with pytest.warns(UserWarning, match="cuts off about 25%"):
        assert_allclose(identity((0, 1)).mean(stats.binom(2, 0.5)), 2 / 3)
    with pytest.raises(ValueError, match="no mass"):
        identity((0.2, 0.8)).mean(stats.poisson(1))
    with pytest.raises(ValueError, match="atoms"):
        identity((0, 1e9)).mean(stats.randint(0, 10**9))


@pytest.mark.slow
def test_mixtures_and_atoms_under_a_transformation():
    def means(g, rate):
        poisson = types.SimpleNamespace(pmf=lambda k: jax.scipy.stats.poisson.pmf(k, rate))
        wide = stats.randint(0, 10**5)
        return jnp.stack([g.mean(poisson), g.mean(mixture(0.5, 5e-3)), g.mean(wide)])

    found = jax.jit(lambda g: jax.jvp(lambda rate: means(g, rate), [3.0], [1.0]))
    assert_allclose(found(identity((0, 100))), [[3, 46.65, 50], [1, 0, 0]], atol=1e-8)
    assert np.isnan(found(identity((0, 10**5)))[0][2])


COVARIANCE = np.array([[1, 0.8], [0.8, 1]])
JOINT = stats.multivariate_normal([0, 0], COVARIANCE)


@pytest.mark.parametrize(
    "density",
    [
        JOINT,
        JOINT.pdf,
        [JOINT, JOINT],
        lambda point: JOINT.pdf(point),
        lambda point: jnp.exp(-(point**2).sum(-1)),
        stats.multivariate_t([0, 0], COVARIANCE),
    ],
)
def test_a_joint_density_is_refused(density):
    with pytest.raises(ValueError, match="joint density"):
        interpolant(np.add, [(-8, 8)] * 2, 1).variance(density)


def test_a_mixture_that_sums_over_its_parts_is_not_joint():
    def density(x):
        return np.exp(-((x - np.array([-1, 2])) ** 2) / 2) @ np.array([0.5, 0.5])

    assert_allclose(interpolant(np.add, [(-9, 9)] * 2, 1).mean([lambda x: 1 + 0 * x, density]), 0.5)


def test_a_density_that_changes_its_argument_changes_nothing():
    def density(x):
        x *= 2
        return x

    assert_allclose(identity((0, 1)).mean(density), 2 / 3)


def test_a_density_for_one_number_is_never_given_a_vector_that_it_would_mix():
    assert_allclose(identity((0, 1)).mean(lambda x: x * np.sum(x)), 3 / 4)
