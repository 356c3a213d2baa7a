"""Means, variances and Sobol' indices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhyper as jh
from tests.helpers.series import interpolant, numpy_values, on_host, random_series
from tests.models import borehole
from tests.quick import compile_quickly  # noqa: F401


def by_quadrature(g, densities):
    """The mean, the variance and both indices, from their definitions on a tensor grid."""
    t, w = np.polynomial.legendre.leggauss(20)
    nodes, weights = [], []
    for breaks, density in zip(map(np.asarray, g.breaks), densities, strict=True):
        nodes.append((breaks[:-1, None] + np.outer(np.diff(breaks), t + 1) / 2).ravel())
        weight = np.outer(np.diff(breaks), w).ravel() * (density(nodes[-1]) if density else 1)
        weights.append(weight / weight.sum())
    grid = np.meshgrid(*nodes, indexing="ij")
    values = numpy_values(g, *(x.ravel() for x in grid)).reshape(grid[0].shape + g.shape)

    def average(array, axes):
        for k in axes:
            array = np.average(array, k, weights[k], keepdims=True).repeat(len(weights[k]), k)
        return array

    def spread(array):
        return average(abs(array - average(array, every)) ** 2, every)[(0,) * g.ndim]

    every = range(g.ndim)
    whole = spread(values)
    first = [spread(average(values, set(every) - {k})) / whole for k in every]
    total = [1 - spread(average(values, [k])) / whole for k in every]
    return average(values, every)[(0,) * g.ndim], whole, np.stack(first, -1), np.stack(total, -1)


@pytest.mark.parametrize(
    "g",
    [
        random_series(["fourier", "piecewise", "legendre"], [5, 8, 4], 3, (2,), complex),
        random_series(["spline", "chebyshev"], [6, 5], value_shape=(2, 1)),
    ],
)
@pytest.mark.parametrize("densities", [[np.exp, lambda x: 2 + x, None], [None] * 3])
def test_every_basis_against_quadrature(g, densities):
    densities = densities[: g.ndim]
    found = g.mean(densities), g.variance(densities), *g.sobol_indices(densities)
    for each, expected in zip(found, by_quadrature(g, densities), strict=True):
        assert_allclose(each, expected, rtol=1e-11, strict=True)


def ishigami(a, b):
    def f(x, y, z):
        return jnp.sin(x) + a * jnp.sin(y) ** 2 + b * z**4 * jnp.sin(x)

    bases = ["fourier", "fourier", "legendre"]
    return jh.hyperinterpolate(f, [(-np.pi, np.pi)] * 3, (1, 2, 4), basis=bases)[0]


def ishigami_exactly(a, b):
    parts = jnp.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * np.pi**8 / 225])
    first, total = parts * np.array([1, 1, 0]), parts + parts[2] * np.array([1, 0, 0])
    return jnp.r_[a / 2, parts.sum(), first / parts.sum(), total / parts.sum()]


@pytest.mark.slow
def test_ishigami_and_its_derivatives():
    def found(a, b):
        g = ishigami(a, b)
        return jnp.r_[g.mean(), g.variance(), *g.sobol_indices()]

    def with_slopes(function):
        return jax.jit(lambda b: (function(7.0, b), jax.jacrev(function, 1)(7.0, b)))(0.1)

    assert_allclose(with_slopes(found), with_slopes(ishigami_exactly), rtol=1e-12, atol=1e-13)


@pytest.mark.slow
def test_the_borehole_against_scipy():
    box = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
    box += [(1120, 1680), (9855, 12045)]
    g, _ = jh.approximate(lambda *x: borehole(jnp, *x), box, rtol=1e-5, max_rank=8)
    dists = [stats.uniform(a, b - a) for a, b in box]
    expected = stats.sobol_indices(
        func=lambda x: borehole(np, *x), n=2**15, dists=dists, random_state=0
    )
    assert_allclose(g.sobol_indices(), [expected.first_order, expected.total_order], atol=5e-4)


def test_twenty_variables_with_a_huge_mean():
    """1e7 + ∏ (1 + cₖ xₖ), with its two terms mixed in every core."""
    c, mix = 1 / np.arange(1, 21), np.array([[0.6, 0.8], [-0.8, 0.6]])
    cores = [
        np.einsum("ab,bic,dc->aid", mix, [np.eye(2)[:1].T * [1, 0], np.outer([1, k], [0, 1])], mix)
        for k in c
    ]
    cores[0] = np.einsum("a,aib->ib", mix @ [1, 1], cores[0])[None]
    cores[-1] = cores[-1] @ (mix @ [1e7, 1])
    g = jh.CURApproximant(
        tuple(map(jnp.asarray, cores)), jnp.array([(-1.0, 1.0)] * 20), ("legendre",) * 20
    )
    whole = np.prod(1 + c**2 / 3)
    expected = c**2 / 3 / (whole - 1), whole * c**2 / (3 + c**2) / (whole - 1)
    assert_allclose(g.sobol_indices(), expected, rtol=1e-6)


def test_a_constant_has_no_indices():
    g = interpolant(lambda x: np.stack([3 + 0 * x, x], -1), [(0, 1)], 5)
    assert_allclose(g.sobol_indices().first_order, [[np.nan], [1]])


@pytest.mark.slow
def test_a_core_too_large_for_the_nodes_of_its_density():
    g = random_series(["chebyshev"] * 3, [3, 4, 3], rank=110)
    found = g.variance(np.exp), *g.sobol_indices(np.exp)
    for each, expected in zip(found, by_quadrature(g, [np.exp] * 3)[1:], strict=True):
        assert_allclose(each, expected, rtol=1e-11)


def test_many_entries_and_none():
    g = random_series(["chebyshev"] * 3, [9, 9, 2], 20, (700,))
    assert_allclose(g.variance()[-3:], g[-3:].variance())
    assert g[:0].sobol_indices().total_order.shape == (0, 3)


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("name", ["chebyshev", "legendre", "fourier", "piecewise", "spline"])
def test_the_mean_over_some_axes(name, rank):
    g = random_series([name, "spline", "legendre"], [5 + 3 * (name == "piecewise"), 5, 3], rank)
    whole = by_quadrature(g, [np.exp, None, np.cosh])[0]
    for densities, axis in (([np.exp, np.sin, np.cosh], (0, 2)), ([np.cosh, np.exp], (-1, 0))):
        assert_allclose(g.mean(densities, axis=axis).mean(), whole)
    rest = g.mean(axis=1)
    assert type(rest) is type(g)
    assert_allclose(rest(1.0, 0.3), g.integrate(1)(1.0, 0.3) / np.ptp(np.asarray(g.domain)[1]))
    assert_allclose(g.mean(np.exp, axis=0).mean([None, np.cosh]), whole)


@pytest.mark.parametrize("axis", [2, (0, 0), 0.5])
def test_a_bad_axis_is_named(axis):
    with pytest.raises((TypeError, ValueError), match="`axis`"):
        random_series(["chebyshev"] * 2, [2, 2]).mean(axis=axis)


def built(f, domain, **options):
    return jh.approximate(on_host(f), domain, **options)[0]


def waves(x, y):
    return np.sin(2 * np.pi * x) + 2 * np.sin(2 * np.pi * y)


def test_a_mean_over_some_axes_keeps_the_error():
    g = built(waves, [(0, 1)] * 2, rtol=1e-6)
    assert g.mean(axis=0).absolute_error == g.absolute_error > 0


def test_a_mean_that_the_error_could_overturn_warns():
    def mean(rtol):
        return built(lambda z: np.exp(3 * z), [(-7, 10)], rtol=rtol).mean(stats.norm())

    with pytest.warns(jh.ConvergenceWarning, match="mean of g.*more accurately"):
        mean(1e-6)
    assert_allclose(mean(1e-13), np.exp(4.5), rtol=1e-2)


def test_a_mean_of_zero_is_quiet():
    g = built(waves, [(0, 1)] * 2, rtol=1e-3)
    assert_allclose([g.mean(), g.mean(stats.beta(3, 3))], 0, atol=1e-2)


def test_a_variation_below_the_error_warns():
    def offset(rtol):
        return built(lambda x, y: 101325 + waves(x, y), [(0, 1)] * 2, rtol=rtol)

    for method in (offset(1e-4).variance, offset(1e-4).sobol_indices):
        with pytest.warns(jh.ConvergenceWarning, match="standard deviation"):
            method()
    assert_allclose(offset(1e-8).sobol_indices().first_order, [0.2, 0.8], atol=1e-3)


def test_a_slice_that_is_constant_within_its_error_has_no_indices():
    g = built(lambda t, x, y: np.exp(-t * x) * np.cos(3 * t * y), [(0, 1)] * 3, rtol=1e-8)
    with pytest.warns(jh.ConvergenceWarning, match="Sobol' indices"):
        assert np.isnan(g.at(0, 0.0).sobol_indices()).all()


def test_an_entry_that_is_constant_to_rounding_is_quiet():
    g = built(lambda x, y: np.array([3 + 0 * x, waves(x, y)]), [(0, 1)] * 2)
    assert_allclose(g.sobol_indices().first_order, [[np.nan] * 2, [0.2, 0.8]])


def test_a_small_entry_beside_a_large_one_is_named():
    x = np.linspace(0, 1, 40)
    table = np.stack([2e11 * (1 + x[:, None] + x), 1e-3 * waves(x[:, None], x)], -1)
    g, _ = jh.from_grid((x, x), table)
    assert_allclose(g.sobol_indices().first_order, [[0.5, 0.5], [0.2, 0.8]], atol=1e-6)
    with pytest.warns(jh.ConvergenceWarning, match=r"g\[1\].*dict"):
        g.compress(rtol=1e-6).sobol_indices()


@pytest.mark.parametrize("seed", range(24))
def test_closed_forms_under_random_offsets_and_scales(seed):
    """level + scale · exp(a·u + b·v), for normal u and v of any place and width in x and y."""
    random = np.random.default_rng(seed)
    slopes = random.uniform(0.1, 1.2, 2)
    widths = 10 ** random.uniform(-8, 8, 2)
    centres = widths * random.choice([-1, 1], 2) * 10 ** random.uniform(-1, 4, 2)
    scale = random.choice([-1, 1]) * 10 ** random.uniform(-30, 30)
    level = scale * 10 ** random.uniform(-2, 9)
    is_coarse = seed % 2 == 1
    rtol = 10 ** random.uniform(-9, -3) if is_coarse else 1e-10

    def f(x, y):
        u, v = (x - centres[0]) / widths[0], (y - centres[1]) / widths[1]
        return level + scale * np.exp(slopes[0] * u + slopes[1] * v)

    g = built(f, centres[:, None] + widths[:, None] * [-6, 7], rtol=rtol)
    densities = list(map(stats.norm, centres, widths))
    mean = np.exp((slopes**2).sum() / 2)
    whole = np.expm1((slopes**2).sum())
    first = np.expm1(slopes**2) / whole
    for method, exact, size in [
        (g.mean, level + scale * mean, level + scale * mean),
        (g.variance, whole * (scale * mean) ** 2, whole * (scale * mean) ** 2),
        (g.sobol_indices, [first, 1 - first[::-1]], 1),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = np.asarray(method(densities))
        if caught:
            assert caught[0].category is jh.ConvergenceWarning
            assert is_coarse or level / scale > 1e7
        else:
            assert_allclose(found, exact, rtol=0, atol=(0.1 if is_coarse else 1e-2) * abs(size))
